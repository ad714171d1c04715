"""When more training no longer pays. It depends on the history alone, so resuming stays exact.

A batch's energy is too noisy to show a gain of a tenth of a millihartree, but its scatter is not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wfhub.training.state import Record
from wfhub.vmc.distance import above_exact

WORTHWHILE_GAIN = 2e-4  # hartree, from training as long again
# In steps for each geometry.
FEWEST_STEPS, _STEPS_BETWEEN_CHECKS = 256, 32
# Usually, the scatter falls as this power of the steps.
_USUAL_POWER = 0.2


@dataclass(frozen=True)
class StoppingRule:
    """It watches Σ coefficient · energy, over geometries with these numbers of electrons."""

    coefficients: Sequence[float]
    electrons: Sequence[int]

    def is_met(self, history: list[Record]) -> bool:
        step, count = history[-1].step if history else 0, len(self.electrons)
        if step < FEWEST_STEPS * count or step % (_STEPS_BETWEEN_CHECKS * count):
            return False
        gain, fall, variance = 0.0, 0.0, 0.0
        for geometry, coefficient in enumerate(self.coefficients):
            early, late = (_window(history, geometry, end) for end in (step // 2, step))
            if len(early) < 2 or len(late) < 2:
                return False
            before, now = (self._distance(geometry, records) for records in (early, late))
            # The last doubling's ratio is taken to hold for the next.
            gain += coefficient * now * max(1 - now / max(before, 1e-12), 0)
            for sign, records in ((1, early), (-1, late)):
                energies = coefficient * np.array([record.energy for record in records])
                fall += sign * energies.mean()
                variance += energies.var(ddof=1) / len(energies)
        return max(abs(gain), abs(fall) - 3 * math.sqrt(variance)) < WORTHWHILE_GAIN

    def likely_steps(self, history: list[Record], cap: int) -> int:
        """A rough guess, early on, of where it will be met."""
        step = history[-1].step
        distance = sum(
            abs(coefficient) * self._distance(geometry, _window(history, geometry, step))
            for geometry, coefficient in enumerate(self.coefficients)
        )
        excess = distance * (1 - 2**-_USUAL_POWER) / WORTHWHILE_GAIN
        guess = step * excess ** (1 / _USUAL_POWER) if math.isfinite(excess) else cap
        return round(min(max(guess, FEWEST_STEPS * len(self.electrons)), cap))

    def _distance(self, geometry: int, records: list[Record]) -> float:
        return above_exact(typical_scatter(records), self.electrons[geometry])


def recent_scatter(history: list[Record], geometry: int) -> float:
    """NaN if the geometry has not been trained."""
    return typical_scatter(_window(history, geometry, history[-1].step if history else 0))


def typical_scatter(records: list[Record]) -> float:
    return float(np.median([x.local_energy_std for x in records])) if records else math.nan


def _window(history: list[Record], geometry: int, end: int) -> list[Record]:
    """A geometry's records in the last third of the steps up to `end`."""
    own = (x for x in history if x.geometry == geometry and not x.rejected)
    return [x for x in own if 2 * end < 3 * x.step <= 3 * end]
