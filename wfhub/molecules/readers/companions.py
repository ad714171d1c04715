"""Files beside a geometry, in which xtb and Turbomole keep its charge and spin."""

from pathlib import Path

from wfhub.files import read_text
from wfhub.molecules.frames import Frame
from wfhub.molecules.limits import MAX_FILE_BYTES
from wfhub.molecules.readers.statements import in_fields, restated
from wfhub.molecules.readers.turbomole import with_groups
from wfhub.progress import listener


def with_companions(frames: list[Frame], path: Path) -> list[Frame]:
    def text_of(name: str) -> str | None:
        if not path.with_name(name).is_file():
            return None
        listener().note(f"{path}: also reading {name}, which lies beside it")
        return read_text(path.with_name(name), MAX_FILE_BYTES)

    for name, key in ((".CHRG", "charge"), (".UHF", "uhf")):
        if (text := text_of(name)) is not None:
            statements = in_fields({key: text.strip().partition("\n")[0]}, f"{name}'s")
            frames = [restated(frame, statements) for frame in frames]
    if path.name == "coord" and (text := text_of("control")):
        frames = [with_groups(frame, text) for frame in frames]
    return frames
