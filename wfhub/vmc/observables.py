"""Local values of observables other than the energy."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wfhub.ansatz.model import Amplitude, Electrons, PerWalker
from wfhub.orbitals.system import System


def spin_squared(
    psi: Callable[[Electrons], Amplitude], n_up: int, electrons: Electrons
) -> PerWalker:
    """S_z (S_z + 1) + N_down - Σ ψ(i and j swapped) / ψ, over pairs of opposite spin."""
    n_el = electrons.shape[1]
    orders = [np.arange(n_el)]
    for i in range(n_up):
        for j in range(n_up, n_el):
            orders.append(np.arange(n_el))
            orders[-1][[i, j]] = j, i
    sign, log_abs = jax.lax.map(lambda order: psi(electrons[:, order]), np.array(orders))
    ratios = sign[1:] * sign[0] * jnp.exp(log_abs[1:] - log_abs[0])
    projection = n_up - n_el / 2
    return projection * (projection + 1) + n_el - n_up - ratios.sum(0)


def dipole(
    system: System, electrons: Float[Array, "3 n_el walkers"]
) -> Float[np.ndarray, "3 walkers"]:
    """About the centre of nuclear charge, which only ions notice."""
    numbers, nuclei = np.asarray(system.numbers, float), np.asarray(system.nuclei)
    centre = numbers @ nuclei / numbers.sum()
    of_ions = np.asarray(system.charges, float) @ (nuclei - centre)
    return of_ions[:, None] + (centre[:, None, None] - np.asarray(electrons)).sum(1)
