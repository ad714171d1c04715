import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import traverse_util
from helpers import (
    QUICK,
    TINY,
    planned,
    quick_jit,
    random_weights,
    scattered,
    solved,
    stored,
    with_patterns,
)

import wfhub
from wfhub.ansatz.model import Ansatz
from wfhub.ansatz.paths import from_layers
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.runtime.devices import AXIS
from wfhub.storage import checkpoint
from wfhub.storage.folder import RunFolder
from wfhub.training.optimizers import metric
from wfhub.training.optimizers.responses import energies_and_rows
from wfhub.training.trainer import Trainer
from wfhub.vmc.energy import energy_of_chunk

SMALL = {"ansatz": TINY, "optimizer": {"name": "gauss-newton", "history": 160}, "walkers": 64}


def test_rows_are_the_derivatives_of_the_amplitude_and_the_local_energy(float64):
    ansatz = Ansatz(AnsatzSettings(**TINY | {"rounds": 1, "predicts_excitations": True}))
    system = with_patterns("BeH", virtuals=2)
    weights, electrons = random_weights(ansatz, system), scattered(system, 3)

    def target(weights):
        energies = energy_of_chunk(ansatz, weights, system, electrons)
        log_abs = ansatz.log_abs(weights, system, electrons)
        # (1 + τ (H - E)) ψ, over the ψ before the change.
        ratio = jnp.exp(log_abs - jax.lax.stop_gradient(log_abs))
        return ratio * (1 + 0.3 * (energies + 8)), energies

    respond = quick_jit(functools.partial(energies_and_rows, ansatz))
    energies, rows = respond(weights, system, electrons, 0.3, -8.0)
    np.testing.assert_allclose(energies, quick_jit(target)(weights)[1], rtol=1e-9)
    np.testing.assert_allclose(rows.norm, 1 + 0.3 * (energies + 8))

    # Forward mode shares nothing with the backward pass that makes the rows.
    along = quick_jit(lambda change: jax.jvp(target, (weights,), (change,))[1][0])
    flat, rng = traverse_util.flatten_dict(weights), np.random.default_rng(0)
    layers = traverse_util.flatten_dict(rows.layers)
    assert layers.keys() == {path[:-1] for path in flat}
    for path, row in layers.items():
        direction = rng.normal(size=row.shape[1:])
        own = traverse_util.flatten_dict(from_layers({path: direction}, weights))
        expected = along(traverse_util.unflatten_dict(jax.tree.map(np.zeros_like, flat) | own))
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
    leading = {"first": np.array([0, 3, 4, 7]), "second": np.arange(12)}
    old[:, [1, 2, 5, 6]] = 0
    # The first row is forgotten.
    kept = old * (np.arange(remembered) > 0)[:, None]
    recent = {
        p: metric.Recent(old[:, c][:, leading[p]], kept[:, c] @ kept[:, c].T)
        for p, c in columns.items()
    }
    solve = jax.vmap(
        lambda own, wanted: metric.solve_beside_recent(own, leading, wanted, recent, 0.1),
        axis_name=AXIS,
    )
    shards = {part: new[:, c].reshape(2, 3, -1) for part, c in columns.items()}
    found, following = jax.tree.map(lambda x: x[0], quick_jit(solve)(shards, targets.reshape(2, 3)))

    inverse = np.linalg.inv(np.eye(20) + kept.T @ kept / (metric._PRIOR * remembered))
    kernel = new @ inverse @ new.T
    kernel += 0.1 * np.median(np.diag(kernel)) * np.eye(6)
    expected = inverse @ new.T @ np.linalg.solve(kernel, targets)
    np.testing.assert_allclose(np.hstack([found["first"], found["second"]]), expected, atol=1e-10)
    latest = np.vstack([old, new])[-remembered:, leading["first"]]
    np.testing.assert_allclose(following["first"].rows, latest)
    np.testing.assert_allclose(following["first"].products, latest @ latest.T, atol=1e-10)


def test_a_run_resumes_bit_for_bit_and_keeps_frozen_parts(unoptimised):
    settings = SMALL | {"freeze": "embedding"}
    whole = wfhub.train("He", steps=70, settings=settings, **QUICK)
    start = stored(wfhub.train("He", steps=0, out="cut", settings=settings, **QUICK))
    wfhub.resume("cut", steps=45)
    wfhub.resume("cut", steps=64)
    resumed = wfhub.resume("cut", steps=70)
    assert resumed.energy == whole.energy < whole.result["casscf_energy"] - 0.02
    np.testing.assert_equal(stored(resumed), stored(whole))
    assert stored(whole)["shared/optimizer/jastrow/rows"].any(axis=1).all()
    for name in (name for name in start if name.startswith("shared/weights/")):
        assert np.array_equal(start[name], stored(whole)[name]) == ("/embedding/" in name)


def test_a_checkpoint_holds_no_history_that_the_next_step_would_forget(unoptimised, monkeypatch):
    monkeypatch.setattr(checkpoint, "_LARGE", 100)
    run = wfhub.train("He", steps=63, settings=SMALL, **QUICK)
    before = RunFolder(run.path).read_state()[0].shared.optimizer["jastrow"]["rows"]
    assert stored(run)["shared/optimizer/jastrow/rows"].size == before.size > 0
    wfhub.resume(run, steps=64)
    after = RunFolder(run.path).read_state()[0].shared.optimizer["jastrow"]["rows"]
    assert stored(run)["shared/optimizer/jastrow/rows"].size == 0
    np.testing.assert_array_equal(after, np.zeros_like(before), strict=True)


def test_guided_walkers_reach_the_nodes_and_give_the_same_means(unoptimised):
    manifest = planned(
        "train", None, [wfhub.Molecule.load("H2", spin=2)], SMALL | {"walkers": 2048}
    )
    trainer = Trainer(manifest.settings, [solved("H2", spin=2)[2]], ())
    state = trainer.placed(trainer.start(lambda fresh: fresh))
    given, rng = (state.best(0), trainer.systems[0]), np.random.default_rng(0)

    def drawn(guide):
        walkers = trainer.kernels.burn_in(*given, state.sites[0].walkers, 300, rng, guide)
        walkers, importance, _ = trainer.kernels.advance(*given, walkers, 10, rng, guide)
        # The node is about where both electrons are equally far along the bond.
        gaps = np.abs(np.diff(np.asarray(walkers.electrons)[0], axis=0)[0])
        return gaps, np.asarray(importance)

    (plain, ones), (guided, importance) = drawn(0), drawn(2)
    assert (ones == 1).all()
    assert (guided < 0.3).mean() > 5 * (plain < 0.3).mean() > 0
    error = 1.7 * float(plain.std()) / len(plain) ** 0.5
    assert np.average(guided, weights=importance) == pytest.approx(plain.mean(), abs=4 * error)
    assert guided.mean() != pytest.approx(plain.mean(), abs=4 * error)


def test_a_recipe_of_mixed_molecules_makes_a_base_that_says_how_to_go_on(unoptimised):
    Path("mixed.toml").write_text(
        'name = "mixed"\nmolecules = ["He", "H2+"]\nsteps = 200\nsharing = "all"\n'
        "[finetuning]\npretrained_rate = 0.03\n"
    )
    run = wfhub.pretrain("mixed.toml", settings=SMALL, eval_samples=20_000)
    for result in run.result["results"]:
        assert result["energy"] == pytest.approx(result["reference"]["energy"], abs=0.003)

    def optimizer(**asked):
        manifest = planned("finetune", run.result["base"], [wfhub.Molecule.load("He")], asked)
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
