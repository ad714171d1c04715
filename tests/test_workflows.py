import csv
import errno
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import QUICK, break_energies, call, planned, solved, stored

import wfhub
from wfhub.calculation import baselines, procedure
from wfhub.cli.summaries import of_run
from wfhub.results.assembly import warn_of_doubts
from wfhub.results.models import GeometryResult
from wfhub.storage.folder import STATE, RunFolder
from wfhub.training.loop import MAX_REJECTIONS_IN_A_ROW
from wfhub.training.optimizers.needs import Positions
from wfhub.training.trainer import Stream, Trainer
from wfhub.training.update import OPTIMIZERS

H2_EXACT = -1.174476
CHEMICAL_ACCURACY = 0.0016


def assert_accurate(run, exact):
    assert run.energy_error < 0.0005
    assert exact - 4 * run.energy_error - 1e-5 < run.energy < exact + CHEMICAL_ACCURACY


def test_h2_reaches_chemical_accuracy(h2_run):
    assert_accurate(h2_run, H2_EXACT)
    assert h2_run.result["training_samples"] == 500 * 256
    assert h2_run.result["acceptance"] == pytest.approx(0.5, abs=0.05)
    assert h2_run.result["reference"]["energy"] == H2_EXACT


def test_the_hydrogen_atom_reaches_chemical_accuracy():
    assert_accurate(wfhub.train("H", steps=100, eval_samples=20_000), -0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("molecule", "spin", "exact"),
    [("He", 2, -2.175229), ("H2:r=10", None, -1.000009), ("H-", None, -0.527751)],
)
def test_small_systems_reach_chemical_accuracy(molecule, spin, exact):
    assert_accurate(wfhub.train(molecule, spin=spin, steps=1000, eval_samples=100_000), exact)


@pytest.mark.slow
def test_the_main_job():
    run = wfhub.finetune("h6-shared", "H10")
    assert run.energy_error < 0.0005
    assert -5.6654 - 0.002 < run.energy < -5.66286 + CHEMICAL_ACCURACY


def test_the_folder_holds_the_run(h2_run):
    assert (h2_run.path / "convergence.png").read_bytes().startswith(b"\x89PNG")
    with (h2_run.path / "history.csv").open() as file:
        energies = [float(row["energy"]) for row in csv.DictReader(file)]
    np.testing.assert_array_equal(energies, h2_run.history["energy"])
    assert len(energies) == 500


def test_error_bar_matches_the_scatter_over_seeds(h2_run):
    shutil.copytree(h2_run.path, "moved")
    # With one move between samples, they are strongly correlated.
    options = {"eval_samples": 256 * 40, "settings": {"sampler": {"eval_moves": 1, "burn_in": 200}}}
    results = [wfhub.evaluate("moved", seed=seed, **options).result for seed in range(40)]
    errors = np.array([result["energy_error"] for result in results])
    scatter = np.std([result["energy"] for result in results], ddof=1)
    assert scatter == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.35)
    naive = np.mean([r["local_energy_std"] / r["eval_samples"] ** 0.5 for r in results])
    assert errors.mean() > 1.3 * naive


def test_evaluate_is_fresh_and_changes_nothing(h2_run):
    shutil.copytree(h2_run.path, "moved")
    before = {path.name: path.read_bytes() for path in Path("moved").iterdir()}
    first, second = (wfhub.evaluate("moved", eval_samples=20_000).result for _ in range(2))
    assert first["energy"] != second["energy"]
    assert first["spin_squared"] == pytest.approx(0, abs=0.01)
    assert (np.abs(first["dipole"]) < 0.02 + 5 * np.array(first["dipole_error"])).all()
    # Along the bond, from Poll and Wolniewicz, J. Chem. Phys. 68, 3053 (1978).
    expected, bars = np.diag([0.457, -0.2285, -0.2285]), np.array(first["quadrupole_error"])
    assert (np.abs(first["quadrupole"] - expected) < 0.02 + 4 * bars).all()
    assert all(Path("moved", name).read_bytes() == content for name, content in before.items())
    assert len(list(Path("moved/evaluations").iterdir())) == 2


