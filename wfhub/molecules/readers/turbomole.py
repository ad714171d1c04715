"""Turbomole's coord file, with xtb's additions. ASE's reader drops its unit and its cell."""

import re

from wfhub.errors import InputError
from wfhub.molecules.frames import PERIODIC, Frame
from wfhub.molecules.readers.block import block_frame, fields_of
from wfhub.molecules.readers.statements import Statement, in_text


def turbomole_frames(text: str) -> list[Frame]:
    text = re.sub("#.*", "", text)
    groups = dict(re.findall(r"(?m)^[ \t]*\$(\w+)([^$]*)", text.lower()))
    if "end" not in groups:
        raise InputError("it has no $end. It may be cut short.")
    if re.match(r"\s*[1-3]", groups.get("periodic", "")):
        raise InputError(PERIODIC)
    options, *lines = groups.get("coord", "").split("\n")
    if "file" in options:
        raise InputError("its atoms are in another file. Give that, with --charge and --spin.")
    stated = [f"{name} {groups[name]}" for name in ("eht", "chrg", "spin") if name in groups]
    statements = in_text(" ".join(stated), "the group")
    if groups.keys() & {"closed", "alpha", "open"}:
        statements += [Statement(key, None, "its shells", False) for key in ("charge", "spin")]
    rows = [[*fields[3:4], *fields[:3]] for fields in map(fields_of, lines) if fields]
    return [block_frame(rows, {}, "angstrom" if "ang" in options else "bohr", statements)]
