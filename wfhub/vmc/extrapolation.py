"""How far the energy would fall if its scatter went on falling to zero, as it has in training.

The scatter is the squared mean absolute deviation of the local energy. It vanishes as the variance
does, and rare large values add less noise to it.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from wfhub.schema import Data
from wfhub.vmc.energy import Local
from wfhub.vmc.paired import Samples, amplitudes_and_energies, paired_difference
from wfhub.vmc.statistics import jackknife_error

_GROUPS = 16  # of chains, for the jackknife
_CLEAR = 3.0  # standard errors


class Extrapolation(Data):
    """Earlier weights are `rises` higher, with `ratios` times the scatter. Zero is `gap` lower.

    Beside the noise, `gap_error` holds how far the points are from a line.
    """

    steps: list[int]
    rises: list[float]
    ratios: list[float]
    gap: float | None = None
    gap_error: float | None = None


def extrapolated(
    importance: Samples, own: Local, earlier: Sequence[Local], steps: list[int]
) -> Extrapolation:
    """It has no `gap` unless the energy has fallen, and the scatter clearly too."""

    def points(chains: np.ndarray) -> Float[np.ndarray, "2 points"]:
        weights, mine, others = jax.tree.map(lambda x: x[..., chains], (importance, own, earlier))
        return np.transpose([_point(weights, mine, other) for other in others])

    groups = np.arange(importance.shape[-1]) % _GROUPS
    with np.errstate(all="ignore"):
        rises, excesses = points(groups >= 0)
        left_out = np.array([points(groups != k).sum(1) for k in range(_GROUPS)])
    if not np.isfinite([*rises, *excesses, *left_out.ravel()]).all():
        return Extrapolation(steps=[], rises=[], ratios=[])
    found = Extrapolation(steps=steps, rises=rises.tolist(), ratios=(1 + excesses).tolist())
    if rises.sum() <= 0 or excesses.sum() <= _CLEAR * jackknife_error(left_out[:, 1]):
        return found
    gap, noise = rises.sum() / excesses.sum(), jackknife_error(left_out[:, 0] / left_out[:, 1])
    bend = np.abs(rises - gap * excesses).sum() / excesses.sum()
    return found.having(gap=float(gap), gap_error=float(np.hypot(noise, bend)))


def _point(importance: Samples, own: Local, other: Local) -> tuple[float, float]:
    """The rise of the energy, and that of the scatter as a share of the own."""
    amplitudes, energies = amplitudes_and_energies(importance, own, other)
    means = (amplitudes**2 * energies).mean((1, 2), keepdims=True)
    mine, theirs = (amplitudes**2 * np.abs(energies - means)).mean((1, 2))
    return paired_difference(importance, own, other).value, (theirs / mine) ** 2 - 1
