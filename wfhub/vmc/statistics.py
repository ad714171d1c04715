"""Means and error bars from parallel Markov chains."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Samples of each chain before its scatter is trusted, and the reserve in a plan.
_PILOT_LENGTH, _RESERVE = 64, 1.15


class ChainMeans:
    """Accumulates one value a chain at a time, of any leading shape.

    Successive values of a chain are correlated, but the chains are independent. So the scatter
    of their means gives the standard error, whatever the autocorrelation time.
    """

    def __init__(self) -> None:
        self._sums = self._squares = np.zeros(1)
        self._length = 0

    def add(self, values: Float[np.ndarray, "*shape chains"]) -> None:
        values = np.asarray(values, np.float64)
        self._sums, self._squares = self._sums + values, self._squares + values**2
        self._length += 1

    @property
    def samples(self) -> int:
        return self._length * self._sums.shape[-1]

    @property
    def mean(self) -> Float[np.ndarray, "*shape"]:
        return np.asarray(self._sums.sum(-1) / self.samples)

    @property
    def by_chain(self) -> Float[np.ndarray, "*shape chains"]:
        return self._sums / self._length

    @property
    def error(self) -> Float[np.ndarray, "*shape"]:
        return self.by_chain.std(-1, ddof=1) / np.sqrt(self._sums.shape[-1])

    @property
    def std(self) -> Float[np.ndarray, "*shape"]:
        return np.sqrt(np.maximum(self._squares.sum(-1) / self.samples - self.mean**2, 0))


class Goal(NamedTuple):
    """So many `samples`, or with a `precision` as many as it takes, up to that many."""

    samples: float
    precision: float | None = None

    def planned(self, so_far: ChainMeans, chains: int) -> float:
        """The samples to draw before asking again.

        Looking after every batch would stop at a lucky dip of the error bar. This looks a few
        times, at counts that were fixed before their samples were drawn.
        """
        if self.precision is None:
            return self.samples
        if not so_far.samples:
            return min(_PILOT_LENGTH * chains, self.samples)
        # One outlier in a short run would call for far more samples than it needs.
        factor = growth_needed(float(so_far.error), self.precision, most=8)
        return min(math.ceil(factor * so_far.samples), self.samples)


def growth_needed(error: float, precision: float, most: float) -> float:
    """The factor on the samples that brings their `error` within the `precision`."""
    excess = (error / precision) ** 2
    return min(_RESERVE * excess, most) if excess > 1 else 1


def error_of_mean(errors: Collection[float]) -> float:
    """Of independent values with these errors."""
    return math.hypot(*errors) / len(errors)


def jackknife_error(left_out: Float[np.ndarray, " groups"]) -> float:
    """From the values that lack each group in turn."""
    return float(left_out.std() * math.sqrt(len(left_out) - 1))
