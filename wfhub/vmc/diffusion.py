"""Paths in imaginary time, which sample ψ² and never cross its nodes.

The host moves them, so they need no compiled function but the local energy's.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from wfhub.orbitals.system import System
from wfhub.runtime.devices import ELECTRONS
from wfhub.vmc.energy import Local
from wfhub.vmc.walkers import Frozen

Points = Float[np.ndarray, "3 n_el chains"]
_BLOCK_TIME, _LONGEST_STEP, _CORE_STEP = 0.25, 0.02, 0.3
# Times √(electrons / time step), as in Zen et al., Phys. Rev. B 93, 241118 (2016). Their 0.2
# loses a tenth of the correction for one or two electrons.
_CUTOFF = 0.5


class Paths(NamedTuple):
    """Where they have got to, and means over each block of their steps."""

    time_step: float
    electrons: Points
    energies: Float[np.ndarray, "blocks chains"]
    clipped: Float[np.ndarray, "blocks chains"]
    acceptances: Float[np.ndarray, " blocks"]

    @staticmethod
    def starting_at(electrons: Any, time_step: float) -> "Paths":
        none = np.empty((0, electrons.shape[-1]))
        return Paths(time_step, np.asarray(electrons), none, none, np.empty(0))

    @property
    def block_steps(self) -> int:
        return max(round(_BLOCK_TIME / self.time_step), 1)

    @property
    def samples(self) -> int:
        return self.energies.size * self.block_steps


def usual_time_step(system: System) -> float:
    """A step stays well within the tightest core."""
    is_bare = True if system.cores is None else np.asarray(system.cores.radii) == 0
    charge = np.max(np.asarray(system.charges), where=is_bare, initial=1)
    return float(min(_LONGEST_STEP, _CORE_STEP / charge**2))


def local_values_of(psi: Frozen) -> Callable[[Points], Local]:
    def at(points: Points) -> Local:
        electrons = psi.kernels.devices.put(points, ELECTRONS)
        return Local(*jax.device_get(psi.kernels.energy(psi.weights, psi.system, electrons)))

    return at


def extended(
    paths: Paths,
    local_values: Callable[[Points], Local],
    level: float,
    rng_of_block: Callable[[int], np.random.Generator],
) -> Iterator[Paths]:
    """By one block after another. Local energies are clipped about the `level`."""
    tau, points = paths.time_step, paths.electrons
    here, cutoff = local_values(points), _CUTOFF * math.sqrt(points.shape[1] / tau)
    while True:
        rng, energies, acceptance = rng_of_block(len(paths.energies)), [], 0.0
        for _ in range(paths.block_steps):
            points, here, accepted = _moved(points, here, local_values, tau, rng)
            energies.append(here.energy)
            acceptance += accepted / paths.block_steps
        whole = np.array(energies, float)
        paths = Paths(
            tau,
            points,
            np.vstack([paths.energies, whole.mean(0)]),
            np.vstack([paths.clipped, whole.clip(level - cutoff, level + cutoff).mean(0)]),
            np.append(paths.acceptances, acceptance),
        )
        yield paths


def _moved(
    points: Points,
    here: Local,
    local_values: Callable[[Points], Local],
    tau: float,
    rng: np.random.Generator,
) -> tuple[Points, Local, float]:
    """Also the share of the squared distance that was accepted."""
    noise = rng.normal(scale=math.sqrt(tau), size=points.shape)
    proposal = (points + _drift(here, tau) + noise).astype(points.dtype)
    there = local_values(proposal)
    with np.errstate(all="ignore"):
        forth, back = ((x**2).sum((0, 1)) for x in (noise, points - proposal - _drift(there, tau)))
        log_chance = 2 * (there.log_abs - here.log_abs) + (forth - back) / (2 * tau)
        accept = (np.log(rng.random(len(forth))) < log_chance) & (there.sign == here.sign)
    accept &= np.isfinite(np.asarray(there.energy))
    points, here = jax.tree.map(lambda *x: np.where(accept, *x), (proposal, there), (points, here))
    return points, here, float(forth @ accept / forth.sum())


def _drift(values: Local, tau: float) -> Points:
    """Tamed as by Umrigar, Nightingale and Runge (1993), since it diverges at a node."""
    gradient = np.asarray(values.gradient, float)
    return 2 * tau * gradient / (1 + np.sqrt(1 + tau * (gradient**2).sum(0)))
