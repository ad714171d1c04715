"""The one training loop: when to step, when to save, and when to give up."""

import math
from collections.abc import Callable, Sequence

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
import threadpoolctl

from wfhub.errors import WfhubError
from wfhub.progress import listener, stopwatch
from wfhub.runtime.cluster import anyone
from wfhub.training.averaging import judged
from wfhub.training.interrupts import deferred_interrupts
from wfhub.training.state import Failure, Record, State
from wfhub.training.stopping import StoppingRule
from wfhub.training.trainer import Trainer

MAX_REJECTIONS_IN_A_ROW = 20
_RUNNING_STEPS = 50
_STEPS_TO_JUDGE_PACE = 64


# After each small inverse, BLAS threads would spin on the cores that the walkers need.
@threadpoolctl.threadpool_limits.wrap(limits=1, user_api="blas")
def optimise(
    trainer: Trainer,
    state: State,
    history: list[Record],
    *,
    until: int,
    save: Callable[[State], None],
    observe: Callable[[Record], bool],
    rule: StoppingRule,
    each_step: bool,
    drop_failures: bool,
) -> State:
    """Trains up to step `until`, appending to `history`. However it ends, the state is saved.

    Training ends early by the `rule`, or when `observe` returns True: after that very step with
    `each_step`, and otherwise after its block.
    """
    settings, first = trainer.settings, state.step
    block = 1 if each_step else trainer.block
    clock = stopwatch(history[-1].seconds if history else 0.0)
    saved_at = began = clock()
    allowed = math.inf if settings.minutes is None else 60 * settings.minutes
    listener().stage(f"Training with {settings.optimizer.name}", until - first)
    with deferred_interrupts() as interrupts:
        try:
            state = rule.checked(trainer, state)
            done, interrupted = settings.auto_stop and state.plateau == state.step > 0, False
            while state.step < until and not (done or interrupted):
                count = min(block - state.step % block, until - state.step)
                state, records = trainer.step(state, clock, count)
                history += records
                # At fixed steps, so that it does not matter where a run was stopped.
                if state.step % math.lcm(settings.batches, block) == 0:
                    state = _without_failures(state, drop_failures)
                state = rule.checked(trainer, state)
                if clock() - saved_at >= settings.checkpoint_seconds:
                    save(state)
                    saved_at = clock()
                wishes = [observe(record) for record in records]
                wishes.append(state.plateau == state.step)
                likely = rule.likely_steps(state, until) if settings.auto_stop else until
                if settings.auto_stop and state.step == _STEPS_TO_JUDGE_PACE * len(state.sites):
                    listener().note(_forecast(history, likely, until))
                share = max((state.step - first) / (likely - first), (clock() - began) / allowed)
                running = _running_energy(history, rule.coefficients, state)
                listener().advance(share * (until - first), running)
                # All processes must stop after the same step.
                done, interrupted = anyone(
                    any(wishes) or clock() - began >= allowed, bool(interrupts)
                )
            if not interrupted:
                state = judged(trainer, state)
        finally:
            save(state)
    if interrupted:  # by a signal to another process, or one whose handler raises nothing
        raise KeyboardInterrupt
    return state


def _forecast(history: list[Record], likely: int, cap: int) -> str:
    middle, last = history[len(history) // 2], history[-1]
    pace = (last.seconds - middle.seconds) / (last.step - middle.step) / 60
    return (
        f"Training stops by itself, probably in {pace * likely:.1f} "
        f"minutes and at most in {pace * cap:.1f}. Then comes the evaluation"
    )


def _without_failures(state: State, drop: bool) -> State:
    for geometry, site in enumerate(state.sites):
        if site.failure or site.rejections_in_a_row < MAX_REJECTIONS_IN_A_ROW:
            continue
        if not drop:
            raise WfhubError(
                f"Training stopped at step {state.step}: {MAX_REJECTIONS_IN_A_ROW} updates "
                "in a row were not finite. The run's folder holds the last good state. "
                "Try a lower optimizer.rate or a higher optimizer.damping."
            )
        state = state.with_site(geometry, failure=Failure.TRAINING)
    return state


def _running_energy(
    history: list[Record], coefficients: Sequence[float], state: State
) -> float | None:
    """From each geometry's recent mean. None while one has had no recent step."""
    energies: list[list[float]] = [[] for _ in coefficients]
    for record in history[-max(_RUNNING_STEPS, 2 * len(coefficients)) :]:
        energies[record.geometry] += [record.energy] * (not record.rejected)
    sound = [k for k, site in enumerate(state.sites) if not site.failure]
    terms = [(coefficients[k], energies[k]) for k in sound if coefficients[k]]
    if not all(own for _, own in terms):
        return None
    # Only a mean can lose geometries, and the others then stand in for them.
    return sum(c * sum(own) / len(own) for c, own in terms) * len(coefficients) / len(sound)
