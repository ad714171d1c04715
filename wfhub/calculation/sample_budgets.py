"""How the samples of an evaluation are divided among the geometries."""

import math

import numpy as np

from wfhub.storage.manifest import Manifest
from wfhub.training.settings import Settings
from wfhub.training.state import Record
from wfhub.vmc.statistics import Goal


def goals(manifest: Manifest, settings: Settings, history: list[Record]) -> list[Goal]:
    """For each geometry."""
    if not settings.precision:
        return [Goal(settings.eval_samples)] * len(manifest.molecules)
    bars = precisions(manifest, history, settings.precision)
    return [Goal(settings.most_eval_samples or math.inf, bar) for bar in bars]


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
