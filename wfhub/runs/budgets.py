"""How long a run trains and samples when the user has not said, and how samples are divided."""

import math
from typing import Any

import numpy as np

from wfhub.molecules.molecule import Molecule
from wfhub.runs.manifest import Manifest
from wfhub.training.settings import Settings
from wfhub.training.state import Record, State
from wfhub.training.stopping import StoppingRule

_LIGHT_PRECISION, _HEAVY_PRECISION = 3e-4, 6e-4  # hartree
# So that a poor wavefunction is not sampled for hours, to a bar far below its error.
_MOST_SAMPLES = 1_000_000
# For each geometry. At a multiple of 32, Gauss-Newton has no history to store.
_MOST_STEPS = 2560


def automatic(asked: dict[str, Any], molecules: list[Molecule]) -> dict[str, Any]:
    """`asked`, with the budgets that it leaves open."""
    defaults: dict[str, Any] = {}
    if "auto_stop" not in asked:
        defaults |= {"auto_stop": True, "steps": _MOST_STEPS * len(molecules)}
    if "precision" not in asked:
        is_light = all(molecule.numbers.max() <= 2 for molecule in molecules)
        defaults["precision"] = _LIGHT_PRECISION if is_light else _HEAVY_PRECISION
        defaults["most_eval_samples"] = _MOST_SAMPLES
    return defaults | asked


def stopping_rule(manifest: Manifest) -> StoppingRule | None:
    return StoppingRule(watched(manifest)) if manifest.settings.auto_stop else None


def watched(manifest: Manifest) -> list[float]:
    """Each geometry's share in the energy that matters: a reaction's, the last, or the mean."""
    count = len(manifest.molecules)
    if manifest.has_one_result:
        return [0.0] * (count - 1) + [1.0]
    return manifest.reaction.coefficients if manifest.reaction else [1 / count] * count


def stopped_by(settings: Settings, state: State) -> str | None:
    """None unless the stopping rule or its cap ended training."""
    if not (settings.auto_stop and state.step):
        return None
    if state.plateau == state.step:
        return "plateau"
    return "cap" if state.step >= settings.steps else None


def precisions(manifest: Manifest, history: list[Record], whole: float) -> list[float]:
    """For each geometry. A reaction's are those that reach the `whole` with the least work."""
    if not manifest.reaction:
        return [whole] * len(manifest.molecules)
    sizes = np.abs(manifest.reaction.coefficients)
    electrons = np.array([molecule.n_electrons for molecule in manifest.geometries])
    scatters = np.array([_recent_scatter(history, k) for k in range(len(sizes))])
    scatters = np.maximum(scatters, 1e-3) if np.isfinite(scatters).all() else 1.0 * electrons
    # A sample's cost is modelled, since a timing would differ when a run is resumed.
    shares = sizes * scatters * np.sqrt(electrons**3 + 10)
    return [whole * math.sqrt(x / shares.sum()) / n for x, n in zip(shares, sizes, strict=True)]


def _recent_scatter(history: list[Record], geometry: int) -> float:
    """Over the last third of the steps. NaN if the geometry has not been trained."""
    recent = (x for x in history if 3 * x.step > 2 * history[-1].step and not x.rejected)
    scatters = [x.local_energy_std for x in recent if x.geometry == geometry]
    return float(np.median(scatters)) if scatters else math.nan
