"""A step is three calls: sample, measure, update. None keeps a state, so each works alone.

With a group of geometries, arguments and results are stacked.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int

from wfhub.ansatz.model import Electrons, PerWalker, Weights
from wfhub.orbitals.system import System
from wfhub.runtime.devices import ELECTRONS, EVERYWHERE, PER_WALKER, Devices
from wfhub.training.optimizers.needs import Implicit, Positions
from wfhub.training.optimizers.optimizer import Optimizer
from wfhub.training.state import Learned
from wfhub.training.update import Outcome, update_kernel
from wfhub.vmc.settings import SamplerSettings
from wfhub.vmc.walkers import Draw, Kernels, Walkers, move_arguments


class Measured(NamedTuple):
    energies: PerWalker
    losses: PerWalker  # the energies, with any penalty on the spin
    evidence: Any


@dataclass(frozen=True)
class Step:
    kernels: Kernels
    optimizer: Optimizer
    sampler: SamplerSettings

    def sample(
        self, weights: Weights, system: System, walkers: Walkers, rng: np.random.Generator
    ) -> Draw:
        how, devices = self.sampler, self.kernels.devices
        moves = [move_arguments(how.moves, how.guide, rng) for _ in range(devices.group)]
        return Draw(*self.kernels.sample(weights, system, walkers, *devices.stack(moves)))

    def batch(self, electrons: Electrons, turn: int, batches: int) -> tuple[Electrons, PerWalker]:
        """Every `batches`-th walker, so that each device keeps its own, and their importance."""
        devices = self.kernels.devices
        alike = devices.put(np.ones(electrons.shape[-1] // batches, np.float32), PER_WALKER)
        index, importance = devices.stack([(np.int32(turn), alike)] * devices.group)
        return batch_kernel(devices, batches)(electrons, index), importance

    def measure(self, weights: Weights, at: Positions, implicit: Implicit) -> Measured:
        kernel, arguments = self.optimizer.need.call(self.kernels, weights, at, implicit)
        energies, evidence = self.optimizer.need.read(kernel(*arguments), at)
        if at.system.spin_penalty is None:
            return Measured(energies, energies, evidence)
        return Measured(energies, self.kernels.penalised(weights, *at, energies), evidence)

    def update(
        self, old: Learned, measured: Measured, importance: PerWalker, *rates_and_blends: Any
    ) -> Outcome:
        kernel = update_kernel(self.optimizer, self.kernels.devices)
        given = old, measured.evidence, measured.losses, importance
        return Outcome(*kernel(*given, *rates_and_blends))


@cache
def batch_kernel(devices: Devices, batches: int) -> Any:
    def batch(electrons: Electrons, index: Int[Array, ""]) -> Electrons:
        return electrons.reshape(*electrons.shape[:2], -1, batches)[..., index]

    return devices.spread(batch, (ELECTRONS, EVERYWHERE), ELECTRONS)
