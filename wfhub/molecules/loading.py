"""One entry point for names, inline coordinates and files."""

import dataclasses
import os
import re
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from wfhub.errors import InputError, quoted, suggest
from wfhub.files import read_limited
from wfhub.molecules.catalogue import NAMES
from wfhub.molecules.checks import warn_of_wrong_unit
from wfhub.molecules.foreign import ASE_FORMATS, foreign_frames
from wfhub.molecules.frames import BOHR_PER_UNIT, Frame
from wfhub.molecules.limits import MAX_FILE_BYTES, MAX_GEOMETRIES, MAX_TOTAL_ATOMS
from wfhub.molecules.molecule import Molecule
from wfhub.molecules.named import named_frames
from wfhub.molecules.rows import read_row, split_fields
from wfhub.molecules.xyz import xyz_frames
from wfhub.text import decode

Source: TypeAlias = str | PathLike[str] | Molecule


def load_one(source: Source, *, charge: int | None, spin: int | None, unit: str | None) -> Molecule:
    molecules = load_many(source, charge=charge, spin=spin, unit=unit)
    if len(molecules) > 1:
        raise InputError(
            f"{quoted(str(source))} gives {len(molecules)} geometries, and one is needed. "
            "Choose a frame of a file with FILE@1, or give single values instead of ranges."
        )
    return molecules[0]


def load_many(
    source: Source,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    folder: Path = Path(),
) -> list[Molecule]:
    """Every geometry of `source`. Relative paths start from `folder`."""
    if unit is not None and unit not in BOHR_PER_UNIT:
        raise InputError(f"The unit must be angstrom or bohr, not {unit!r}.")
    if isinstance(source, Molecule):
        frame = Frame(
            list(source.symbols), source.coords, "bohr", source.charge, source.spin, source.name
        )
        return [frame.build(charge, spin, None)]
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"Expected a name, coordinates, a path or a Molecule, not {type(source).__name__}. "
            "See Molecule.from_pyscf and Molecule.from_ase."
        )

    text = os.fspath(source)
    path = folder / os.path.expanduser(text.replace("\0", " "))
    if isinstance(source, str) and (named := named_frames(text, unit)):
        if os.path.isfile(path):
            raise InputError(
                f"'{text}' is both a molecule's name and a file. Write ./{text} for the file."
            )
        return [frame.build(charge, spin, None) for frame in named]
    frames = _written_frames(text, path)
    # One warning is enough for a file of many frames.
    frames[1:] = [dataclasses.replace(frame, hints={}) for frame in frames[1:]]
    molecules = [frame.build(charge, spin, unit) for frame in frames]
    warn_of_wrong_unit(molecules[0], unit or frames[0].unit)
    return molecules


def _written_frames(text: str, path: Path) -> list[Frame]:
    if text and os.path.exists(path):
        return _file_frames(path)
    stem, _, number = str(path).rpartition("@")
    if re.fullmatch("[0-9]{1,9}", number) and os.path.isfile(stem):
        frames = _file_frames(Path(stem))
        if not 1 <= int(number) <= len(frames):
            raise InputError(f"{stem} has frames 1 to {len(frames)}, not {number}.")
        return [frames[int(number) - 1]]
    if re.search(r"\.[A-Za-z]{2,7}(@[0-9]+)?$", text):
        raise InputError(f"There is no file {quoted(text, 200)}.")
    if len(split_fields(text)) >= 3 and re.search("[0-9]", text):
        return [_inline_frame(text)]
    name = text.partition(":")[0].lower()
    raise InputError(
        f"{quoted(text)} is not a known molecule, a file, or coordinates such as "
        f"'H 0 0 0; H 0 0 0.74'.{suggest(name, NAMES)}"
    )


def _file_frames(path: Path) -> list[Frame]:
    text, suffix = decode(read_limited(path, MAX_FILE_BYTES)), path.suffix.lower()
    found = (
        foreign_frames(text, suffix, str(path))
        if suffix in ASE_FORMATS
        else xyz_frames(text, str(path))
    )
    frames, atoms = [], 0
    for frame in found:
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
