"""The base that a pretraining run leaves."""

from importlib import metadata
from pathlib import Path
from typing import Any

from wfhub.ansatz.model import Weights, count_weights
from wfhub.files import write_atomically
from wfhub.hub.base import CARD, TrainedGeometry, write_base
from wfhub.hub.card import render_card
from wfhub.workflows.folder import Manifest

_LIBRARIES = ("wfhub", "jax", "flax", "kfac-jax", "pyscf")


def export_base(folder: Path, manifest: Manifest, weights: Weights, result: dict[str, Any]) -> None:
    recipe = (manifest.recipe or {}) | manifest.settings.model_dump()
    config = write_base(
        folder,
        weights,
        name=recipe["name"],
        ansatz=manifest.settings.ansatz,
        elements=sorted({symbol for m in manifest.molecules for symbol in m.symbols}),
        recipe=recipe,
        training_set=[
            TrainedGeometry(
                name=row["molecule"],
                **{key: row[key] for key in ("energy", "energy_error", "casscf_energy")},
            )
            for row in result["results"]
        ],
        versions={name: metadata.version(name) for name in _LIBRARIES},
        **{key: result[key] for key in ("steps", "training_samples", "seconds", "device")},
    )
    write_atomically(folder / CARD, render_card(config, count_weights(weights)))
