"""A run's earlier weights, measured against those that it has ended with."""

import math

import numpy as np

from wfhub.training.state import State
from wfhub.training.trainer import Stream, Trainer
from wfhub.vmc.evaluation import Estimate
from wfhub.vmc.extrapolation import Extrapolation, extrapolated
from wfhub.vmc.paired import paired_samples

_FRACTIONS, _LATEST = (1 / 8, 1 / 4, 1 / 2), 0.7  # of the steps
# Of the samples of training and evaluation, for each set of weights. Then the limits on batches.
_SHARE, _FEWEST_ROUNDS, _MOST_ROUNDS = 0.04, 4, 64


def along_training(
    trainer: Trainer, state: State, geometry: int, found: Estimate
) -> Extrapolation | None:
    """None if training was too short to have kept any."""
    kept = {x.step: x for x in state.milestones if x.step <= _LATEST * state.step}
    if not (kept and trainer.settings.extrapolate):
        return None
    steps = sorted(
        {min(kept, key=lambda step: abs(math.log(step / state.step / x))) for x in _FRACTIONS}
    )
    batches = state.sites[geometry].visits + found.eval_samples / trainer.settings.walkers
    rounds = int(np.clip(_SHARE * batches, _FEWEST_ROUNDS, _MOST_ROUNDS))
    others = [trainer.frozen(state, geometry, kept[step].weights(geometry)) for step in steps]
    rng = trainer.rng(Stream.EXTRAPOLATION, geometry, state.step)
    [samples] = paired_samples(trainer.frozen(state, geometry), others, rng, [rounds])
    return extrapolated(*samples, steps)
