"""Whether a run hands back its averaged weights or its last ones.

The average is nearly always better. But while the weights travel a curved path, it lies off it.
"""

import math
from collections.abc import Iterable

from wfhub.training.state import State
from wfhub.training.trainer import Stream, Term, Trainer
from wfhub.vmc.paired import Difference

# Batches of samples, over all geometries that share a verdict.
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 16
_CLEAR = 2.5  # standard errors
# Hartree. The average wins a tie, since forces and dipoles see the weights' noise in first order.
_MARGIN = 1e-4


def judged(trainer: Trainer, state: State) -> State:
    """Geometries that share weights get one verdict. Neither set of weights is changed."""
    if not trainer.settings.optimizer.averaging:
        return state
    usable = [k for k, site in enumerate(state.sites) if site.visits and not site.failure]
    together = bool(state.common_parts)
    for members in [usable] if together and usable else [[k] for k in usable]:
        jury = members[:: math.ceil(len(members) / _MOST_ROUNDS)]
        # The last weights are the ones to sample, since training has shown them to be finite.
        terms = [Term(1 / len(jury), k, *state.learned(k)[:2]) for k in jury]
        verdict = is_clearly_higher(trainer.rises(state, Stream.TRIAL, terms), len(jury))
        for k in range(len(state.sites)) if together else members:
            state = state.with_site(k, takes_last=verdict)
    return state


def is_clearly_higher(rises: Iterable[Difference], geometries: int) -> bool:
    """`rises` is the average less the last weights, after each round. A NaN counts as higher."""
    for rounds, rise in enumerate(rises, 1):
        if rounds * geometries >= _FEWEST_ROUNDS and rise.is_clear_of(_MARGIN, _CLEAR):
            return not rise.value <= _MARGIN
        if rounds * geometries >= _MOST_ROUNDS:
            break
    return False