def test_wavefunction_works_in_the_inputs_axes_under_transformations():
    far = wfhub.Molecule("HH", [[50, -20, 5], [50, -20, 6.4]])
    psi = wfhub.finetune("h6-shared", far, steps=0, **QUICK).wavefunction
    batch = np.float32(far.coords + np.random.default_rng(0).normal(size=(3, 2, 3)))
    signs, logs = jax.jit(jax.vmap(psi))(batch)
    assert (np.abs(signs) == 1).all()
    assert float(psi(batch[1]).log_abs) == pytest.approx(float(logs[1]), abs=1e-4)

    gradient, electrons = jax.jit(jax.vmap(jax.grad(lambda r: psi(r)[1]))), batch[0]
    steps = np.eye(6, dtype="f4").reshape(6, 2, 3) / 64
    above, below, here = (gradient(electrons + k * steps).reshape(6, 6) for k in (1, -1, 0))
    kinetic = -(np.trace(above - below) * 32 + (here[0] ** 2).sum()) / 2
    attraction = (1 / np.linalg.norm(electrons[:, None] - far.coords, axis=-1)).sum()
    expected = kinetic - attraction + 1 / np.linalg.norm(electrons[0] - electrons[1]) + 1 / 1.4
    assert float(psi.local_energy(batch)[0]) == pytest.approx(float(expected), abs=5e-3)
    with pytest.raises(wfhub.InputError, match="shape"):
        psi(batch)


def test_the_bundled_base_is_really_trained():
    pretrained = wfhub.finetune("h6-shared", "H2", steps=0, eval_samples=20_000)
    untrained = wfhub.train("H2", steps=0, eval_samples=20_000)
    assert pretrained.result["training_samples"] == 0
    assert pretrained.energy < H2_EXACT + 0.005
    assert pretrained.result["local_energy_std"] < untrained.result["local_energy_std"] / 2
    assert pretrained.path != untrained.path
    assert json.loads((pretrained.path / "result.json").read_text()) == pretrained.result


@pytest.mark.parametrize(("atom", "ecp"), [("Li", False), ("Al", True)])
def test_the_default_base_for_a_heavy_atom_trains_with_gauss_newton(atom, ecp):
    options = {"walkers": 64, "eval_samples": 8000, "settings": {"sampler.burn_in": 100}}
    start = wfhub.finetune(molecule=atom, steps=0, **options).result
    end = wfhub.resume(start["run"], steps=40).result
    assert (end["base"], bool(end["ecp"])) == ("universal-3" + "-ecp" * ecp, ecp)
    assert end["local_energy_std"] < 0.8 * start["local_energy_std"]
    # Al: Annaberdiyev et al., J. Chem. Theory Comput. 16, 1482 (2020).
    exact = -1.9375 if ecp else -7.47806
    assert exact - 4 * end["energy_error"] < end["energy"] < exact + 0.005


def test_a_step_is_three_calls_that_work_alone():
    settings = planned("finetune", "h6-shared", "H2").settings
    trainer = Trainer(settings, [solved("H2", radial="gaussian")[2]], ())
    state = trainer.burn_in(trainer.placed(trainer.start(dict)), 0)
    parts, (old, system, walkers, implicit, *schedule) = (
        trainer.parts(state),
        trainer.inputs(state, [0]),
    )
    draw = parts.sample(old.weights, system, walkers, trainer.rng(Stream.STEP, 0))
    measured = parts.measure(old.weights, Positions(system, draw.walkers.electrons), implicit)
    new = parts.update(old, measured, draw.importance, *schedule).learned.weights
    after, [record] = trainer.step(state, lambda: 0)
    assert record.energy == pytest.approx(float(measured.energies.mean()))
    assert jax.tree.all(jax.tree.map(np.array_equal, new, after.learned(0).weights))
    assert not jax.tree.all(jax.tree.map(np.array_equal, new, old.weights))


