"""A fresh estimate: frozen weights, a frozen sampler, and nothing clipped or dropped."""

import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from wfhub.errors import WfhubError
from wfhub.schema import Data
from wfhub.vmc.extrapolation import Extrapolation
from wfhub.vmc.forces import ForceMeans
from wfhub.vmc.observables import dipole, quadrupole
from wfhub.vmc.statistics import ChainMeans, Goal
from wfhub.vmc.walkers import Frozen

_SPIN_CHECK_SAMPLES = 8192
Energy = Annotated[float, BeforeValidator(lambda x: math.nan if x is None else x)]


class Estimate(Data):
    """Each `_error` is one standard error. If it failed, `error` says why and the energy is NaN."""

    energy: Energy
    energy_error: Energy
    spin_squared: float | None = None
    spin_squared_error: float = 0.0
    dipole: list[float] | None = None
    dipole_error: list[float] | None = None
    quadrupole: list[list[float]] | None = None
    quadrupole_error: list[list[float]] | None = None
    forces: list[list[float]] = Field(default_factory=list)
    forces_error: list[list[float]] = Field(default_factory=list)
    local_energy_std: float = math.nan
    eval_samples: int = 0
    acceptance: float = math.nan
    extrapolation: Extrapolation | None = None
    error: str | None = None


def estimate(
    psi: Frozen,
    goal: Goal,
    rng: np.random.Generator,
    *,
    observables: bool = False,
    forces: str | None = None,
    report: Callable[[float, float], None] = lambda *_: None,
) -> Estimate:
    """`forces` names an estimator. `report` hears the share that is done, and the mean."""
    (kernels, weights, system, walkers, _), draws = psi, psi.draws(rng)
    energy, spin = ChainMeans(), ChainMeans()
    moments = {x: ChainMeans() for x in (dipole, quadrupole) if observables}
    acceptances, force = [], ForceMeans()
    chains = walkers.electrons.shape[-1]
    planned = goal.planned(energy, chains)
    while energy.samples < planned:
        walkers, _, acceptance = next(draws)
        electrons = walkers.electrons
        energies = kernels.energy(weights, system, electrons).energy
        energy.add(np.asarray(energies))
        acceptances.append(float(acceptance))
        if not np.isfinite(energy.mean):
            raise WfhubError(
                "A local energy was not finite, so there is no estimate. The weights are saved: "
                "evaluate the run again, or train with a lower optimizer.rate."
            )
        if observables or spin.samples < _SPIN_CHECK_SAMPLES:
            spin.add(kernels.spin_squared(weights, system, electrons))
        for moment, means in moments.items():
            means.add(moment(system, electrons))
        if forces:
            force.add(kernels.forces[forces](weights, system, electrons), energies)
        if energy.samples >= planned:
            planned = goal.planned(energy, chains)
        report(min(energy.samples / planned, 1), float(energy.mean))

    measured = {"energy": energy, "spin_squared": spin}
    measured |= {moment.__name__: means for moment, means in moments.items()}
    measured |= {"forces": force.chains()} if forces else {}
    result: dict[str, Any] = {}
    for name, means in measured.items():
        if not np.isfinite(means.error).all():
            raise WfhubError(f"A sample of the {name} was not finite. Evaluate the run again.")
        result |= {name: means.mean.tolist(), f"{name}_error": means.error.tolist()}
    return Estimate(
        **result,
        local_energy_std=float(energy.std),
        eval_samples=energy.samples,
        acceptance=float(np.mean(acceptances)),
    )
