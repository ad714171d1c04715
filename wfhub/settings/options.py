"""From keyword arguments, a settings file and overrides to the user's layers."""

import tomllib
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypedDict

from wfhub.errors import InputError, suggest
from wfhub.files import read_text
from wfhub.molecules.limits import MAX_GEOMETRIES
from wfhub.molecules.molecule import Molecule
from wfhub.settings.layers import Layer

type PathText = str | PathLike[str]
type Molecules = PathText | Molecule | Sequence[PathText | Molecule]
type Callback = Callable[[dict[str, Any]], object]
_MAX_TOML_BYTES = 1_000_000
_KEYS_OF_FLAGS = {"optimizer": "optimizer.name", "preset": "ansatz.preset"}
_KEYS_OF_FLAGS |= {"states": "orbitals.states"}


class Options(TypedDict, total=False):
    """The command line's flags. `settings` is `--set`, as {"section.key": value}.

    `callback` gets each new row of the history as a dict, and ends training by returning True.
    With `explain`, nothing is calculated, and the call returns what `--explain --json` prints.
    """

    steps: int | None
    minutes: float | None
    walkers: int | None
    eval_samples: int | None
    precision: float | None
    optimizer: Any  # a name, or for `finetune` an optax.GradientTransformation
    freeze: str | Sequence[str] | None
    reinit: str | Sequence[str] | None
    seed: int | None
    ecp: bool | None
    forces: bool | None
    states: int | None
    callback: Callback | None
    explain: bool | None
    config: PathText | None
    settings: Mapping[str, Any] | None


def given_layers(options: Options, **more_flags: Any) -> list[Layer]:
    """What the user asked for. A flag beats `settings`, which beats the file."""
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"Unexpected argument '{name}'.{suggest(name, Options.__annotations__)}")
    if options.get("callback") is not None and not callable(options["callback"]):
        raise InputError("callback must be a function of one argument.")
    flags = {
        _KEYS_OF_FLAGS.get(name, name): value
        for name, value in given(**options, **more_flags).items()
        if name not in ("config", "settings", "callback", "explain")
    }
    if "precision" in flags and "eval_samples" in flags:
        raise InputError("Give --precision or --eval-samples, not both.")
    config = options.get("config")
    layers = [(str(config), read_toml(Path(config)))] if config else []
    layers += [("--set", dict(options.get("settings") or {})), ("a flag", flags)]
    return [Layer(name, _with_budgets_fixed(values)) for name, values in layers]


def _with_budgets_fixed(layer: Mapping[str, Any]) -> dict[str, Any]:
    """A budget that is given switches off the rule that would have set it."""
    implied: dict[str, Any] = {}
    if "steps" in layer or "minutes" in layer:
        implied["auto_stop"] = False
    if "eval_samples" in layer or "precision" in layer:
        implied |= {"precision": None, "most_eval_samples": None}
    return implied | dict(layer)


def given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def required[Given](molecule: Given | None) -> Given:
    """`molecule` has a default only because the optional `base` comes before it."""
    if molecule is None:
        raise TypeError("Missing argument 'molecule'. Without a base, write molecule=...")
    return molecule


def each_of(sources: Any, load: Callable[[Any], list[Molecule]]) -> list[Molecule]:
    """The geometries of one source, or of a list of them."""
    molecules: list[Molecule] = []
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        molecules += load(source)
        if len(molecules) > MAX_GEOMETRIES:
            raise InputError(f"There are more than {MAX_GEOMETRIES:,} geometries.")
    if not molecules:
        raise InputError("The list of molecules is empty.")
    return molecules


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, _MAX_TOML_BYTES, keeps_words=True)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
