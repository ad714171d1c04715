"""What CASSCF found."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Solution(NamedTuple):
    """The leading determinants, largest first, each as its occupied orbitals of either spin.

    `spin_gap` is how far above it a higher spin lies, in the same orbitals. The `further` orbitals
    are the most correlated ones outside the active space.
    """

    energy: float
    orbitals: Float[np.ndarray, "n_ao occupied"]
    amplitudes: Float[np.ndarray, " determinants"]
    up: Int[np.ndarray, "determinants n_up"]
    down: Int[np.ndarray, "determinants n_down"]
    scf_converged: bool
    casscf_converged: bool
    spin_gap: float = 1.0
    further: Float[np.ndarray, "n_ao further"] = np.zeros((1, 0))
    mp2_occupations: Float[np.ndarray, " occupied+further"] = np.zeros(0)


def occupations(solution: Solution) -> Float[np.ndarray, "2 occupied"]:
    """Of each orbital, by either spin."""
    shares = solution.amplitudes**2 / (solution.amplitudes**2).sum()
    orbitals = np.arange(solution.orbitals.shape[1])
    return np.array(
        [shares @ (x[:, :, None] == orbitals).any(1) for x in (solution.up, solution.down)]
    )
