"""ORCA input. ASE's reader takes only `*xyz`, and drops the charge, the spin and the unit."""

import re

from wfhub.errors import InputError, quoted
from wfhub.molecules.frames import Frame
from wfhub.molecules.readers.block import block_frame, fields_of, pair_statements
from wfhub.molecules.readers.statements import Statement, in_text

_STARRED = re.compile(r"(?ims)^[ \t]*\*[ \t]*([a-z]+)([^\n]*)\n?(.*?)(\*|\Z)")
_BLOCK = re.compile(r"(?ims)^[ \t]*%coords\b(.*?)^[ \t]*coords\b(.*?)^[ \t]*end\b")


def orca_frames(text: str) -> list[Frame]:
    jobs = re.split(r"(?im)^\s*\$new_job", re.sub("#.*", "", text))
    return [frame for index, job in enumerate(jobs) for frame in _job(job, index > 0)]


def _job(text: str, is_later: bool) -> list[Frame]:
    unit = "bohr" if re.search(r"(?im)^\s*!.*\bbohrs\b|\bunits\s+bohrs\b", text) else "angstrom"
    if block := _BLOCK.search(text):
        kind = re.search(r"(?i)\bctyp\s+(\w+)", block[1])
        return [_frame(kind[1] if kind else "xyz", block[2], unit, in_text(block[1], "%coords"))]
    starred = _STARRED.search(text)
    if starred and not starred[1].lower().endswith("file"):
        return [_frame(starred[1], starred[3], unit, pair_statements(starred[2]))]
    if is_later:  # it goes on from the last job's geometry
        return []
    where = f"are in another file: {quoted(starred[0].strip())}" if starred else "are missing"
    raise InputError(f"its atoms {where}. Give an XYZ file, with --charge and --spin.")


def _frame(kind: str, body: str, unit: str, statements: list[Statement]) -> Frame:
    if re.search(r"(?i)\bz\s*=", body):
        raise InputError("it changes a nuclear charge, which is not supported.")
    # A basis or a mass may follow an atom, and $ freezes a coordinate.
    body = re.sub(r"(?is)\b(?:new|add)\w*(?:gto|ecp)\b.*?\bend\b|\$|\bm\s*=\s*\S+", "", body)
    rows = [fields for fields in map(fields_of, body.split("\n")) if fields]
    if kind.lower().startswith("int"):
        if any(len(row) != 7 for row in rows):
            raise InputError("each row of `* int` needs three atoms and three values.")
        rows = [
            [row[0], *(row[k + shift] for k in range(1, 1 + min(index, 3)) for shift in (0, 3))]
            for index, row in enumerate(rows)
        ]
    return block_frame(rows, {}, unit, statements)
