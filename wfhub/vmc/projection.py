"""The fixed-node energy, from weights on paths that sample ψ².

With X the integral of the local energy over a time β, the slope of -log ⟨exp(-X)⟩ is the energy of
exp(-βH/2) ψ. Its difference from the paths' mean energy has noise of second order.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from wfhub.schema import Data
from wfhub.vmc.diffusion import Paths
from wfhub.vmc.paired import Difference
from wfhub.vmc.statistics import jackknife_error

# In blocks. A path is at least twice as long as the time that it projects for.
_FIRST_WINDOW, _FEWEST_BLOCKS = 8, 32
_CLEAR = 2.0  # standard errors
_LITTLE_NOISE = 1.1  # times the error of a shorter time
# Of the windows, as counted by their weights. Below it a few of them would decide.
_FEWEST_EFFECTIVE = 0.3
# The value, and then that without each chain in turn.
_Jackknife = Float[np.ndarray, " 1+chains"]


class Projection(Data):
    """`correction` is the projected energy less the variational. Times are in 1/hartree."""

    correction: float
    correction_error: float
    time: float
    time_step: float
    acceptance: float
    samples: int
    settled: bool


def fewest_blocks(paths: Paths, time: float | None) -> int:
    return 2 * _window_of(paths, time) if time else _FEWEST_BLOCKS


def projected(
    paths: Paths, energy: Difference, time: float | None = None
) -> tuple[Difference, Projection]:
    """`energy` is another estimate of ψ's own, which steadies the paths'.

    Without a `time`, it is doubled while that clearly changes the energy, or adds little noise.
    """
    mean, least_error = _left_out(paths.energies.mean(0)), math.inf
    for window in [_window_of(paths, time)] if time else _windows(paths):
        correction, shorter = (_correction(paths, x) for x in (window, max(window // 4 * 2, 2)))
        change = _steadied(correction - shorter, mean, energy)
        settled = window > 2 and not change.is_clear_of(0, _CLEAR)
        found = _steadied(mean + correction, mean, energy)
        least_error = min(least_error, found.error)
        if settled and found.error > _LITTLE_NOISE * least_error:
            break
    return found, Projection(
        correction=_summary(correction).value,
        correction_error=_summary(correction).error,
        time=window * _block_time(paths),
        time_step=paths.time_step,
        acceptance=float(paths.acceptances.mean()),
        samples=paths.samples,
        settled=settled,
    )


def _steadied(lowered: _Jackknife, mean: _Jackknife, energy: Difference) -> Difference:
    """Less the noise that it shares with the paths' `mean`, which should equal the `energy`.

    That is nearly all, unless a path lingers where the projection gives it no weight.
    """
    covariance = np.cov(lowered[1:], mean[1:], bias=True) * (len(mean) - 2)
    share = covariance[0, 1] / (covariance[1, 1] + energy.error**2 + 1e-30)
    value, error = _summary(lowered - share * (mean - energy.value))
    return Difference(value, math.hypot(error, share * energy.error))


def _block_time(paths: Paths) -> float:
    """A rejected move takes no time."""
    acceptance = paths.acceptances.mean() if len(paths.acceptances) else 1
    return float(paths.block_steps * paths.time_step * max(acceptance, 1e-3))


def _window_of(paths: Paths, time: float) -> int:
    return 2 * math.ceil(time / (2 * _block_time(paths)))


def _windows(paths: Paths) -> Iterator[int]:
    yield _FIRST_WINDOW
    for window in (_FIRST_WINDOW << k for k in itertools.count(1)):
        if 2 * window > len(paths.energies):
            return
        weights = np.exp(-_integrals(paths, window))
        if not weights.mean() ** 2 > _FEWEST_EFFECTIVE * (weights**2).mean():
            return
        yield window


def _integrals(paths: Paths, window: int) -> Float[np.ndarray, "windows chains"]:
    centred = (paths.clipped - paths.clipped.mean()) * _block_time(paths)
    sums = np.pad(centred.cumsum(0), [(1, 0), (0, 0)])
    return sums[window:] - sums[:-window]


def _correction(paths: Paths, window: int) -> _Jackknife:
    """The mean over the second half of the window."""

    def cumulants(blocks: int) -> _Jackknife:
        integrals = _integrals(paths, blocks)
        return np.log(_left_out(np.exp(-integrals).mean(0))) + _left_out(integrals.mean(0))

    return (cumulants(window // 2) - cumulants(window)) / (window // 2 * _block_time(paths))


def _left_out(means: Float[np.ndarray, " chains"]) -> _Jackknife:
    return np.append(means.mean(), (means.sum() - means) / (len(means) - 1))


def _summary(values: _Jackknife) -> Difference:
    return Difference(float(values[0]), jackknife_error(values[1:]))
