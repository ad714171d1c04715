"""Distances, measured against the usual length of a bond between the same elements."""

from itertools import combinations

import numpy as np
from ase.data import covalent_radii
from jaxtyping import Float, Int
from scipy.sparse import csgraph

from wfhub.molecules.geometry import BOHR_IN_ANGSTROM, distances

# The tabulated radius is that of hydrogen on heavier atoms; this one suits H2 as well.
_HYDROGEN_RADIUS = 0.37
_BONDED, _BROKEN = 1.3, 1.5


def stretches(
    numbers: Int[np.ndarray, " atoms"], coords: Float[np.ndarray, "atoms 3"]
) -> Float[np.ndarray, "atoms atoms"]:
    """Distances over the sum of covalent radii. Bonds run from 0.77 (N2) to 1.25 (F2)."""
    radii = np.where(numbers == 1, _HYDROGEN_RADIUS, covalent_radii[numbers])
    return distances(coords) * BOHR_IN_ANGSTROM / (radii[:, None] + radii)


def fragments(
    numbers: Int[np.ndarray, " atoms"], coords: Float[np.ndarray, "atoms 3"]
) -> Int[np.ndarray, " atoms"]:
    """For each atom, the number of its piece of the molecule, counted from 0."""
    return np.asarray(csgraph.connected_components(stretches(numbers, coords) < _BROKEN)[1])


def bonded_pairs(
    numbers: Int[np.ndarray, " atoms"], coords: Float[np.ndarray, "atoms 3"]
) -> list[tuple[int, int]]:
    """Loose pieces are joined where they come nearest."""
    table = stretches(numbers, coords)
    joins = csgraph.minimum_spanning_tree(np.nan_to_num(table, posinf=0)).toarray()
    is_bond = (table < _BONDED) | (joins + joins.T > 0)
    return [(int(a), int(b)) for a, b in np.argwhere(np.triu(is_bond))]


def bonded_triples(pairs: list[tuple[int, int]]) -> list[tuple[int, int, int]]:
    """The atom that two bonds share is in the middle."""
    arms = sorted(pairs + [pair[::-1] for pair in pairs])
    return [(a, middle, b) for (middle, a), (other, b) in combinations(arms, 2) if middle == other]
