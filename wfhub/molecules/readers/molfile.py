"""MDL molfiles and SD files."""

import re

from wfhub.errors import InputError, quoted
from wfhub.molecules.frames import Frame
from wfhub.molecules.readers.statements import in_fields, in_text
from wfhub.molecules.readers.tables import Table, table_frame
from wfhub.molecules.readers.through_ase import ase_frames
from wfhub.molecules.readers.through_rdkit import v3000_table

_ORDERS = {1: 1.0, 2: 2.0, 3: 3.0, 4: 1.5}
_DOUBLET_CODE = 4


def molfile_frames(text: str) -> list[Frame]:
    # ASE would stop after the first record.
    return [_frame(record) for record in re.split(r"\$\$\$\$.*\n?", text) if record.strip()]


def _frame(record: str) -> Frame:
    table = v3000_table(record) if "\nM  V30" in record else _v2000_table(record)
    lines = record.split("\n")
    if lines[1][20:22] == "2D":
        raise InputError("it is a 2D drawing, not a geometry. Add hydrogens and 3D coordinates.")
    fields = dict(re.findall(r"(?m)^>[^<\n]*<([^>\n]+)>.*\n(.+)", record))
    header = in_text(lines[0], "the title") + in_text(lines[2])
    return table_frame(table, header + in_fields(fields, "the field"))


def _v2000_table(record: str) -> Table:
    """ASE reads the atoms, and nothing of their bonds."""
    frames, lines = ase_frames(record, "sdf"), record.split("\n")
    count = len(frames[0].symbols) if frames else 0
    if not count or lines[3][:3].strip() != str(count):
        raise InputError("it ends before its last atom.")

    def marks(kind: str) -> dict[int, int]:
        rows = [line[9:].split() for line in lines if line.startswith(f"M  {kind}")]
        pairs = [pair for row in rows for pair in zip(row[::2], row[1::2], strict=False)]
        return {_atom(index, count): _integer(value) for index, value in pairs}

    charges, radicals = marks("CHG"), marks("RAD")
    if not (charges or radicals):  # either kind of line overrules the atoms' own codes
        codes = dict(enumerate(_integer(line[36:39]) for line in lines[4 : 4 + count]))
        charges = {atom: 4 - code for atom, code in codes.items() if code}
        radicals = {atom: 2 for atom, code in codes.items() if code == _DOUBLET_CODE}
    filled = [0.0] * count
    for line in lines[4 + count :][: _integer(lines[3][3:6])]:
        for end in (line[:3], line[3:6]):
            filled[_atom(end, count)] += _ORDERS.get(_integer(line[6:9]), 1.0)
    by_atom = [charges.get(atom, 0) for atom in range(count)]
    radicals = {atom: multiplicity for atom, multiplicity in radicals.items() if multiplicity}
    return Table(frames[0].symbols, frames[0].coords, by_atom, filled, radicals)


def _integer(text: str) -> int:
    if not re.fullmatch(r"\s*([+-]?[0-9]{1,4})?\s*", text):
        raise InputError(f"expected a whole number, not {quoted(text)}. Columns must line up.")
    return int(text.strip() or 0)


def _atom(text: str, count: int) -> int:
    if not 1 <= _integer(text) <= count:
        raise InputError(f"a bond or a mark refers to atom {quoted(text)}, and there are {count}.")
    return int(text) - 1
