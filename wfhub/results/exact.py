"""The estimate of the exact energy. docs/estimates.md says how its constants were fixed."""

import math
from typing import Any

from scipy import stats

from wfhub.hub.base import has_heavy_atoms
from wfhub.molecules.molecule import Molecule
from wfhub.results.models import GeometryResult
from wfhub.training.settings import Settings
from wfhub.vmc.paired import Difference

# The method's error: a share of the extrapolation, and hartree that training never sees.
_LINE_ERROR, _UNSEEN = 0.35, 3e-4
# With Li or heavier the line ends too low, as if the rest of the scatter cost no energy.
_COSTLY_SHARE = 0.6
# With no line to follow. The second is per hartree.
_PER_SCATTER, _PER_VARIANCE, _GUESS_ERROR = 0.008, 0.13, 0.7
# Shares of a projection's correction. One that has not settled has more to come.
_TIME_STEP_ERROR, _UNSETTLED = 0.05, 0.3


def with_estimate(row: GeometryResult, settings: Settings, molecule: Molecule) -> GeometryResult:
    gap = _extrapolated(row, molecule) or _guessed(row, settings, molecule)
    value, error = row.energy - gap.value, math.hypot(row.energy_error, gap.error)
    if projection := row.projection:
        removed = max(-projection.correction, 0)
        share = math.hypot(_TIME_STEP_ERROR, _UNSETTLED * (not projection.settled))
        has_nodes = molecule.n_up > 1 or row.root > 0
        left = _left_by_nodes(gap, removed) if has_nodes else Difference(0, 0)
        value = row.projected_energy - left.value
        error = math.hypot(row.projected_energy_error, share * removed, left.error)
    fields: dict[str, Any] = {"estimate": value, "estimate_error": error}
    return row.having(**fields, above_exact=row.energy - value)


def _extrapolated(row: GeometryResult, molecule: Molecule) -> Difference | None:
    line = row.extrapolation
    if line is None or line.gap is None or line.gap_error is None:
        return None
    share = _COSTLY_SHARE if has_heavy_atoms(molecule.symbols) else 1
    error = share * math.hypot(line.gap_error, _LINE_ERROR * line.gap)
    return Difference(share * line.gap, math.hypot(error, _UNSEEN))


def _guessed(row: GeometryResult, settings: Settings, molecule: Molecule) -> Difference:
    if settings.optimizer.name == "gauss-newton" and has_heavy_atoms(molecule.symbols):
        # It removes the rough errors that scatter much and cost little. An admixture of states
        # that lie Δ higher raises the energy by the variance over Δ.
        gap = _PER_VARIANCE * row.local_energy_std**2
    else:
        # The scatter of n like parts grows as √n, and their error as n.
        gap = _PER_SCATTER * row.local_energy_std * math.sqrt(molecule.n_electrons)
    return Difference(gap, math.hypot(_GUESS_ERROR * gap, min(_UNSEEN, 10 * gap)))


def _left_by_nodes(gap: Difference, removed: float) -> Difference:
    """The mean and the deviation of the rest of the `gap`, given that it cannot be negative."""
    rest, scale = gap.value - removed, max(gap.error, 1e-9)
    mean, variance = stats.truncnorm.stats(-rest / scale, math.inf, rest, scale)
    return Difference(float(mean), math.sqrt(variance))
