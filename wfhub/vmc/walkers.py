"""A geometry's Markov chains, moved and measured on all devices."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from wfhub.ansatz.jets import primal
from wfhub.ansatz.model import Ansatz, Electrons, PerWalker, Weights
from wfhub.ansatz.sizes import walker_bytes
from wfhub.orbitals.system import System
from wfhub.runtime.chunks import chunk_size, map_chunks
from wfhub.runtime.devices import (
    AXIS,
    ELECTRONS,
    EVERYWHERE,
    PER_WALKER,
    Devices,
    mean_over_devices,
)
from wfhub.vmc import sampler
from wfhub.vmc.energy import Local, local_values
from wfhub.vmc.forces import ESTIMATORS, force_terms
from wfhub.vmc.guide import UNMEASURED, Density, guided, typical_nearness
from wfhub.vmc.observables import spin_squared
from wfhub.vmc.settings import Proposal, SamplerSettings

_MOVES_PER_ADAPTATION = 20


class Walkers(NamedTuple):
    electrons: Electrons
    step_size: Float[Array, ""] | float
    typical_nearness: Float[Array, ""] | float = UNMEASURED

    def placed(self, devices: Devices) -> "Walkers":
        singles = [np.float32(x) if isinstance(x, float) else x for x in self[1:]]
        return Walkers(devices.put(self.electrons, ELECTRONS), *devices.put(singles))


class Draw(NamedTuple):
    """Walkers that have moved, and adapted for their next moves."""

    walkers: Walkers
    importance: PerWalker
    acceptance: Float[Array, ""]


class Values(NamedTuple):
    """ψ at some walkers, and the importance that they have if they were guided by it."""

    sign: PerWalker
    log_abs: PerWalker
    importance: PerWalker


@dataclass(frozen=True)
class Kernels:
    """Compiled functions. Weights and geometry are arguments, so only new shapes recompile."""

    ansatz: Ansatz
    devices: Devices
    sample: Any
    values: Any
    energy: Any
    spin_squared: Any
    penalised: Any
    gradient: Any
    forces: dict[str, Any]

    def advance(
        self,
        weights: Weights,
        system: System,
        walkers: Walkers,
        moves: int,
        rng: np.random.Generator,
        guide: float = 0.0,
    ) -> Draw:
        """Nothing is adapted, so that the chains keep to one density."""
        draw: Draw = self.sample(weights, system, walkers, *move_arguments(moves, guide, rng))
        return draw._replace(walkers=walkers._replace(electrons=draw.walkers.electrons))

    def burn_in(
        self,
        weights: Weights,
        system: System,
        walkers: Walkers,
        moves: int,
        rng: np.random.Generator,
        guide: float = 0.0,
    ) -> Walkers:
        for done in range(0, moves, _MOVES_PER_ADAPTATION):
            arguments = move_arguments(min(_MOVES_PER_ADAPTATION, moves - done), guide, rng)
            walkers = self.sample(weights, system, walkers, *arguments).walkers
        # On a CPU, exchanges of unrelated calls that are under way together can deadlock.
        return jax.block_until_ready(walkers)


class Frozen(NamedTuple):
    """One geometry's ψ, ready to be measured. Its walkers may still belong to other weights."""

    kernels: Kernels
    weights: Weights
    system: System
    walkers: Walkers
    settings: SamplerSettings

    def burnt_in(self, rng: np.random.Generator) -> Walkers:
        kernels, weights, system, walkers, how = self
        return kernels.burn_in(weights, system, walkers, how.burn_in, rng)

    def draws(
        self, rng: np.random.Generator, burn_in: int = 0, moves: int = 0, guide: float = 0.0
    ) -> Iterator[Draw]:
        """Endless batches, by default with the moves of an evaluation."""
        kernels, weights, system, walkers, how = self
        walkers = kernels.burn_in(weights, system, walkers, burn_in or how.burn_in, rng, guide)
        while True:
            draw = kernels.advance(weights, system, walkers, moves or how.eval_moves, rng, guide)
            walkers = draw.walkers
            yield draw


