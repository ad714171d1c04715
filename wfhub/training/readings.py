"""What the steps of a block measured. It stays on the devices until the block is read."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from wfhub.ansatz.model import PerWalker
from wfhub.training.state import Record, State


class Reading(NamedTuple):
    """One geometry in one step. It has no `acceptance` if its walkers did not move."""

    step: int
    geometry: int
    energies: PerWalker
    importance: PerWalker
    accepted_update: Bool[Array, ""]
    acceptance: Float[Array, ""] | None


def recorded(
    state: State, block: list[list[Reading]], began: float, ended: float
) -> tuple[State, list[Record]]:
    """Takes a block that is on the host. Its steps are given equal shares of its time."""
    records = []
    times = np.linspace(began, ended, len(block) + 1)[1:]
    for readings, seconds in zip(block, times.tolist(), strict=True):
        all_finite = all(np.isfinite(np.asarray(reading.energies)).all() for reading in readings)
        for step, geometry, energies, importance, accepted_update, acceptance in readings:
            site, values = state.sites[geometry], np.asarray(energies, float)
            with np.errstate(invalid="ignore"):
                mean = float(np.average(values, weights=importance))
                std = float(np.average((values - mean) ** 2, weights=importance) ** 0.5)
            rejected = not accepted_update
            at_fault = rejected and (all_finite or not np.isfinite(mean))
            rate = site.acceptance if acceptance is None else float(acceptance)
            state = state.with_site(
                geometry,
                acceptance=rate,
                local_energy_std=site.local_energy_std if rejected else std,
                rejections_in_a_row=(site.rejections_in_a_row + 1) * at_fault,
            )
            records.append(Record(step, geometry, seconds, mean, std, rate, rejected))
    return state, records
