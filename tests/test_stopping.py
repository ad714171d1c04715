import itertools
import json
import shutil

import numpy as np
import pytest

import wfhub
from wfhub.storage.folder import RESULT, RunFolder
from wfhub.training.loop import _running_energy
from wfhub.training.settings import Settings
from wfhub.training.state import Learned, Record, Site, State
from wfhub.training.stopping import StoppingRule
from wfhub.vmc.paired import Difference


class Measured:
    """A trainer whose weights are their own energies."""

    settings = Settings(auto_stop=True)

    def __init__(self, noise=1e-5):
        self.noise, self.rounds = noise, 0

    def rises(self, state, stream, terms):
        rise = sum(coefficient * (other["E"] - own["E"]) for coefficient, _, own, other in terms)
        for rounds in itertools.count(1):
            self.rounds += 1
            yield Difference(rise, self.noise / rounds**0.5)


def followed(curves, coefficients=(1,), trainer=None, scatter=0.0):
    """Where the rule is met, and what it forecast at step 128."""
    rule, state = StoppingRule(coefficients), State(0, Learned({}, {}, {}), ())
    for step in range(1, 5000):
        learned = [Learned({}, {"E": curve(step)}, {}) for curve in curves]
        sites = [Site(x, None, local_energy_std=scatter) for x in learned]
        state = state._replace(step=step * len(curves), sites=sites)
        state = rule.checked(trainer or Measured(), state)
        assert len(state.milestones) <= 7
        if step == 128:
            forecast = rule.likely_steps(state, 10_000)
        if state.plateau:
            return step, forecast
    return None, forecast


def test_training_stops_where_as_long_again_gains_little():
    def curve(step):
        return 0.08 * step**-0.7

    trainer = Measured()
    stop, forecast = followed([curve], trainer=trainer)
    assert 2e-4 < curve(stop) - curve(2 * stop) < 4e-4
    assert forecast == stop
    assert trainer.rounds < 40


@pytest.mark.parametrize(
    ("curve", "noise", "expected"),
    [
        (lambda step: 0, 1e-5, 256),
        (lambda step: -0.001 * np.log2(step), 1e-5, None),
        (lambda step: 0.001 * np.log2(step), 1e-5, None),
        (lambda step: 0, 0.1, None),
        (lambda step: np.nan, 1e-5, None),
    ],
    ids=["flat", "falling", "rising", "too noisy to tell", "not finite"],
)
def test_only_a_gain_that_is_seen_to_be_small_stops_training(curve, noise, expected):
    assert followed([curve], trainer=Measured(noise))[0] == expected


@pytest.mark.parametrize(("scatter", "expected"), [(0.1, 256), (0.15, 512), (3, 768)])
def test_much_scatter_puts_off_the_stop_but_not_for_ever(scatter, expected):
    assert followed([lambda step: 0], scatter=scatter) == (expected, expected)


def test_a_slow_start_is_not_taken_for_the_end():
    def like_hcn(step):
        return -7.5e-4 * np.log2(np.clip(step, 200, 1536))

    assert followed([like_hcn], scatter=0.19)[0] > 1536


def test_a_reaction_watches_and_shows_its_difference():
    curves = [lambda step: 2 / step, lambda step: 1 / step]
    assert followed(curves, (-1, 2))[0] == 256
    assert followed(curves, (0.5, 0.5))[0] > 2000
    history = [Record(k + 1, k % 2, 0.0, -1.0 - 2 * (k % 2), 0.1, 0.5, False) for k in range(9)]
    state = State(9, None, [Site(None, None)] * 2)
    assert _running_energy(history, (-1, 2), state) == -5
    assert _running_energy(history, (0.5, 0.5), state.with_site(0, failure=1)) == -3


def test_a_run_that_the_released_rule_stopped_stays_stopped(h2_run):
    folder = RunFolder(shutil.copytree(h2_run.path, h2_run.path.cwd() / "run"))
    folder.write_manifest(folder.read_manifest().with_settings({"auto_stop": True, "steps": 2500}))
    folder.write(RESULT, json.dumps(h2_run.result | {"stopped_by": "plateau"}))
    result = wfhub.resume("run", eval_samples=2000).result
    assert (result["steps"], result["stopped_by"]) == (h2_run.result["steps"], "plateau")
