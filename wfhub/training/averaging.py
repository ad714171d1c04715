"""Whether a run hands back its averaged weights or its last ones.

The average is nearly always better. But while the weights travel a curved path, it lies off it.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from wfhub.ansatz.model import Weights
from wfhub.training.state import State

# Local energies for these weights and this geometry, in this many rounds.
Trial = Callable[[Weights, int, int], Float[np.ndarray, "rounds walkers"]]

_ROUNDS = 4
_CLEAR = 3.0  # standard errors
_WIDER = 1.1


def judged(state: State, trial: Trial) -> State:
    """Geometries that share weights get one verdict. Neither set of weights is changed."""
    usable = [k for k, site in enumerate(state.sites) if site.visits and not site.failure]
    together = bool(state.common_parts)
    for members in [usable] if together and usable else [[k] for k in usable]:
        rounds = max(1, _ROUNDS // len(members))
        average, last = (
            [trial(getattr(state.learned(k), name), k, rounds) for k in members]
            for name in ("average", "weights")
        )
        verdict = is_clearly_worse(average, last)
        for k in range(len(state.sites)) if together else members:
            state = state.with_site(k, takes_last=verdict)
    return state


def is_clearly_worse(
    average: list[Float[np.ndarray, "rounds walkers"]],
    last: list[Float[np.ndarray, "rounds walkers"]],
) -> bool:
    """By the energy or, since so few samples seldom settle that, by its scatter."""
    if not all(np.isfinite(x).all() for x in last):
        return False
    if not all(np.isfinite(x).all() for x in average):
        return True
    rise = _significance([a.mean(0) - b.mean(0) for a, b in zip(average, last, strict=True)])
    ours, theirs = ([np.abs(x - np.median(x)).mean(0) for x in side] for side in (average, last))
    widening = _significance([a - _WIDER * b for a, b in zip(ours, theirs, strict=True)])
    return rise > _CLEAR or (widening > _CLEAR and rise > -_CLEAR)


def _significance(by_chain: list[Float[np.ndarray, " walkers"]]) -> float:
    error = np.sqrt(sum(x.var(ddof=1) / len(x) for x in by_chain))
    return float(sum(x.mean() for x in by_chain) / max(error, np.finfo(float).tiny))
