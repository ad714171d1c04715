"""What an XYZ comment says of unit, columns and periodicity."""

import re

from wfhub.errors import InputError, quoted
from wfhub.molecules.readers.rows import Columns

_UNIT = re.compile(
    r"(?:(?<![\w-])units?\s*[=:]?\s*[\"']?|\b(?:coord\w*|geometry|positions)\s+(?:are\s+)?(?:in\s+|[(\[])"
    r"|^\s*[(\[]?(?:in\s+)?)(bohr|angstrom|atomic units|a\.u\.|au\b|nm\b|pm\b)"
)


def read_unit(text: str) -> str | None:
    """Angstrom, bohr, nm or pm."""
    unit = _UNIT.search(" ".join(text.lower().split()))
    return unit and (unit[1] if unit[1] in ("angstrom", "nm", "pm") else "bohr")


def read_properties(comment: str) -> dict[str, slice]:
    """The columns that extended XYZ's Properties name. Empty if there are none."""
    match = re.search(r"(?<!\w)properties\s*=\s*[\"']?([^\s\"']+)", comment.lower())
    if not match:
        return {}
    parts, spans, column = match[1].split(":"), {}, 0
    for name, width in zip(parts[::3], parts[2::3], strict=False):
        if not re.fullmatch("[0-9]{1,4}", width):
            break
        spans[name], column = slice(column, column + int(width)), column + int(width)
    if not (spans.keys() & {"species", "z"} and spans.keys() & {"pos", "positions"}):
        raise InputError(f"Properties={quoted(match[1])} does not locate both species and pos.")
    return spans


def atom_columns(spans: dict[str, slice]) -> Columns | None:
    if not spans:
        return None
    element, position = spans.get("species") or spans["z"], spans.get("pos") or spans["positions"]
    return Columns(element.start, position.start)


def refuse_periodic(comment: str) -> None:
    text = " ".join(comment.lower().split())
    flags = re.search(r"(?<!\w)pbc\s*=\s*(\"[^\"]*\"|'[^']*'|\[[^\]]*\]|\S+)", text)
    # Extended XYZ takes a lattice as periodic, unless pbc says otherwise.
    if re.search(r"\b(t|true|1)\b", flags[1]) if flags else re.search(r"(?<!\w)lattice\s*=", text):
        raise InputError('periodic cells are not supported. If it is only a box, add pbc="F F F".')
