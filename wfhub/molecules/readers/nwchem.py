"""NWChem input. ASE's reader drops the unit, the charge and the spin."""

import re

from wfhub.errors import InputError
from wfhub.molecules.frames import PERIODIC, Frame
from wfhub.molecules.readers.block import block_frame, fields_of, read_variables
from wfhub.molecules.readers.statements import Statement, in_fields

_MULTIPLETS = ["singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet"]


def nwchem_frames(text: str) -> list[Frame]:
    text = re.sub(r"#.*|\\[ \t]*\n", "", text).replace(";", "\n")
    lines = [fields for fields in map(fields_of, text.split("\n")) if fields]
    statements = []
    for word, *rest in lines:
        word = word.lower()
        if word in ("charge", "mult", "nopen") and rest:
            statements += in_fields({word.replace("nopen", "unpaired"): rest[0]}, "the line")
        elif word in _MULTIPLETS:
            statements.append(Statement("spin", _MULTIPLETS.index(word), f"the line '{word}'"))
    starts = [index for index, line in enumerate(lines) if line[0].lower() == "geometry"]
    return [_geometry(lines[start:], statements) for start in starts]


def _geometry(lines: list[list[str]], statements: list[Statement]) -> Frame:
    unit = re.search(r"\bunits? (\S+)", " ".join(lines[0]).lower())
    if unit and unit[1].startswith(("n", "p")):
        raise InputError(f"its unit is {unit[1][:12]}, not angstrom or bohr.")
    rows: list[list[str]] = []
    definitions: list[str] = []
    blocks = ["geometry"]
    for fields in lines[1:]:
        word, words = fields[0].lower(), [field.lower() for field in fields[1:]]
        if word == "end":
            blocks.pop()
            if not blocks:
                is_bohr = unit and unit[1].startswith(("au", "atomic", "bohr"))
                variables = read_variables(definitions)
                return block_frame(rows, variables, "bohr" if is_bohr else "angstrom", statements)
        elif word == "system":
            raise InputError(PERIODIC)
        elif word == "symmetry" and "c1" not in words:
            raise InputError(
                "NWChem would add atoms by its symmetry. List all, and drop that line."
            )
        elif word == "load" or "charge" in words:
            raise InputError("loading a file or changing a nuclear charge is not supported.")
        elif word in ("zmatrix", "zmat", "zmt", "zcoord"):
            blocks.append(word)
        elif word in ("variables", "constants"):
            blocks[-1] = "variables"
        elif blocks[-1] == "variables":
            definitions.append(" ".join(fields))
        elif blocks[-1] != "zcoord" and word != "symmetry":
            rows.append(fields[: words.index("mass") + 1] if "mass" in words else fields)
    raise InputError("its geometry has no `end`. It may be cut short.")
