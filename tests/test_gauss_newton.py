import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import traverse_util
from helpers import QUICK, TINY, quick_jit, random_weights, scattered, solved, stored

import wfhub
from wfhub.ansatz.model import Ansatz
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.runs.origins import plan
from wfhub.runtime.devices import AXIS
from wfhub.training.optimizers import metric
from wfhub.training.optimizers.responses import energies_and_rows
from wfhub.training.optimizers.signals import as_weights
from wfhub.vmc.energy import energy_of_chunk

SMALL = {"ansatz": TINY, "optimizer": {"name": "gauss-newton", "history": 160}, "walkers": 64}


def test_rows_are_the_derivatives_of_the_amplitude_and_the_local_energy(float64):
    ansatz, system = Ansatz(AnsatzSettings(**TINY | {"rounds": 1})), solved("LiH", cutoff=0.05)[2]
    weights, electrons = random_weights(ansatz, system), scattered(system, 3)

    def target(weights):
        energies = energy_of_chunk(ansatz, weights, system, electrons)
        return ansatz.log_abs(weights, system, electrons) + 0.3 * energies, energies

    respond = quick_jit(functools.partial(energies_and_rows, ansatz))
    energies, rows = respond(weights, system, electrons, 0.3)
    np.testing.assert_allclose(energies, quick_jit(target)(weights)[1], rtol=1e-9)

    # Forward mode shares nothing with the backward pass that makes the rows.
    along = quick_jit(lambda change: jax.jvp(target, (weights,), (change,))[1][0])
    flat, rng = traverse_util.flatten_dict(weights), np.random.default_rng(0)
    layers = traverse_util.flatten_dict(rows)
    assert layers.keys() == {path[:-1] for path in flat}
    for path, row in layers.items():
        direction, change = rng.normal(size=row.shape[1:]), jax.tree.map(np.zeros_like, flat)
        own = as_weights(direction, (*path, "bias") in flat)
        change |= {(*path, name): x for name, x in own.items()}
        expected = along(traverse_util.unflatten_dict(change))
        np.testing.assert_allclose(np.tensordot(row, direction), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("remembered", [4, 10], ids=["fewer than the walkers", "more"])
def test_the_solve_uses_the_recent_rows_as_its_metric(float64, remembered):
    rng = np.random.default_rng(0)
    new, old, targets = (
        rng.normal(size=(6, 20)),
        rng.normal(size=(remembered, 20)),
        rng.normal(size=6),
    )
    columns = {"first": slice(8), "second": slice(8, None)}
    # The first row is forgotten.
    kept = old * (np.arange(remembered) > 0)[:, None]
    recent = {p: metric.Recent(old[:, c], kept[:, c] @ kept[:, c].T) for p, c in columns.items()}
    solve = jax.vmap(lambda *own: metric.solve_with_history(*own, recent, 0.1), axis_name=AXIS)
    shards = {part: new[:, c].reshape(2, 3, -1) for part, c in columns.items()}
    found, following = jax.tree.map(lambda x: x[0], quick_jit(solve)(shards, targets.reshape(2, 3)))

    inverse = np.linalg.inv(np.eye(20) + kept.T @ kept / (metric._PRIOR * remembered))
    kernel = new @ inverse @ new.T
    kernel += 0.1 * np.median(np.diag(kernel)) * np.eye(6)
    expected = inverse @ new.T @ np.linalg.solve(kernel, targets)
    np.testing.assert_allclose(np.hstack([found["first"], found["second"]]), expected, atol=1e-10)
    latest = np.vstack([old, new])[-remembered:, :8]
    np.testing.assert_allclose(following["first"].rows, latest)
    np.testing.assert_allclose(following["first"].products, latest @ latest.T, atol=1e-10)


def test_a_run_resumes_bit_for_bit_and_keeps_frozen_parts(unoptimised):
    settings = SMALL | {"freeze": "embedding"}
    whole = wfhub.train("He", steps=70, settings=settings, **QUICK)
    start = stored(wfhub.train("He", steps=0, out="cut", settings=settings, **QUICK))
    wfhub.resume("cut", steps=45)
    resumed = wfhub.resume("cut", steps=70)
    assert resumed.energy == whole.energy < whole.result["casscf_energy"] - 0.02
    np.testing.assert_equal(stored(resumed), stored(whole))
    assert stored(whole)["shared/optimizer/jastrow/rows"].any(axis=1).all()
    for name in (name for name in start if name.startswith("shared/weights/")):
        assert np.array_equal(start[name], stored(whole)[name]) == ("/embedding/" in name)


def test_a_recipe_of_mixed_molecules_makes_a_base_that_says_how_to_go_on(unoptimised):
    Path("mixed.toml").write_text(
        'name = "mixed"\nmolecules = ["He", "H2+"]\nsteps = 200\nsharing = "all"\n'
        "[finetuning]\npretrained_rate = 0.03\n"
    )
    run = wfhub.pretrain("mixed.toml", settings=SMALL, eval_samples=20_000)
    for result in run.result["results"]:
        assert result["energy"] == pytest.approx(result["reference"]["energy"], abs=0.003)

    def optimizer(**asked):
        manifest = plan("finetune", run.result["base"], [wfhub.Molecule.load("He")], asked)[0]
        return manifest.settings.optimizer.name, manifest.settings.optimizer.pretrained_rate

    assert optimizer() == ("gauss-newton", 0.03)
    assert optimizer(optimizer={"pretrained_rate": 0.5}) == ("gauss-newton", 0.5)
    assert optimizer(optimizer={"name": "kfac"}) == ("kfac", 0.02)


@pytest.mark.slow
def test_a_group_of_geometries_trains_together():
    Path("grid.toml").write_text('name = "grid"\nmolecules = ["H2:r=1.4:1.6:0.2"]\nsteps = 100')
    settings = SMALL | {"optimizer": {"name": "gauss-newton"}, "scheduler": {"group": 2}}
    first, second = wfhub.pretrain("grid.toml", settings=settings).result["results"]
    assert first["steps"] == second["steps"] == 100
    assert first["energy"] == pytest.approx(first["reference"]["energy"], abs=0.003)
