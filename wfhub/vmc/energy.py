"""The local energy."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.model import Amplitude, Ansatz, Electrons, PerWalker, Weights
from wfhub.ansatz.pairs import as_points, from_nuclei
from wfhub.ansatz.sizes import walker_bytes
from wfhub.orbitals.system import System
from wfhub.runtime.chunks import chunk_size, map_chunks
from wfhub.runtime.fusion import add_up
from wfhub.vmc.pseudopotential import drawn, local_term, nonlocal_term


class Local(NamedTuple):
    """The local energy with ψ and ∇ log |ψ|, which it has to calculate anyway."""

    energy: PerWalker
    sign: PerWalker
    log_abs: PerWalker
    gradient: Electrons | None = None


def local_energy(
    ansatz: Ansatz, weights: Weights, system: System, electrons: Electrons, chunk: int | None = None
) -> PerWalker:
    return local_values(ansatz, weights, system, electrons, chunk).energy


def local_values(
    ansatz: Ansatz, weights: Weights, system: System, electrons: Electrons, chunk: int | None = None
) -> Local:
    size = chunk or chunk_size(walker_bytes(ansatz.settings, system), 16)
    values: Local = map_chunks(
        lambda points, _: _of_chunk(ansatz, weights, system, points), electrons, size
    )
    return values


def energy_of_chunk(
    ansatz: Ansatz, weights: Weights, system: System, electrons: Electrons
) -> PerWalker:
    return _of_chunk(ansatz, weights, system, electrons).energy


def _of_chunk(ansatz: Ansatz, weights: Weights, system: System, electrons: Electrons) -> Local:
    psi = functools.partial(ansatz.amplitude, weights)
    sign, log_abs = ansatz.signed_jet(weights, system, electrons)
    energy = energy_from_jet(sign, log_abs, psi, system, electrons)
    return Local(energy, sign, log_abs.value, jnp.swapaxes(log_abs.jacobian, 0, 1))


def energy_from_jet(
    sign: PerWalker,
    log_abs: jets.Jet,
    psi: Callable[[System, Electrons], Amplitude],
    system: System,
    electrons: Electrons,
) -> PerWalker:
    """Only a pseudopotential calls `psi`."""
    energies = kinetic(log_abs) + potential(system, electrons)
    if system.cores is None:
        return energies
    own, quadrature = Amplitude(sign, log_abs.value), drawn(system, electrons)
    return energies + nonlocal_term(psi, system, electrons, own, quadrature)


def kinetic(log_abs: jets.Jet) -> PerWalker:
    return -(log_abs.laplacian + jets.dot(log_abs.jacobian, log_abs.jacobian)) / 2


def potential(system: System, electrons: Electrons) -> PerWalker:
    distances = jets.primal(from_nuclei(electrons, system.nuclei)[1])
    coulomb = (
        _repulsion(electrons, np.ones(electrons.shape[1], electrons.dtype))
        + _repulsion(as_points(system.nuclei), system.charges)
        - (system.charges[:, None, None] / distances).sum((0, 1))
    )
    if system.potential:
        coulomb += system.potential(electrons)
    return coulomb if system.cores is None else coulomb + local_term(system.cores, distances)


def _repulsion(
    points: Float[Array, "3 n walkers"], charges: Float[Array | np.ndarray, " n"]
) -> Float[Array, " walkers"]:
    if len(charges) == 1:  # JAX 0.11's compiler crashes where a shard reads an empty constant
        return jnp.zeros_like(points[0, 0])
    first, second = np.triu_indices(points.shape[1], 1)
    distances = jnp.sqrt(add_up((points[:, first] - points[:, second]) ** 2, 0))
    return ((charges[first] * charges[second])[:, None] / distances).sum(0)
