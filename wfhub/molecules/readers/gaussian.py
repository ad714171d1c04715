"""Gaussian input. ASE's reader takes neither freeze codes nor variables without a heading."""

import itertools
import re

from wfhub.errors import InputError, quoted
from wfhub.molecules.frames import OTHER_ECP, Frame
from wfhub.molecules.readers.block import block_frame, fields_of, pair_statements, read_variables
from wfhub.molecules.readers.through_ase import with_note

_HEADING = re.compile(r"\s*(variables|constants):?\s*", re.I)
_VARIABLE = re.compile(r"\s*[A-Za-z]\w*(?:\s*[=,]\s*|\s+)[-+.0-9][^\s,]*(\s+[A-Za-z].*)?\s*")


def gaussian_frames(text: str) -> list[Frame]:
    jobs = re.split(r"(?im)^\s*--link1--.*\n", text)
    return [frame for job in jobs for frame in _job(job)]


def _job(text: str) -> list[Frame]:
    lines = [
        line.partition("!")[0]
        for line in text.split("\n")
        if not line.lstrip().startswith(("!", "%"))
    ]
    sections = [list(group) for full, group in itertools.groupby(lines, _is_full) if full]
    if not sections or not sections[0][0].lstrip().startswith("#"):
        raise InputError("it has no route section, which starts with #.")
    route = " ".join(sections[0]).lower()
    if found := re.search(r"pseudo|genecp|lanl\w*|sdd|\bcep-\w*", route):
        raise InputError(OTHER_ECP.format(quoted(found[0])))
    if re.search(r"\bgeom\w*\s*(=?\s*\([^)]*\b|=\s*)(all)?ch(ec)?k", route):
        return []
    units = re.search(r"\bunits?\s*(?:=?\s*\(([\w, ]+)|=\s*([\w,]+))", route)
    named = (units[1] or units[2]) if units else ""

    # A blank title leaves no section of its own.
    start = next((k for k in (2, 1) if sections[k:] and _pairs(sections[k][0])), None)
    if start is None:
        raise InputError("it has no line of charge and multiplicity after its title.")
    pair, *body = sections[start]
    heading = next((k for k, line in enumerate(body) if _HEADING.fullmatch(line)), len(body))
    definitions = [line for line in body[heading:] if not _HEADING.fullmatch(line)]
    for section in sections[start + 1 : start + 3]:
        section = [line for line in section if not _HEADING.fullmatch(line)]
        if not all(map(_VARIABLE.fullmatch, section)):
            break
        definitions += section
    frame = block_frame(
        [_row(line, index) for index, line in enumerate(body[:heading])],
        read_variables(definitions),
        "bohr" if re.search(r"\b(au|bohrs?)\b", named) else "angstrom",
        # Later pairs belong to fragments or layers.
        pair_statements(" ".join(fields_of(pair)[:2])),
        "radians" if "rad" in named else "degrees",
    )
    several = "only the first of its geometries is read." if "qst" in route else None
    return [with_note(frame, several)]


def _is_full(line: str) -> bool:
    return bool(line.strip())


def _pairs(line: str) -> bool:
    fields = fields_of(line)
    return len(fields) % 2 == 0 and all(re.fullmatch("[+-]?[0-9]+", field) for field in fields)


def _row(line: str, index: int) -> list[str]:
    fields = fields_of(line) or [line]
    # ONIOM's layer ends the coordinates.
    for place in (4, 5):
        if fields[place:] and fields[place] in "HML" and (place == 4 or fields[1] in ("0", "-1")):
            fields = fields[:place]
    if len(fields) == 5 and re.fullmatch("0|-[0-9]+", fields[1]):  # a freeze code
        return [fields[0], *fields[2:]]
    if len(fields) == 5 and index != 2 and fields[4].isdecimal():  # a fragment's number
        return fields[:4]
    if len(fields) == 8 and fields[7] != "0":
        raise InputError(f"{quoted(line.strip())} has a second bond angle. Use a dihedral.")
    return fields[:7]
