"""The empty orbitals into which pairs of valence electrons are excited."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from pyscf import gto

from wfhub.orbitals.guesses import Orbitals
from wfhub.orbitals.settings import MAX_VIRTUALS, Virtuals
from wfhub.orbitals.solution import Solution

# An orbital's scale is the prior for its amplitudes: the optimiser damps those of small ones.
_LARGEST_SCALE, _FULL_OCCUPATION = 0.5, 0.05
PATTERNS = 5
SPIN_PAIRS = {"mixed": (0, 1), "up": (0, 0), "down": (1, 1)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Excitations:
    """Each spin's `virtuals` index the system's orbitals. The first `core` stay occupied.

    If `are_trained`, the heads have a weight for each. A base may predict them from `patterns`.
    """

    virtuals: Int[Array, "2 virtuals"]
    scales: Float[Array, "2 virtuals"]
    core: int = field(metadata={"static": True})
    are_trained: bool = field(default=True, metadata={"static": True})
    patterns: dict[str, Float[Array, "patterns excitations excitations"]] | None = None


def with_further_orbitals(
    solution: Solution, mol: gto.Mole, whole: Orbitals, density: Orbitals
) -> Solution:
    """Adds the natural orbitals outside CASSCF's, of a `density` given in the `whole` set."""
    own = whole.T @ mol.intor("int1e_ovlp") @ solution.orbitals
    outside = np.linalg.svd(own)[0][:, own.shape[1] :]
    further = outside @ np.linalg.eigh(-outside.T @ density @ outside)[1][:, :MAX_VIRTUALS]
    every = np.hstack([own, further])
    return solution._replace(
        further=whole @ further, mp2_occupations=(density @ every * every).sum(0)
    )


def virtual_count(asked: Virtuals, valence: int) -> int:
    """`valence` counts one spin's electrons. The excitations number (valence · virtuals)²."""
    return min(max(12, 3 * valence), 80 // max(valence, 1)) if asked == "auto" else asked


def chosen_virtuals(
    solution: Solution, count: Virtuals, core: int
) -> tuple[Int[np.ndarray, "2 virtuals"], Float[np.ndarray, "2 virtuals"]] | None:
    """For each spin, the most occupied of the leading term's empty orbitals, and their scales."""
    occupations, (up, down) = solution.mp2_occupations, (solution.up[0], solution.down[0])
    count = min(virtual_count(count, len(up) - core), len(occupations) - len(up))
    if count <= 0 or len(down) <= core:
        return None
    ranked = np.argsort(-occupations.round(8), kind="stable")
    virtuals = np.array([ranked[~np.isin(ranked, own)][:count] for own in (up, down)])
    shares = np.clip(occupations[virtuals] / _FULL_OCCUPATION, 0, 1)
    return virtuals, _LARGEST_SCALE * np.sqrt(shares)