def move_arguments(
    moves: int, guide: float, rng: np.random.Generator
) -> tuple[np.int32, np.float32, UInt32[np.ndarray, "2"]]:
    return np.int32(moves), np.float32(guide), rng.integers(2**32, size=2, dtype=np.uint32)


@functools.cache
def kernels(ansatz: Ansatz, devices: Devices, proposal: Proposal) -> Kernels:
    def plain_chunk(system: System) -> int:
        peak = walker_bytes(ansatz.settings, system)
        return chunk_size(peak // (3 * system.n_electrons), 64)

    def sample(
        weights: Weights,
        system: System,
        walkers: Walkers,
        moves: Array,
        guide: Array,
        entropy: UInt32[Array, "2"],
    ) -> Draw:
        key = jax.random.wrap_key_data(entropy, impl="threefry2x32")
        key = jax.random.fold_in(key, jax.lax.axis_index(AXIS))
        electrons, step_size, typical = map(jnp.asarray, walkers)

        def density(points: Electrons) -> Density:
            return guided(ansatz.expansion(weights, system, points), guide, typical)

        def advance(chunk: Electrons, index: Array) -> tuple[Electrons, Density, PerWalker]:
            own_key = jax.random.fold_in(key, index)
            return sampler.advance(density, system, chunk, step_size, moves, own_key, proposal)

        electrons, reached, accepted = map_chunks(advance, electrons, plain_chunk(system))
        acceptance = jax.lax.pmean(accepted.mean(), AXIS)
        step_size = sampler.adapted(step_size, acceptance, proposal)
        typical = jnp.where(guide > 0, typical_nearness(reached), typical)
        return Draw(Walkers(electrons, step_size, typical), reached.importance, acceptance)

    def values(weights: Weights, system: System, walkers: Walkers, guide: Array) -> Values:
        def of_chunk(chunk: Electrons, _: Array) -> Values:
            expansion = ansatz.expansion(weights, system, chunk)
            density = guided(expansion, guide, jnp.asarray(walkers.typical_nearness))
            sign, log_abs = expansion.evaluate()
            return Values(sign, primal(log_abs), density.importance)

        return map_chunks(of_chunk, walkers.electrons, plain_chunk(system))

    def energy(weights: Weights, system: System, electrons: Electrons) -> Local:
        return local_values(ansatz, weights, system, electrons)

    def spin(weights: Weights, system: System, electrons: Electrons) -> PerWalker:
        psi = functools.partial(ansatz.amplitude, weights, system)
        return map_chunks(
            lambda chunk, _: spin_squared(psi, system.n_up, chunk), electrons, plain_chunk(system)
        )

    def penalised(
        weights: Weights, system: System, electrons: Electrons, energies: PerWalker
    ) -> PerWalker:
        assert system.spin_penalty is not None
        return energies + system.spin_penalty * spin(weights, system, electrons)

    def gradient(
        weights: Weights, system: System, electrons: Electrons, factors: PerWalker
    ) -> Weights:
        own = jax.grad(lambda x: (factors * ansatz.log_abs(x, system, electrons)).mean())(weights)
        return dict(mean_over_devices(own))

    inputs = (EVERYWHERE, EVERYWHERE, ELECTRONS)
    walkers = Walkers._make((ELECTRONS, EVERYWHERE, EVERYWHERE))
    draw = Draw._make((walkers, PER_WALKER, EVERYWHERE))
    return Kernels(
        ansatz,
        devices,
        devices.spread(sample, (EVERYWHERE, EVERYWHERE, walkers, *[EVERYWHERE] * 3), draw),
        devices.spread(values, (EVERYWHERE, EVERYWHERE, walkers, EVERYWHERE), PER_WALKER),
        devices.spread(energy, inputs, Local._make((*[PER_WALKER] * 3, ELECTRONS))),
        devices.spread(spin, inputs, PER_WALKER),
        devices.spread(penalised, (*inputs, PER_WALKER), PER_WALKER),
        devices.spread(gradient, (*inputs, PER_WALKER), EVERYWHERE),
        {
            name: devices.spread(functools.partial(force_terms, name, ansatz), inputs, ELECTRONS)
            for name in ESTIMATORS
        },
    )
