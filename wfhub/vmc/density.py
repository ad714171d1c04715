"""The density of each spin, as a histogram of the walkers."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Grid(NamedTuple):
    """Each point is the centre of a cubic cell. Lengths are in bohr."""

    origin: Float[np.ndarray, "3"]
    shape: tuple[int, ...]
    spacing: float

    @staticmethod
    def around(nuclei: Float[np.ndarray, "atoms 3"], margin: float, spacing: float) -> "Grid":
        """Symmetric about the middle of the nuclei, which is a point of it."""
        halves = np.ceil((np.ptp(nuclei, axis=0) / 2 + margin) / spacing).astype(int)
        middle = (nuclei.min(0) + nuclei.max(0)) / 2
        return Grid(middle - halves * spacing, tuple((2 * halves + 1).tolist()), spacing)

    def cells(self, points: Float[np.ndarray, "3 *rest"]) -> Int[np.ndarray, " count"]:
        """The few points outside go to the nearest cell, so that no electron is lost."""
        places = np.rint((points.reshape(3, -1) - self.origin[:, None]) / self.spacing)
        return np.asarray(np.ravel_multi_index(tuple(places.astype(int)), self.shape, mode="clip"))


class Histogram:
    def __init__(self, grid: Grid, n_up: int) -> None:
        self._grid, self._n_up, self.samples = grid, n_up, 0
        self._counts = np.zeros((2, np.prod(grid.shape)), np.int64)

    def add(self, electrons: Float[np.ndarray, "3 n_el walkers"]) -> None:
        for counts, own in zip(self._counts, np.split(electrons, [self._n_up], 1), strict=True):
            np.add.at(counts, self._grid.cells(own), 1)
        self.samples += electrons.shape[-1]

    @property
    def by_spin(self) -> Float[np.ndarray, "2 x y z"]:
        """Electrons in a cubic bohr: up, then down."""
        return self._counts.reshape(2, *self._grid.shape) / self.samples / self._grid.spacing**3
