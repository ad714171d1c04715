"""Every format version stays readable. `formats/README.md` says how a new one is added."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import wfhub
from wfhub.hub import base as base_format
from wfhub.storage import manifest as run_format
from wfhub.storage.folder import RunFolder
from wfhub.storage.run import trained
from wfhub.training.update import make_optimizer
from wfhub.training.user_code import NO_CODE

VERSIONS = sorted(Path(__file__).with_name("formats").glob("v*"))
pytestmark = pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)


def amplitudes(folder, points):
    """The base is given the run's orbitals, since CASSCF might not find the same again."""
    psi = wfhub.load_run(folder / "run").wavefunction
    config, weights = base_format.contents(wfhub.load_base(folder / "base"))
    alone = psi._origin.settings.model_copy(update={"ansatz": config.ansatz, "sharing": "all"})
    bare = wfhub.Wavefunction(dataclasses.replace(psi._origin, settings=alone), weights)
    return {
        name: [[float(x) for x in function(np.array(point))] for point in points]
        for name, function in (("run", psi), ("base", bare))
    }


def test_stored_wavefunctions_keep_their_values(folder):
    expected = json.loads((folder / "amplitudes.json").read_text())
    for name, values in amplitudes(folder, expected["points"]).items():
        np.testing.assert_allclose(values, expected[name], atol=2e-4)
    newest = max(base_format.FORMAT_VERSION, run_format.FORMAT_VERSION)
    assert [path.name for path in VERSIONS] == [f"v{k + 1}" for k in range(newest)]


def test_a_stored_run_opens_whole(folder):
    manifest, _, state, history = trained(RunFolder(folder / "run"))
    result = json.loads((folder / "run" / "result.json").read_text())
    assert wfhub.load_run(folder / "run").energy == result["results"][0]["energy"]
    assert len(history) == state.step == result["steps"]
    learned, settings = state.learned(0), manifest.settings
    optimizer = make_optimizer(NO_CODE.ansatz(settings), settings.optimizer)
    wanted = jax.eval_shape(optimizer.init, learned.weights)
    assert jax.tree.map(np.shape, learned.optimizer) == jax.tree.map(np.shape, wanted)


@pytest.mark.slow
def test_a_stored_run_resumes(folder):
    before = wfhub.load_run(shutil.copytree(folder / "run", "run"))
    after = wfhub.resume("run", steps=before.result["steps"] + 5)
    assert after.energy == pytest.approx(before.energy, abs=6 * before.energy_error)
