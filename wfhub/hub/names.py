"""From what a user calls a base to the base, and the bases that there are."""

import contextlib
import os
from os import PathLike
from pathlib import Path
from typing import Any

from wfhub.bundled import bundled_folder
from wfhub.errors import InputError, printable, quoted, suggest
from wfhub.hub import remote
from wfhub.hub.base import CONFIG, Base, contents, read_base
from wfhub.hub.zoo import PURPOSES, SUPERSEDED_BY
from wfhub.molecules.elements import ECP_NAME


def load_base(base: str | PathLike[str] | Base) -> Base:
    if isinstance(base, Base):
        return base
    bundled, folder = bundled_bases(), Path(base).expanduser()
    if isinstance(base, str) and base in bundled:
        if (folder / CONFIG).exists() and not folder.samefile(bundled[base]):
            raise InputError(
                f"'{base}' is both a bundled base and a folder here. Write ./{base} for the "
                "folder, or work elsewhere for the bundled one."
            )
        return read_base(bundled[base], base)
    if os.path.isdir(folder):
        if not (folder / CONFIG).exists():
            inner = folder / "base"
            hint = f" Did you mean {inner}?" if (inner / CONFIG).exists() else ""
            raise InputError(f"{folder} is not a base: it has no {CONFIG}.{hint}")
        return read_base(folder)

    repository, at, revision = str(base).partition("@")
    known = [*bundled, *remote.cached_folders()]
    if not (isinstance(base, str) and remote.is_repository(repository)):
        raise InputError(
            f"{quoted(str(base))} is not a folder, a Hub repository (owner/name) or a bundled "
            f"base ({', '.join(sorted(bundled))}).{suggest(str(base), known)}"
        )
    if not at and os.path.isdir(folder.parent):
        # A mistyped path must not fetch a stranger's weights.
        raise InputError(f"There is no folder {base}. For the Hub's repository, write {base}@main.")
    try:
        return remote.fetch(repository, revision if at else "main")
    except InputError as error:
        hint = "" if repository in known else suggest(repository, known)
        raise InputError(f"{error}{hint}") from None


def list_bases(*, hub: bool = False) -> list[dict[str, Any]]:
    """The name, elements and parameters of each base on the Hub, or bundled and cached.

    The latter also have a `purpose`, and `superseded_by` names a better one or is None.
    """
    if hub:
        return remote.search()
    rows = []
    for name, folder in (bundled_bases() | remote.cached_folders()).items():
        with contextlib.suppress(InputError):  # the cache holds other libraries' models too
            base = read_base(folder)
            purpose = PURPOSES.get(name) or printable(contents(base)[0].description, 60)
            advice = {"purpose": purpose, "superseded_by": SUPERSEDED_BY.get(name)}
            rows.append(_brief(base) | {"name": name} | advice)
    return sorted(rows, key=lambda row: row["superseded_by"] is not None)


def facts_of(base: Base) -> dict[str, Any]:
    config = contents(base)[0]
    plain = {"license", "parts", "steps", "training_samples", "seed"}
    return (
        _brief(base)
        | config.model_dump(include=plain)
        | {
            "source": base.source,
            "description": printable(config.description),
            "preset": config.ansatz.preset,
            "geometries": len(config.training_set),
            "parent": config.parent and printable(config.parent.source or config.parent.name),
            "weights_sha256": config.weights_sha256,
        }
    )


def bundled_bases() -> dict[str, Path]:
    configs = sorted(bundled_folder("model_cards").glob(f"*/{CONFIG}"))
    return {path.parent.name: path.parent for path in configs}


def _brief(base: Base) -> dict[str, Any]:
    facts = {"name": base.name, "elements": list(base.elements), "parameters": base.parameters}
    return facts | {"ecp": ECP_NAME if contents(base)[0].ecp else None, "path": str(base.path)}
