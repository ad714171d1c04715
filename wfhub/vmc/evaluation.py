"""A fresh estimate: frozen weights, a frozen sampler, and nothing clipped or dropped."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wfhub.ansatz.model import Weights
from wfhub.errors import WfhubError
from wfhub.orbitals.system import System
from wfhub.vmc.forces import ForceMeans
from wfhub.vmc.observables import dipole
from wfhub.vmc.settings import SamplerSettings
from wfhub.vmc.statistics import ChainMeans, Goal
from wfhub.vmc.walkers import Kernels, Walkers

_SPIN_CHECK_SAMPLES = 8192


def estimate(
    kernels: Kernels,
    weights: Weights,
    system: System,
    walkers: Walkers,
    settings: SamplerSettings,
    goal: Goal,
    rng: np.random.Generator,
    *,
    observables: bool,
    forces: str | None,
    report: Callable[[float, float], None],
) -> dict[str, Any]:
    """`forces` names an estimator. `report` hears the share that is done, and the mean."""
    # Training left the walkers in equilibrium with other weights, and tuned those to them.
    walkers = kernels.burn_in(weights, system, walkers, settings.burn_in, rng)
    energy, spin, moment = ChainMeans(), ChainMeans(), ChainMeans()
    acceptances, force = [], ForceMeans()
    chains = walkers.electrons.shape[-1]
    planned = goal.planned(energy, chains)
    while energy.samples < planned:
        walkers, _, acceptance = kernels.advance(weights, system, walkers, settings.eval_moves, rng)
        electrons = walkers.electrons
        acceptances.append(acceptance)
        energies = kernels.energy(weights, system, electrons).energy
        energy.add(np.asarray(energies))
        if not np.isfinite(energy.mean):
            raise WfhubError(
                "A local energy was not finite, so there is no estimate. The weights are saved: "
                "evaluate the run again, or train with a lower optimizer.rate."
            )
        if observables or spin.samples < _SPIN_CHECK_SAMPLES:
            spin.add(kernels.spin_squared(weights, system, electrons))
        if observables:
            moment.add(dipole(system, electrons))
        if forces:
            force.add(kernels.forces[forces](weights, system, electrons), energies)
        if energy.samples >= planned:
            planned = goal.planned(energy, chains)
        report(min(energy.samples / planned, 1), float(energy.mean))

    measured = {"energy": energy, "spin_squared": spin}
    measured |= {"dipole": moment} if observables else {}
    measured |= {"forces": force.chains()} if forces else {}
    result: dict[str, Any] = {}
    for name, means in measured.items():
        if not np.isfinite(means.error).all():
            raise WfhubError(f"A sample of the {name} was not finite. Evaluate the run again.")
        result |= {name: means.mean.tolist(), f"{name}_error": means.error.tolist()}
    return result | {
        "local_energy_std": float(energy.std),
        "eval_samples": energy.samples,
        "acceptance": float(np.mean(acceptances)),
    }
