"""From keyword arguments, a settings file and overrides to validated settings."""

import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

from wfhub.errors import InputError, suggest
from wfhub.files import read_limited
from wfhub.schema import merged
from wfhub.text import decode

PathText: TypeAlias = str | PathLike[str]
_MAX_TOML_BYTES = 1_000_000


class Options(TypedDict, total=False):
    """The command line's flags. `settings` is `--set`, as {"section.key": value}."""

    steps: int | None
    minutes: float | None
    walkers: int | None
    eval_samples: int | None
    optimizer: str | None
    seed: int | None
    config: PathText | None
    settings: Mapping[str, Any] | None


def requested(options: Options) -> dict[str, Any]:
    """What the user asked for. A flag beats `settings`, which beats the file."""
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"Unexpected argument '{name}'.{suggest(name, Options.__annotations__)}")
    flags = {
        "optimizer.name" if name == "optimizer" else name: value
        for name, value in options.items()
        if value is not None and name not in ("config", "settings")
    }
    config = options.get("config")
    return merged(read_toml(Path(config)) if config else {}, options.get("settings") or {}, flags)


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_limited(path, _MAX_TOML_BYTES))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
