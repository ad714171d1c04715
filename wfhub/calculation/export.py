"""The base that a finished run's shared weights make."""

import re
import shlex
from importlib import metadata
from pathlib import Path
from typing import Any

from wfhub.ansatz.model import Weights
from wfhub.hub.base import FineTunedGeometry, TrainedGeometry, contents, read_base, write_base
from wfhub.hub.card import RECIPE_FILE, write_card
from wfhub.hub.saving import save_unmeasured
from wfhub.results.models import GeometryResult, Result
from wfhub.settings.recipes import inline
from wfhub.storage.lineage import finetuning_of, known_elements
from wfhub.storage.manifest import Manifest, StoredMolecule

_LIBRARIES = ("wfhub", "jax", "flax", "kfac-jax", "optax", "pyscf")


def export_base(
    folder: Path, manifest: Manifest, weights: Weights, result: Result, name: str = ""
) -> None:
    """`name` is for a run without a recipe."""
    facts = manifest.recipe or {}
    if manifest.settings.user_code:  # its energies belong to code that the base will not hold
        assert manifest.base
        save_unmeasured(
            folder,
            weights,
            manifest.settings,
            manifest.base.model_copy(update={"elements": known_elements(manifest)}),
            finetuning_of(manifest),
            name=name,
        )
        return
    rows, unseen = (
        getattr(result, "trajectory", None) or result.geometries,
        getattr(result, "held_out", None),
    )
    config = write_base(
        folder,
        weights,
        name=facts.get("name", name),
        description=facts.get("description", ""),
        license=facts.get("license"),
        ansatz=manifest.settings.ansatz,
        ecp=manifest.settings.ecp,
        finetuning=finetuning_of(manifest),
        elements=known_elements(manifest),
        parent=manifest.base,
        command=_command(manifest, isinstance(result, GeometryResult)),
        recipe=without_folders(facts) | manifest.settings.model_dump(mode="json"),
        training_set=_evaluated(manifest.once(manifest.molecules), rows),
        held_out=_evaluated(manifest.held_out, unseen) if unseen else [],
        versions={library: metadata.version(library) for library in _LIBRARIES},
        **result.model_dump(include={"seed", "steps", "training_samples", "seconds", "device"}),
    )
    write_card(folder, config, weights)


def note_finetuned(
    folder: Path, molecules: list[StoredMolecule], rows: list[GeometryResult]
) -> None:
    """Adds to a base what fine-tuning it on these molecules gave."""
    config, weights = contents(read_base(folder))
    found = [
        FineTunedGeometry(**dict(geometry), training_samples=row.training_samples)
        for geometry, row in zip(_evaluated(molecules, rows), rows, strict=True)
    ]
    write_card(folder, write_base(folder, weights, **dict(config) | {"finetuned": found}), weights)


def without_folders(recipe: dict[str, Any]) -> dict[str, Any]:
    """Files of molecules keep their names alone. The geometries themselves are in the config."""

    def bare(entry: Any) -> Any:
        is_path = isinstance(entry, str) and not entry.lower().startswith("smiles:")
        return re.sub(r"(?s).*[\\/]", "", entry) if is_path else entry

    lists = [key for key in ("molecules", "held_out") if isinstance(recipe.get(key), list)]
    return recipe | {key: [bare(entry) for entry in recipe[key]] for key in lists}


def _evaluated(
    molecules: list[StoredMolecule], rows: list[GeometryResult]
) -> list[TrainedGeometry]:
    measured = {"energy", "energy_error", "local_energy_std", "casscf_energy", "reference"}
    return [
        TrainedGeometry(
            spin=row.as_dict().get("spin", molecule.spin),  # a held-out molecule's is chosen late
            **molecule.model_dump(exclude={"spin", "spin_chosen"}),
            **row.model_dump(include=measured),
        )
        for molecule, row in zip(molecules, rows, strict=True)
        if not row.error
    ]


def _command(manifest: Manifest, is_single: bool) -> str:
    """What would repeat the run. It names no folder of this machine."""
    words, first = ["wfhub", manifest.command], manifest.molecules[0]
    if manifest.base:
        words += ["--base", manifest.base.source or "PARENT"]
    if manifest.recipe:
        return shlex.join([*words, RECIPE_FILE])
    if manifest.reaction:
        words.append("EQUATION")
    elif not is_single:
        words += ["--molecule", "TRAINING_SET.xyz"]
    else:
        words += ["--molecule", inline(first.symbols, first.coords), "--unit", "bohr"]
        words += ["--charge", str(first.charge), "--spin", str(first.spin)]
    return shlex.join([*words, "--config", RECIPE_FILE])
