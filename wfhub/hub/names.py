"""From what a user calls a base to its folder."""

import os
from os import PathLike
from pathlib import Path

from wfhub.bundled import bundled_folder
from wfhub.errors import InputError, quoted, suggest
from wfhub.hub.base import CONFIG, Base, read_base


def load_base(base: str | PathLike[str] | Base) -> Base:
    """Opens and checks a base, given a bundled name such as "h6-shared" or a folder."""
    if isinstance(base, Base):
        return base
    bundled = {
        path.parent.name: path.parent for path in bundled_folder("model_cards").glob(f"*/{CONFIG}")
    }
    folder = Path(base).expanduser()
    if isinstance(base, str) and base in bundled:
        if (folder / CONFIG).exists() and not folder.samefile(bundled[base]):
            raise InputError(
                f"'{base}' is both a bundled base and a folder here. Write ./{base} for the "
                "folder, or work elsewhere for the bundled one."
            )
        return read_base(bundled[base])
    if not os.path.isdir(folder):
        raise InputError(
            f"{quoted(str(base))} is neither a folder nor a bundled base "
            f"({', '.join(sorted(bundled))}).{suggest(str(base), bundled)}"
        )
    if not (folder / CONFIG).exists():
        hint = f" Did you mean {folder / 'base'}?" if (folder / "base" / CONFIG).exists() else ""
        raise InputError(f"{folder} is not a base: it has no {CONFIG}.{hint}")
    return read_base(folder)
