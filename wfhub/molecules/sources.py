"""From a name, inline coordinates or a path to frames."""

import os
import re
from pathlib import Path

from wfhub.errors import InputError, quoted, suggest
from wfhub.files import read_text
from wfhub.molecules.catalogue import is_everyday_name, names
from wfhub.molecules.frames import Frame
from wfhub.molecules.limits import MAX_FILE_BYTES, MAX_GEOMETRIES, MAX_TOTAL_ATOMS
from wfhub.molecules.named import named_frames
from wfhub.molecules.readers.formats import frames_of
from wfhub.molecules.readers.rows import read_row, split_fields
from wfhub.molecules.readers.through_rdkit import smiles_frame
from wfhub.molecules.readers.zmatrix import ZMATRIX, zmatrix_frames


def made_frames(text: str, path: Path, unit: str | None) -> list[Frame] | None:
    """Geometries that wfhub makes itself, from a name or SMILES. None if `text` is neither."""
    if text.lower().startswith("smiles:"):
        return [smiles_frame(text.partition(":")[2].strip())]
    if not os.path.isfile(path):
        return named_frames(text, unit)
    # The G2 set is too long a list to keep in mind when naming a file.
    if is_everyday_name(text.partition(":")[0].strip()):
        raise InputError(
            f"'{text}' is both a molecule's name and a file. Write ./{text} for the file."
        )
    return None


def written_frames(text: str, path: Path) -> list[Frame]:
    if text and os.path.exists(path):
        return _file_frames(path)
    stem, _, number = str(path).rpartition("@")
    if re.fullmatch("[0-9]{1,9}", number) and os.path.isfile(stem):
        frames = _file_frames(Path(stem))
        if not 1 <= int(number) <= len(frames):
            raise InputError(f"{stem} has frames 1 to {len(frames)}, not {number}.")
        return [frames[int(number) - 1]]
    if re.search(r"\.[A-Za-z]{2,7}2?(@[0-9]+)?$", text):
        raise InputError(f"There is no file {quoted(text, 200)}.")
    if ZMATRIX.match(rows := text.replace(";", "\n")):
        return zmatrix_frames(rows)
    if len(split_fields(text)) >= 3 and re.search("[0-9]", text):
        return [_inline_frame(text)]
    name = text.partition(":")[0].lower()
    raise InputError(
        f"{quoted(text)} is not a known molecule, a file, or coordinates such as "
        f"'H 0 0 0; H 0 0 0.74'.{suggest(name, names())}"
    )


def _file_frames(path: Path) -> list[Frame]:
    frames, atoms = [], 0
    # Frames that were joined keep their files' marks of a start or an end.
    text = re.sub("[\ufeff\x1a]", "", read_text(path, MAX_FILE_BYTES))
    for frame in frames_of(text, path):
        frames.append(frame)
        atoms += len(frame.symbols)
        if len(frames) > MAX_GEOMETRIES or atoms > MAX_TOTAL_ATOMS:
            raise InputError(
                f"{path} has more than {MAX_GEOMETRIES:,} frames or {MAX_TOTAL_ATOMS:,} atoms in "
                "all. Split it."
            )
    if not frames:
        raise InputError(f"{path} holds no atoms.")
    return frames


def _inline_frame(text: str) -> Frame:
    rows = []
    for number, line in enumerate(filter(str.strip, re.split("[;\n]", text)), start=1):
        try:
            rows.append(read_row(line))
            if len(rows[-1].fields) > 4:
                raise InputError(
                    "there is more than an element and three coordinates. Is a ';' missing?"
                )
        except InputError as error:
            raise InputError(f"Atom {number} of the inline coordinates: {error}") from None
    return Frame([row.symbol for row in rows], [row.position for row in rows])
