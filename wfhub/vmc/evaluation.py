"""A fresh estimate: frozen weights, a frozen sampler, and nothing clipped or dropped."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wfhub.ansatz.model import Weights
from wfhub.errors import WfhubError
from wfhub.orbitals.system import System
from wfhub.vmc.forces import ForceMeans
from wfhub.vmc.observables import dipole
from wfhub.vmc.settings import SamplerSettings
from wfhub.vmc.statistics import ChainMeans
from wfhub.vmc.walkers import Kernels, Walkers


def estimate(
    kernels: Kernels,
    weights: Weights,
    system: System,
    walkers: Walkers,
    settings: SamplerSettings,
    samples: int,
    rng: np.random.Generator,
    *,
    observables: bool,
    forces: str | None,
    report: Callable[[int, float], None],
) -> dict[str, Any]:
    """`forces` names an estimator. `report` hears the samples so far and their mean."""
    # Training left the walkers in equilibrium with other weights, and tuned those to them.
    walkers = kernels.burn_in(weights, system, walkers, settings.burn_in, rng)
    energy, spin, moment = ChainMeans(), ChainMeans(), ChainMeans()
    acceptances, force = [], ForceMeans()
    for _ in range(math.ceil(samples / walkers.electrons.shape[-1])):
        electrons, acceptance = kernels.advance(weights, system, walkers, settings.eval_moves, rng)
        walkers = Walkers(electrons, walkers.step_size)
        acceptances.append(acceptance)
        energies = kernels.energy(weights, system, electrons)
        energy.add(np.asarray(energies))
        if not np.isfinite(energy.mean):
            raise WfhubError(
                "A local energy was not finite, so there is no estimate. The weights are saved: "
                "evaluate the run again, or train with a lower optimizer.rate."
            )
        if observables:
            spin.add(kernels.spin_squared(weights, system, electrons))
            moment.add(dipole(system, electrons))
        if forces:
            force.add(kernels.forces[forces](weights, system, electrons), energies)
        report(min(energy.samples, samples), float(energy.mean))

    measured = {"energy": energy}
    measured |= {"spin_squared": spin, "dipole": moment} if observables else {}
    measured |= {"forces": force.chains()} if forces else {}
    result: dict[str, Any] = {}
    for name, chains in measured.items():
        if not np.isfinite(chains.error).all():
            raise WfhubError(f"A sample of the {name} was not finite. Evaluate the run again.")
        result |= {name: chains.mean.tolist(), f"{name}_error": chains.error.tolist()}
    return result | {
        "local_energy_std": float(energy.std),
        "eval_samples": energy.samples,
        "acceptance": float(np.mean(acceptances)),
    }
