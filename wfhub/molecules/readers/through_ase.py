"""Files whose atoms ASE reads. It drops the charge and spin, so the callers recover those."""

import dataclasses
import io
import warnings
from collections.abc import Iterable
from typing import Any

from wfhub.errors import InputError, quoted
from wfhub.molecules.frames import Frame
from wfhub.molecules.readers.objects import ase_frame
from wfhub.molecules.readers.statements import Statement


def ase_frames(text: str, kind: str, statements: Iterable[Statement] = ()) -> list[Frame]:
    """`kind` must come from a fixed list: some of ASE's readers run code or open further files."""
    import ase.io  # slow to import, and names and XYZ files do without it

    stream = io.BytesIO(text.encode()) if kind == "cif" else io.StringIO(text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            images: list[Any] = list(ase.io.read(stream, index=":", format=kind))
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise InputError(
            f"ASE cannot read it as {kind}: {quoted(str(error) or repr(error), 200)}. "
            "Correct it, or convert it to XYZ."
        ) from None
    stated = list(statements)
    return [ase_frame(atoms, stated) for atoms in images if len(atoms)]


def with_note(frame: Frame, note: str | None) -> Frame:
    return dataclasses.replace(frame, notes=(*frame.notes, note)) if note else frame
