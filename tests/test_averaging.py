import itertools
import shutil

import jax
import numpy as np
import pytest

import wfhub
from wfhub.storage.folder import RunFolder
from wfhub.training.averaging import is_clearly_higher
from wfhub.vmc.paired import Difference


@pytest.mark.parametrize(
    ("rise", "expected"), [(0, False), (-1, False), (0.2, False), (1, True), (np.nan, True)]
)
def test_the_verdict(rise, expected):
    rises = (Difference(rise / 1000, 0.001 * rounds**-0.5) for rounds in itertools.count(1))
    assert is_clearly_higher(rises, 1) == expected


@pytest.mark.parametrize("steps_left", [1, 0])
def test_a_run_hands_back_its_last_weights_when_the_average_is_spoilt(h2_run, steps_left):
    folder = RunFolder(shutil.copytree(h2_run.path, h2_run.path.cwd() / "run"))
    state, history = folder.read_state()
    assert not state.sites[0].takes_last
    spoilt = state.shared._replace(average=jax.tree.map(lambda x: 0.5 * x, state.shared.average))
    folder.write_state(state._replace(shared=spoilt), history)

    run = wfhub.resume("run", steps=state.step + steps_left, eval_samples=20_000)
    assert run.energy == pytest.approx(h2_run.energy, abs=0.002)
    assert run.result["local_energy_std"] < 1.5 * h2_run.result["local_energy_std"]
    state = folder.read_state()[0]
    np.testing.assert_equal(run.wavefunction._weights, state.learned(0).weights)
    np.testing.assert_equal(state.best_shared, state.shared.weights)
