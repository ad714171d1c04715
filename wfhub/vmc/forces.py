"""Estimators of the forces on the nuclei. docs/forces.md compares them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wfhub.ansatz.model import Ansatz, Electrons, PerWalker, Weights
from wfhub.ansatz.sizes import walker_bytes
from wfhub.errors import InputError
from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.system import System
from wfhub.runtime.chunks import chunk_size, map_chunks
from wfhub.vmc.energy import energy_of_chunk
from wfhub.vmc.statistics import ChainMeans

# The paper's radii, in bohr.
_SMOOTHING_RADIUS, _CORE_RADIUS = 0.01, 0.2
_NODE_WIDTH = 0.02  # bohr


class ForceTerms(NamedTuple):
    """The force is <direct + (E_L - E) response>."""

    direct: Float[Array, "atoms 3 walkers"]
    response: Float[Array, "atoms 3 walkers"]


def check_estimator(estimator: str, molecules: list[Molecule]) -> None:
    """The others differentiate the Coulomb potential by hand."""
    if estimator != "warp" and any((m.charges != m.numbers).any() for m in molecules):
        raise InputError(f"force_estimator={estimator} needs all electrons. With ccECP, use warp.")


def force_terms(
    estimator: str, ansatz: Ansatz, weights: Weights, system: System, electrons: Electrons
) -> ForceTerms:
    # A backward pass through the Laplacian keeps several layers' Jacobians, in float64.
    peak = 16 * walker_bytes(ansatz.settings, system)
    with jax.default_matmul_precision("highest"):
        return map_chunks(
            lambda chunk, _: ESTIMATORS[estimator](ansatz, weights, system, chunk),
            electrons,
            chunk_size(peak, 16),
        )


def _antithetic(
    ansatz: Ansatz, weights: Weights, system: System, electrons: Electrons
) -> ForceTerms:
    """Hellmann-Feynman with a smoothed core, averaged with a reflection through each nucleus."""

    def attraction(points: Electrons) -> Float[Array, "atoms 3 walkers"]:
        offsets, distances = _from_nuclei(system, points)
        smoothed = (jnp.tanh(distances / _SMOOTHING_RADIUS) / distances) ** 3
        return system.charges[:, None, None] * (offsets * smoothed).sum(2)

    offsets, distances = _from_nuclei(system, electrons)
    # Two cores must not overlap, or the reflection would not be its own inverse.
    radius = jnp.minimum(_CORE_RADIUS, _between_nuclei(system)[1].min() / 2)
    mirrored = electrons - 2 * jnp.where(distances < radius, offsets, 0).sum(0)
    own, other = jax.lax.map(
        lambda points: ansatz.log_abs(weights, system, points), jnp.stack([electrons, mirrored])
    )
    force = (attraction(electrons) + jnp.exp(2 * (other - own)) * attraction(mirrored)) / 2
    return ForceTerms(_repulsion(system) + force, jnp.zeros_like(force))


def _zvzb(ansatz: Ansatz, weights: Weights, system: System, electrons: Electrons) -> ForceTerms:
    """Assaraf and Caffarel (2003). Q = Z Σ offset / distance stands in for ∂log|ψ|/∂R."""
    drift = jax.grad(lambda points: ansatz.log_abs(weights, system, points).sum())(electrons)
    offsets, distances = _from_nuclei(system, electrons)
    directions, charges = offsets / distances, system.charges[:, None, None]
    sideways = drift - directions * (directions * drift).sum(1, keepdims=True)
    direct = _repulsion(system) + charges * (sideways / distances).sum(2)
    return ForceTerms(direct, -2 * charges * directions.sum(2))


def _warp(ansatz: Ansatz, weights: Weights, system: System, electrons: Electrons) -> ForceTerms:
    """Space warp (Umrigar 1989): the energy's slope as a nucleus takes its electrons along."""
    offsets, distances = _from_nuclei(system, electrons)
    shares = jax.nn.softmax(-4 * jnp.log(distances), axis=0)
    pulls = -4 * shares * offsets / distances**2
    divergence = (pulls - shares * pulls.sum(0)).sum(2)

    def slopes(
        function: Callable[[Ansatz, Weights, System, Electrons], PerWalker],
    ) -> tuple[Float[Array, "atoms 3 walkers"], Electrons]:
        def total(nuclei: Float[Array, "atoms 3 walkers"], points: Electrons) -> Array:
            return function(ansatz, weights, replace(system, nuclei=nuclei), points).sum()

        # With its own copy of the nuclei, each walker gets its own derivatives.
        copies = jnp.broadcast_to(system.nuclei[:, :, None], divergence.shape)
        by_nuclei, by_electrons = jax.grad(total, (0, 1))(copies, electrons)
        return by_nuclei + (shares * by_electrons).sum(2), by_electrons

    log_slope, drift = slopes(Ansatz.log_abs)
    # Both terms diverge at a node, with infinite variance. This factor (Pathak and Wagner 2020)
    # makes it finite, and biases the mean only in the third order of the width.
    x2 = jnp.minimum(1, 1 / (_NODE_WIDTH**2 * (drift**2).sum((0, 1))))
    taper = x2 * (9 + x2 * (-15 + 7 * x2))
    return ForceTerms(-taper * slopes(energy_of_chunk)[0], -taper * (2 * log_slope + divergence))


def _precise_warp(
    ansatz: Ansatz, weights: Weights, system: System, electrons: Electrons
) -> ForceTerms:
    """Near the node of any one determinant, which the taper does not see, terms of 1 / distance²
    cancel. In float32, what is left of them can outweigh a million good samples."""
    with jax.enable_x64():
        wide = jax.tree.map(
            lambda x: x.astype(np.float64) if x.dtype.kind == "f" else x,
            (weights, system, electrons),
        )
        return ForceTerms(*(term.astype(electrons.dtype) for term in _warp(ansatz, *wide)))


ESTIMATORS = {"warp": _precise_warp, "zvzb": _zvzb, "antithetic": _antithetic}


def _from_nuclei(
    system: System, points: Electrons
) -> tuple[Float[Array, "atoms 3 n_el walkers"], Float[Array, "atoms 1 n_el walkers"]]:
    offsets = points - system.nuclei[:, :, None, None]
    return offsets, jnp.linalg.norm(offsets, axis=1, keepdims=True)


def _between_nuclei(
    system: System,
) -> tuple[Float[Array, "atoms atoms 3"], Float[Array, "atoms atoms"]]:
    offsets = system.nuclei[:, None] - system.nuclei
    return offsets, jnp.where(np.eye(len(offsets)), jnp.inf, jnp.linalg.norm(offsets, axis=-1))


def _repulsion(system: System) -> Float[Array, "atoms 3 1"]:
    offsets, distances = _between_nuclei(system)
    strengths = system.charges[:, None] * system.charges / distances**3
    return (strengths[:, :, None] * offsets).sum(1)[:, :, None]


class ForceMeans:
    """Accumulates the terms, whose E is only known at the end."""

    def __init__(self) -> None:
        self._terms = ChainMeans()

    def add(self, terms: ForceTerms, energies: PerWalker) -> None:
        direct, response, local = (np.asarray(x, np.float64) for x in (*terms, energies))
        self._terms.add(np.stack(np.broadcast_arrays(direct + local * response, response, local)))

    def chains(self) -> ChainMeans:
        """One value for each chain, with the forces' mean and, to first order, their variance."""
        whole, response, local = self._terms.by_chain
        energy, forces = local.mean(), ChainMeans()
        forces.add(whole - energy * response - (local - energy) * response.mean(-1, keepdims=True))
        return forces
