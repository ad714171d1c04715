"""The one training loop: when to step, when to save, and when to give up."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
import threadpoolctl

from wfhub.errors import WfhubError
from wfhub.progress import listener
from wfhub.training.interrupts import deferred_interrupts
from wfhub.training.state import Record, State
from wfhub.training.trainer import Trainer

MAX_REJECTIONS_IN_A_ROW = 20
_RUNNING_STEPS = 50


# After each small inverse, BLAS threads would spin on the cores that the walkers need.
@threadpoolctl.threadpool_limits.wrap(limits=1, user_api="blas")
def optimise(
    trainer: Trainer,
    state: State,
    history: list[Record],
    clock: Callable[[], float],
    save: Callable[[State], None],
) -> State:
    """Trains to the budget, appending to `history`. However it ends, the last state is saved."""
    settings, geometries = trainer.settings, len(state.sites)
    first, began = state.step, clock()
    allowed = math.inf if settings.minutes is None else 60 * settings.minutes
    listener().stage(f"Training with {settings.optimizer.name}", settings.steps - first)
    saved_at, rejections = began, [0] * geometries
    with deferred_interrupts() as interrupts:
        try:
            while state.step < settings.steps and clock() - began < allowed and not interrupts:
                following, record = trainer.step(state, clock)
                # In this order, an interrupt cannot leave the state ahead of its history.
                history.append(record)
                state = following

                rejections[record.geometry] = (rejections[record.geometry] + 1) * record.rejected
                if rejections[record.geometry] == MAX_REJECTIONS_IN_A_ROW:
                    raise WfhubError(
                        f"Training stopped at step {state.step}: {MAX_REJECTIONS_IN_A_ROW} updates "
                        "in a row were not finite. The run's folder holds the last good state. "
                        "Try a lower optimizer.rate or a higher optimizer.damping."
                    )
                if clock() - saved_at >= settings.checkpoint_seconds:
                    save(state)
                    saved_at = clock()
                by_time = (clock() - began) / allowed * (settings.steps - first)
                listener().advance(
                    max(state.step - first, by_time), _running_energy(history, geometries)
                )
        finally:
            save(state)
    return state


def _running_energy(history: list[Record], geometries: int) -> float | None:
    """The recent mean, over whole rounds so that every geometry counts alike."""
    window = math.ceil(_RUNNING_STEPS / geometries) * geometries
    energies = [record.energy for record in history[-window:] if not record.rejected]
    return float(np.mean(energies)) if energies else None