def test_pretrained_and_fresh_weights_have_their_own_rates():
    settings = {"optimizer.pretrained_rate": 0}
    arrays = stored(wfhub.finetune("h6-shared", "H2", steps=5, settings=settings, **QUICK))
    base = wfhub.load_base("h6-shared")._weights
    kernel = base["jastrow"]["output"]["kernel"]
    np.testing.assert_array_equal(arrays["shared/weights/jastrow/output/kernel"], kernel)
    assert arrays["sites/0/weights/heads/up/kernel"].any()


def test_an_interrupted_run_resumes_bit_for_bit(monkeypatch):
    whole = wfhub.finetune("h6-shared", "H2", steps=20, seed=3, **QUICK)
    with monkeypatch.context() as patch:

        def interrupt(state):
            if state.step == 7:
                raise KeyboardInterrupt

        break_energies(patch, interrupt)
        patch.setattr(procedure, "stopwatch", lambda: lambda: 10_000)  # A long start-up.
        with pytest.raises(KeyboardInterrupt):
            wfhub.finetune("h6-shared", "H2", steps=20, seed=3, out="cut", **QUICK)
    assert len(wfhub.load_run("cut").history["step"]) == 7
    with pytest.raises(wfhub.WfhubError, match="not finished"):
        _ = wfhub.load_run("cut").energy
    with RunFolder(Path("cut")).locked(), pytest.raises(wfhub.InputError, match="Another process"):
        wfhub.resume("cut")
    resumed = wfhub.resume("cut")
    assert resumed.energy == whole.energy
    assert resumed.result["seconds"] > 10_000
    np.testing.assert_equal(stored(resumed), stored(whole))


def test_a_non_finite_update_is_rejected_and_reported(monkeypatch):
    break_energies(monkeypatch, lambda state: state.step in (3, 4))
    with pytest.warns(wfhub.WfhubWarning, match="2 of 10 updates"):
        run = wfhub.finetune("h6-shared", "H2", steps=10, **QUICK)
    assert run.result["rejected_updates"] == 2
    assert all(np.isfinite(array).all() for array in stored(run).values())


def test_a_run_that_cannot_recover_leaves_its_last_good_state(monkeypatch):
    good = stored(wfhub.finetune("h6-shared", "H2", steps=5, **QUICK))
    break_energies(monkeypatch, lambda state: state.step >= 5)
    with pytest.raises(wfhub.WfhubError, match="last good state"):
        wfhub.finetune("h6-shared", "H2", steps=100, out="broken", **QUICK)
    left = stored(wfhub.load_run("broken"))
    assert len(left["history/step"]) == 5 + MAX_REJECTIONS_IN_A_ROW
    for name in good:
        if "/weights/" in name or "/optimizer/" in name:
            np.testing.assert_array_equal(left[name], good[name])


def test_minutes_cut_training_short():
    run = wfhub.finetune("h6-shared", "H2", steps=10**7, minutes=0.01, **QUICK)
    assert 0 < run.result["steps"] < 10**7


def test_pretrain_leaves_a_base_that_finetune_takes():
    recipe = (
        'name = "demo"\ndescription = "<b>*x*</b>"\nmolecules = ["H2:r=1.3:1.5:0.2"]\nsteps = 101'
    )
    Path("demo.toml").write_bytes(recipe.replace("\n", "\r\n").encode("utf-16"))
    run = wfhub.pretrain("demo.toml", out="demo", eval_samples=10_000)
    results = run.result["results"]
    assert [(r["molecule"], r["steps"]) for r in results] == [("H2:r=1.3", 51), ("H2:r=1.5", 50)]
    assert all(r["energy"] < r["casscf_energy"] - 0.01 for r in results)
    heads = [stored(run)[f"sites/{k}/weights/heads/up/kernel"] for k in (0, 1)]
    assert not np.allclose(*heads)
    assert r"\<b\>\*x\*" in Path(run.result["base"], "README.md").read_text()

    tuned = wfhub.finetune(run.result["base"], "H2", steps=0, eval_samples=10_000)
    assert tuned.energy < tuned.result["casscf_energy"] - 0.01


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("preset", ["default", pytest.param("paper", marks=pytest.mark.slow)])
def test_every_preset_trains_with_every_optimizer(preset, optimizer):
    samples = 200_000 if preset == "paper" else 20_000  # its bent cusps give heavy tails
    run = wfhub.train("H2", preset=preset, optimizer=optimizer, steps=100, eval_samples=samples)
    assert run.energy == pytest.approx(H2_EXACT, abs=0.008)


