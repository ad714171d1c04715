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
    """S_z (S_z + 1) + N_down - Σ ψ(i and j swapped) / ψ, over pairs of opposite spin.

    One spin-down electron stands for all. For a pure spin, each gives the same sum.
    """
    n_el, projection = electrons.shape[1], n_up - electrons.shape[1] / 2
    least = jnp.full_like(electrons[0, 0], projection * (projection + 1))
    if n_up == n_el:
        return least
    # A coordinate's late digits are a fair die, and need no random state.
    down = n_up + (jnp.abs(electrons[0, 0]) * 2**14).astype(int) % (n_el - n_up)
    places = jnp.arange(n_el)[:, None]

    def swapped(other: Array) -> Amplitude:
        one, two = places == down, places == jnp.where(other < n_up, other, down)
        first, second = ((electrons * chosen).sum(1, keepdims=True) for chosen in (one, two))
        return psi(jnp.where(one, second, jnp.where(two, first, electrons)))

    # The last swaps it with itself.
    sign, log_abs = jax.lax.map(swapped, np.arange(n_up + 1))
    ratios = sign[:-1] * sign[-1] * jnp.exp(log_abs[:-1] - log_abs[-1])
    return least + (n_el - n_up) * (1 - ratios.sum(0))


def dipole(
    system: System, electrons: Float[Array, "3 n_el walkers"]
) -> Float[np.ndarray, "3 walkers"]:
    """About the centre of nuclear charge, which only ions notice."""
    ions, points = _centred(system, electrons)
    return np.asarray((np.asarray(system.charges, float) @ ions)[:, None] - points.sum(1))


def quadrupole(
    system: System, electrons: Float[Array, "3 n_el walkers"]
) -> Float[np.ndarray, "3 3 walkers"]:
    """Buckingham's, Σ q (3 r r - r²) / 2, about the same centre as the dipole."""
    ions, points = _centred(system, electrons)
    second = np.einsum("a,ai,aj->ij", np.asarray(system.charges, float), ions, ions)[..., None]
    second = second - np.einsum("iew,jew->ijw", points, points)
    return np.asarray(3 * second - np.eye(3)[..., None] * np.trace(second)) / 2


def _centred(
    system: System, electrons: Float[Array, "3 n_el walkers"]
) -> tuple[Float[np.ndarray, "atoms 3"], Float[np.ndarray, "3 n_el walkers"]]:
    numbers, nuclei = np.asarray(system.numbers, float), np.asarray(system.nuclei)
    centre = numbers @ nuclei / numbers.sum()
    return nuclei - centre, np.asarray(electrons) - centre[:, None, None]
