"""The workflows that begin a run. They differ only in what they hand the one loop."""

from typing import Any, Unpack

from wfhub.ansatz.model import Weights, with_fresh_elements
from wfhub.errors import InputError, warn
from wfhub.hub.base import Base, contents
from wfhub.hub.names import load_base
from wfhub.molecules.checks import check_calculable
from wfhub.molecules.elements import atomic_number
from wfhub.molecules.molecule import Molecule, describe
from wfhub.schema import merged
from wfhub.training.settings import Settings
from wfhub.workflows.folder import Manifest, Parent, StoredMolecule
from wfhub.workflows.job import launch
from wfhub.workflows.options import Options, PathText, requested
from wfhub.workflows.recipes import load_recipe
from wfhub.workflows.run import Run


def finetune(
    base: PathText | Base,
    molecule: PathText | Molecule,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """Runs CASSCF, attaches fresh heads to a base, trains, and evaluates with frozen weights."""
    target = Molecule.load(molecule, charge=charge, spin=spin, unit=unit)
    check_calculable(target)
    config, pretrained = contents(load_base(base))
    asked = merged({"ansatz": config.ansatz.model_dump()}, requested(options))
    settings = Settings.parse(asked, "Settings")
    if settings.ansatz != config.ansatz:
        raise InputError(
            "A base fixes the `ansatz` settings. Use `train` for another architecture."
        )
    unseen = sorted(set(target.symbols) - set(config.elements))
    if unseen:
        warn(
            f"{config.name} was not trained on {', '.join(unseen)}. Those elements' weights "
            "start fresh, so expect to need more steps."
        )

    def adopt(fresh: Weights) -> Weights:
        weights = {part: pretrained.get(part, fresh[part]) for part in fresh}
        return with_fresh_elements(weights, fresh, [atomic_number(symbol) for symbol in unseen])

    parent = Parent(name=config.name, weights_sha256=config.weights_sha256, parts=config.parts)
    return launch(_manifest("finetune", settings, [target], base=parent), target.name, out, adopt)


def train(
    molecule: PathText | Molecule,
    *,
    preset: str | None = None,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """As `finetune`, but from random weights. `preset` is "default" or "paper"."""
    target = Molecule.load(molecule, charge=charge, spin=spin, unit=unit)
    asked = merged(requested(options), {} if preset is None else {"ansatz.preset": preset})
    manifest = _manifest("train", Settings.parse(asked, "Settings"), [target])
    return launch(manifest, target.name, out, adopt=dict)


def pretrain(recipe: PathText, *, out: PathText | None = None, **options: Unpack[Options]) -> Run:
    """Trains shared weights over a recipe's geometries, and leaves a base in the run's `base`."""
    loaded, molecules = load_recipe(recipe, requested(options))
    shared_keys = set(Settings.model_fields)
    settings = Settings(**loaded.model_dump(include=shared_keys))
    manifest = _manifest(
        "pretrain", settings, molecules, recipe=loaded.model_dump(exclude=shared_keys)
    )
    return launch(manifest, loaded.name, out, adopt=dict)


def _manifest(command: Any, settings: Settings, molecules: list[Molecule], **rest: Any) -> Manifest:
    stored = [StoredMolecule(**describe(molecule)) for molecule in molecules]
    return Manifest(command=command, settings=settings, molecules=stored, **rest)
