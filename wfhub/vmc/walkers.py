"""A geometry's Markov chains, moved and measured on all devices."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, UInt32

from wfhub.ansatz.model import Ansatz, Electrons, PerWalker, Weights
from wfhub.orbitals.system import System
from wfhub.runtime.chunks import chunk_size, jet_bytes, map_chunks
from wfhub.runtime.devices import AXIS, ELECTRONS, EVERYWHERE, PER_WALKER, Devices
from wfhub.vmc import sampler
from wfhub.vmc.energy import local_energy
from wfhub.vmc.forces import ESTIMATORS, force_terms
from wfhub.vmc.observables import spin_squared
from wfhub.vmc.settings import Proposal

_MOVES_PER_ADAPTATION = 20


class Walkers(NamedTuple):
    electrons: Electrons
    step_size: float


@dataclass(frozen=True)
class Kernels:
    """Compiled functions. Weights and geometry are arguments, so only new shapes recompile."""

    sample: Any
    energy: Any
    spin_squared: Any
    forces: dict[str, Any]
    proposal: Proposal

    def advance(
        self,
        weights: Weights,
        system: System,
        walkers: Walkers,
        moves: int,
        rng: np.random.Generator,
    ) -> tuple[Electrons, float]:
        """New positions, and the acceptance rate."""
        electrons, accepted = self.sample(*sample_arguments(weights, system, walkers, moves, rng))
        return electrons, float(np.mean(np.asarray(accepted)))

    def burn_in(
        self,
        weights: Weights,
        system: System,
        walkers: Walkers,
        moves: int,
        rng: np.random.Generator,
    ) -> Walkers:
        for done in range(0, moves, _MOVES_PER_ADAPTATION):
            count = min(_MOVES_PER_ADAPTATION, moves - done)
            electrons, acceptance = self.advance(weights, system, walkers, count, rng)
            walkers = Walkers(
                electrons, sampler.adapted(walkers.step_size, acceptance, self.proposal)
            )
        return walkers


def sample_arguments(
    weights: Weights, system: System, walkers: Walkers, moves: int, rng: np.random.Generator
) -> tuple[Any, ...]:
    entropy = rng.integers(2**32, size=2, dtype=np.uint32)
    step_size = np.float32(walkers.step_size)
    return weights, system, walkers.electrons, step_size, np.int32(moves), entropy


@functools.cache
def kernels(ansatz: Ansatz, devices: Devices, proposal: Proposal) -> Kernels:
    def plain_chunk(system: System) -> int:
        peak = jet_bytes(ansatz.settings, system.n_electrons, len(system.nuclei))
        return chunk_size(peak // (3 * system.n_electrons), 64)

    def sample(
        weights: Weights,
        system: System,
        electrons: Electrons,
        step_size: Array,
        moves: Array,
        entropy: UInt32[Array, "2"],
    ) -> tuple[Electrons, PerWalker]:
        key = jax.random.wrap_key_data(entropy, impl="threefry2x32")
        key = jax.random.fold_in(key, jax.lax.axis_index(AXIS))
        log_abs = functools.partial(ansatz.log_abs, weights, system)

        def advance(chunk: Electrons, index: Array) -> tuple[Electrons, PerWalker]:
            own_key = jax.random.fold_in(key, index)
            return sampler.advance(log_abs, system, chunk, step_size, moves, own_key, proposal)

        return map_chunks(advance, electrons, plain_chunk(system))

    def energy(weights: Weights, system: System, electrons: Electrons) -> PerWalker:
        return local_energy(ansatz, weights, system, electrons)

    def spin(weights: Weights, system: System, electrons: Electrons) -> PerWalker:
        psi = functools.partial(ansatz.amplitude, weights, system)
        return map_chunks(
            lambda chunk, _: spin_squared(psi, system.n_up, chunk), electrons, plain_chunk(system)
        )

    inputs = (EVERYWHERE, EVERYWHERE, ELECTRONS)
    return Kernels(
        devices.spread(sample, inputs + (EVERYWHERE,) * 3, (ELECTRONS, PER_WALKER)),
        devices.spread(energy, inputs, PER_WALKER),
        devices.spread(spin, inputs, PER_WALKER),
        {
            name: devices.spread(functools.partial(force_terms, name, ansatz), inputs, ELECTRONS)
            for name in ESTIMATORS
        },
        proposal,
    )
