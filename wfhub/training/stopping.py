"""When more training no longer pays, by what the last doubling of the steps has gained.

The clock plays no part, and the samples are seeded by the step, so resuming stays exact.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from wfhub.training.state import Milestone, State
from wfhub.training.trainer import Stream, Term, Trainer
from wfhub.vmc.paired import Difference

# In hartree, since half the steps. The next doubling usually gains a share of that.
SMALL_GAIN, _USUAL_SHARE = 5e-4, 0.6
# In steps for each geometry. Gauss-Newton has no history to store at multiples of the first.
_FIRST_MILESTONE, _FEWEST_STEPS = 32, 256
# From a good base, a ψ with much scatter gains little at first and more later. Per hartree².
_STEPS_PER_VARIANCE, _LONGEST_WAIT = 20_000, 768
# An extrapolation needs weights from this many times fewer steps.
_LOOKING_BACK = 8
# The batches of samples for one measurement.
_FEWEST_ROUNDS, _MOST_ROUNDS_PER_STEP = 4, 1 / 8
_CLEAR = 2.5  # standard errors


@dataclass(frozen=True)
class StoppingRule:
    """It watches Σ coefficient · energy over the geometries."""

    coefficients: Sequence[float]

    def checked(self, trainer: Trainer, state: State) -> State:
        """At a milestone, the state with its weights noted, any measured gain and the verdict."""
        step, settings = state.step, trainer.settings
        is_due = step == next(x for x in self._milestones() if x >= step)
        is_wanted = settings.auto_stop or settings.extrapolate
        if not (is_due and is_wanted) or step in (x.step for x in state.milestones):
            return state
        half = next((x for x in state.milestones if 2 * x.step == step), None)
        gain = Difference(math.nan, math.nan)
        if half and settings.auto_stop:
            gain = self._gain(trainer, state, half)
        specific = tuple(site.specific.average for site in state.sites)
        new = Milestone(step, state.shared.average, specific, gain.value)
        kept = (x for x in state.milestones if _LOOKING_BACK * x.step >= step)
        state = state._replace(milestones=(*kept, new))
        is_met = step >= self._fewest_steps(state) and abs(gain.value) + gain.error < SMALL_GAIN
        return state._replace(plateau=step) if is_met else state

    def likely_steps(self, state: State, cap: int) -> int:
        """Where it will be met, if each doubling gains the usual share of the one before."""
        guesses = [
            x.step * max(abs(x.gain) / SMALL_GAIN, 1) ** (-1 / math.log2(_USUAL_SHARE))
            for x in state.milestones[-2:]
            if math.isfinite(x.gain)
        ]
        fewest = max(self._fewest_steps(state), state.step + 1)
        guess = max(min(guesses, default=cap), fewest)
        return min(next(x for x in self._milestones() if x >= min(guess, cap)), cap)

    def _fewest_steps(self, state: State) -> float:
        waits = [_STEPS_PER_VARIANCE * x.local_energy_std**2 for x in state.sites if not x.failure]
        return min(max([_FEWEST_STEPS, *waits]), _LONGEST_WAIT) * len(self.coefficients)

    def _milestones(self) -> Iterator[int]:
        """1, 2, 3, 4, 6, 8, 12, ... times the first, so that half of each is another."""
        first = _FIRST_MILESTONE * len(self.coefficients)
        yield first
        for doublings in itertools.count():
            yield from (2 * first << doublings, 3 * first << doublings)

    def _gain(self, trainer: Trainer, state: State, half: Milestone) -> Difference:
        """Only a gain that is near the limit takes many samples."""
        terms = [
            Term(coefficient, k, state.learned(k).average, half.weights(k))
            for k, coefficient in enumerate(self.coefficients)
            if not state.sites[k].failure
        ]
        most = _MOST_ROUNDS_PER_STEP * state.step / len(self.coefficients)
        for rounds, gain in enumerate(trainer.rises(state, Stream.GAIN, terms), 1):
            is_clear = Difference(abs(gain.value), gain.error).is_clear_of(SMALL_GAIN, _CLEAR)
            if rounds >= _FEWEST_ROUNDS and (is_clear or rounds >= most):
                break
        return gain
