"""The base that a finished run's shared weights make."""

import re
import shlex
from importlib import metadata
from pathlib import Path
from typing import Any

from wfhub.ansatz.model import Weights, count_weights
from wfhub.files import write_atomically
from wfhub.hub.base import CARD, Parent, TrainedGeometry, weights_digest, write_base
from wfhub.hub.card import RECIPE_FILE, render_card
from wfhub.hub.finetuning import FineTuning
from wfhub.results.models import GeometryResult, Result
from wfhub.storage.manifest import Manifest, StoredMolecule

_LIBRARIES = ("wfhub", "jax", "flax", "kfac-jax", "optax", "pyscf")


def export_base(
    folder: Path, manifest: Manifest, weights: Weights, result: Result, name: str = ""
) -> None:
    """`name` is for a run without a recipe."""
    facts = manifest.recipe or {}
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
        training_set=_evaluated(manifest.molecules, rows),
        held_out=_evaluated(manifest.held_out, unseen) if unseen else [],
        versions={library: metadata.version(library) for library in _LIBRARIES},
        **result.model_dump(include={"seed", "steps", "training_samples", "seconds", "device"}),
    )
    write_atomically(folder / CARD, render_card(config, count_weights(weights)))


def without_folders(recipe: dict[str, Any]) -> dict[str, Any]:
    """Files of molecules keep their names alone. The geometries themselves are in the config."""

    def bare(entry: Any) -> Any:
        is_path = isinstance(entry, str) and not entry.lower().startswith("smiles:")
        return re.sub(r"(?s).*[\\/]", "", entry) if is_path else entry

    lists = [key for key in ("molecules", "held_out") if isinstance(recipe.get(key), list)]
    return recipe | {key: [bare(entry) for entry in recipe[key]] for key in lists}


def finetuning_of(manifest: Manifest) -> FineTuning:
    """How to go on from a run's weights, unless its recipe says otherwise."""
    stated = (manifest.recipe or {}).get("finetuning", {})
    suited = FineTuning.after(manifest.settings).model_dump()
    return FineTuning.parse(suited | stated, "finetuning")


def known_elements(manifest: Manifest) -> list[str]:
    """The elements that a run's weights have been trained on."""
    inherited = manifest.base.elements if manifest.base and not manifest.settings.reinit else []
    return sorted({symbol for m in manifest.molecules for symbol in m.symbols}.union(inherited))


def parent_of(manifest: Manifest, weights: Weights, name: str) -> Parent:
    """A run, as the start of another."""
    return Parent(
        name=name,
        weights_sha256=weights_digest(weights),
        parts=sorted(weights),
        elements=known_elements(manifest),
        ecp=manifest.settings.ecp,
    )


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
    atoms = zip(first.symbols, first.coords, strict=True)
    inline = "; ".join(" ".join([symbol, *map(repr, place)]) for symbol, place in atoms)
    if manifest.reaction:
        words.append("EQUATION")
    elif not is_single:
        words += ["--molecule", "TRAINING_SET.xyz"]
    else:
        words += ["--molecule", inline, "--unit", "bohr"]
        words += ["--charge", str(first.charge), "--spin", str(first.spin)]
    return shlex.join([*words, "--config", RECIPE_FILE])