@pytest.mark.slow
def test_a_base_says_when_it_meets_a_new_element():
    with pytest.warns(wfhub.WfhubWarning, match="not trained on Li"):
        run = wfhub.finetune("h6-shared", "LiH", steps=200, eval_samples=20_000)
    assert run.energy < run.result["casscf_energy"] - 0.04
    measured = wfhub.evaluate(run, seed=0).result
    assert measured["spin_squared"] == pytest.approx(0, abs=0.02)
    # 5.88 debye in experiment, with the positive end on lithium.
    np.testing.assert_allclose(measured["dipole"], [-2.31, 0, 0], atol=0.2)


def test_an_existing_folder_is_never_overwritten():
    Path("taken").mkdir()
    Path("taken/notes.txt").write_text("mine")
    for out in ("taken", "taken/notes.txt"):
        with pytest.raises(wfhub.InputError, match="never overwritten"):
            wfhub.train("H2", out=out)
    assert [path.name for path in Path("taken").iterdir()] == ["notes.txt"]


def test_a_damaged_run_says_so(h2_run):
    shutil.copytree(h2_run.path, "copy")
    content = bytearray(Path("copy", STATE).read_bytes())
    content[len(content) // 2] ^= 1
    Path("copy", STATE).write_bytes(content)
    with pytest.raises(wfhub.InputError, match="damaged"):
        wfhub.load_run("copy")


def test_unconverged_casscf_is_reported_and_recorded(monkeypatch):
    solve = baselines.solve_cached
    monkeypatch.setattr(
        baselines, "solve_cached", lambda *given: solve(*given)._replace(casscf_converged=False)
    )
    with pytest.warns(wfhub.WfhubWarning, match="CASSCF did not converge"):
        wfhub.finetune("h6-shared", "H2", steps=0, out="run", **QUICK)
    assert wfhub.load_run("run").result["casscf_converged"] is False


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"energy": H2_EXACT - 0.01}, "below the exact"),
        ({"energy": -1.0}, "above CASSCF"),
        ({"spin_squared": 2.0, "spin_squared_error": 0.01}, "higher spin"),
    ],
)
def test_a_doubtful_result_draws_a_warning(h2_run, change, message):
    with pytest.warns(wfhub.WfhubWarning, match=message):
        warn_of_doubts(GeometryResult(**h2_run.result | change))


@pytest.mark.parametrize("name", ["clock.json", "result.json", "progress.json"])
def test_an_empty_record_does_not_block_resuming(h2_run, name):
    shutil.copytree(h2_run.path, "run")
    Path("run", name).write_text("")
    assert wfhub.resume("run", **QUICK).energy == pytest.approx(h2_run.energy, abs=0.01)


def test_minutes_limit_one_call_of_resume(h2_run):
    shutil.copytree(h2_run.path, "run")
    assert wfhub.resume("run", steps=505, minutes=1e-9, **QUICK).result["steps"] == 501
    assert wfhub.resume("run").result["steps"] == 505


def test_a_missed_precision_is_said():
    settings = {"precision": 1e-6, "most_eval_samples": 512}
    with pytest.warns(wfhub.WfhubWarning, match="short of 0.001"):
        result = wfhub.finetune("h6-shared", "H2", steps=0, settings=settings).result
    assert "missed" in of_run(result)


def test_a_full_disk_is_named(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    done = call("finetune", "--molecule", "H2")
    assert (done.exit_code, "The disk is full" in done.stderr) == (1, True)
