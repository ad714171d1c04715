import json
import os
import re
import runpy
import shutil
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK, TINY, call, planned, stored
from tensorboardX.proto.event_pb2 import Event

import wfhub
from wfhub.calculation import baselines
from wfhub.calculation.held_out import unseen_manifest
from wfhub.hub.base import contents
from wfhub.results.comparison import Point, speedup, summary
from wfhub.settings.layers import Layer
from wfhub.settings.recipes import load_recipe
from wfhub.storage.folder import SETTINGS, STATE
from wfhub.storage.manifest import ComparisonPlan
from wfhub.training import compiling
from wfhub.workflows.compare import _arm

PAIR = 'name = "demo"\nmolecules = ["H2:r=1.3:1.5:0.2"]\neval_samples = 2000\nsteps = 12\n'
FROM_BASE = PAIR + 'base = "h6-shared"\n'
JASTROW = "weights/jastrow/output/kernel"
pytestmark = pytest.mark.filterwarnings("ignore:.*above CASSCF")


def recipe(text):
    Path("recipe.toml").write_text(text)
    return "recipe.toml"


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("[scheduler]\nmax_ag = 3", "Did you mean 'scheduler.max_age'"),
        ("[optimizer]\nshared_rate = -1", "optimizer.shared_rate"),
        ('sharing = ["embeding"]', "sharing: 'embeding'.*Did you mean 'embedding'"),
        ('license = "<b>"', "license"),
        ('base = "h6-shard"', "Did you mean 'h6-shared'"),
        ('held_out = ["watr"]', "held_out: .*Did you mean 'water'"),
        ('held_out = ["H 0 0 0; H 0 0.6879 0"]', "held_out: H2 is trained on, as H2:r=1.3"),
        ('held_out = ["HCl"]', "beyond Ne need --ecp"),
        ('held_out = ["HCl"]\nbase = "h6-shared"\necp = true', "not for Cl"),
        ("held_out_steps = 5", "held_out_steps needs held_out"),
        ("[distortions]\nshake = -1", "distortions.shake"),
    ],
)
def test_a_recipes_error_names_the_key(addition, message):
    with pytest.raises(wfhub.InputError, match=message):
        wfhub.pretrain(recipe(PAIR + addition))
    assert not Path("runs").exists()


def test_a_guessed_code_page_draws_a_warning():
    Path("recipe.toml").write_bytes(f'{PAIR}description = "Café"'.encode("cp1252"))
    with pytest.warns(wfhub.WfhubWarning, match="not UTF-8"):
        assert load_recipe("recipe.toml", []).facts["description"] == "Café"


def test_distortions_follow_the_seed_and_keep_nuclei_apart():
    text = 'name = "x"\nmolecules = ["C", "water", "OH-"]\n[distortions]\ncopies = 50\nshake = 0.3'
    path = recipe(text + "\nstretch = 2")
    first, again, other = (
        load_recipe(path, [Layer("", {"seed": seed})]).molecules for seed in (0, 0, 1)
    )
    assert [m.name for m in first[:5]] == ["C", "H2O", "OH-", "H2O, copy 1", "OH-, copy 1"]
    assert len({m.name for m in first}) == len(first) == 103
    assert all(np.array_equal(a.coords, b.coords) for a, b in zip(first, again, strict=True))
    assert not np.allclose(first[3].coords, other[3].coords)
    assert {m.charge for m in first[4::2]} == {-1}
    bonds = np.array([np.linalg.norm(m.coords[1] - m.coords[0]) for m in first[4::2]])
    assert bonds.min() >= 0.8 * 1.822
    assert bonds[1::2].mean() - bonds[::2].mean() == pytest.approx(1, abs=0.4)


def test_held_out_molecules_are_measured_and_change_no_weight():
    hasty = FROM_BASE + "sampler.burn_in = 20\n"
    plain = wfhub.pretrain(recipe(hasty))
    run = wfhub.pretrain(recipe(hasty + 'held_out = ["H2"]'))
    np.testing.assert_equal(stored(run), stored(plain))
    [row] = contents(wfhub.load_base(run.result["base"]))[0].held_out
    alone = wfhub.finetune(run.result["base"], "H2", steps=0, eval_samples=2000)
    assert row.energy == pytest.approx(alone.energy, abs=1e-5)
    card = Path(run.result["base"], "README.md").read_text("utf-8")
    assert f"H2: {1000 * (row.energy + 1.174476):.1f} ±" in card.partition("### Held out")[2]
    Path("recipe.toml").unlink()
    assert "Held out, with no training" in call("resume", str(run.path), "--steps", "13").stdout


def test_held_out_molecules_keep_a_longer_burn_in():
    manifest = planned("pretrain", None, [wfhub.Molecule.load("H2")], {"sampler.burn_in": 900})
    unseen = unseen_manifest(manifest.model_copy(update={"held_out": manifest.molecules}))
    assert unseen.settings.sampler.burn_in == 900


def test_the_card_gives_held_out_molecules_before_and_after_fine_tuning():
    def files():
        return {x.name: x.read_bytes() for x in Path(run.result["base"]).glob("*.safetensors")}

    text = FROM_BASE + 'held_out = ["H2", "H2:r=2"]\nheld_out_steps = 6\nheld_out_precision = 0.002'
    run = wfhub.pretrain(recipe(text))
    config, before = contents(wfhub.load_base(run.result["base"]))[0], files()
    own = wfhub.finetune(run.result["base"], "H2", steps=6, precision=0.002)
    assert config.finetuned[0].energy == pytest.approx(own.energy, abs=1e-5)
    assert max(x.energy_error for x in config.held_out + config.finetuned) <= 0.002
    card = Path(run.result["base"], "README.md").read_text("utf-8")
    known, unknown = (x.split("|")[2:5] for x in re.findall(r"(?m)^\| H2.*", card)[:2])
    for cell, row in zip(known, (config.held_out[0], own), strict=False):
        assert cell.strip().startswith(f"{1000 * (row.energy + 1.174476):z.1f} ±")
    assert [x.split()[0] for x in unknown] == [
        *(f"{rows[1].energy:.5f}" for rows in (config.held_out, config.finetuned)),
        "1,536",
    ]

    # One that was cut off while being made begins again, and a finished one is kept.
    (run.path / "held-out-12-1" / SETTINGS).unlink()
    finished = (run.path / "held-out-12-0" / "result.json").stat().st_mtime_ns
    wfhub.resume(run)
    assert (run.path / "held-out-12-0" / "result.json").stat().st_mtime_ns == finished
    again = contents(wfhub.load_base(run.result["base"]))[0]
    assert (again.finetuned, again.seal, files()) == (config.finetuned, config.seal, before)


def test_75_leaves_each_geometry_its_jastrow_and_none_leaves_no_base():
    run = wfhub.pretrain(recipe(FROM_BASE + "sharing = 75"))
    assert not np.array_equal(*(stored(run)[f"sites/{k}/{JASTROW}"] for k in (0, 1)))
    config = contents(wfhub.load_base(run.result["base"]))[0]
    assert (config.parts, config.parent.source) == (["backflow", "embedding"], "h6-shared")
    assert wfhub.pretrain(recipe(FROM_BASE + 'sharing = "none"')).result["base"] is None


def test_polishing_leaves_the_base_as_shared_training_left_it():
    plain = wfhub.pretrain(recipe(FROM_BASE), steps=8)
    polished = wfhub.pretrain(recipe(FROM_BASE + "polish_after = 8"))
    bases = [contents(wfhub.load_base(run.result["base"]))[1] for run in (plain, polished)]
    np.testing.assert_equal(*bases)
    assert not np.array_equal(*(stored(polished)[f"sites/{k}/{JASTROW}"] for k in (0, 1)))


def test_parts_can_be_frozen_or_made_fresh():
    base = contents(wfhub.load_base("h6-shared"))[1]
    settings = {"freeze": "embedding,jastrow", "reinit": ["jastrow"]}
    arrays = stored(wfhub.finetune("h6-shared", "H2", steps=5, settings=settings, **QUICK))
    kept, moved = base["embedding"]["electrons"], base["backflow"]["factors"]
    assert np.array_equal(arrays["shared/average/embedding/electrons/kernel"], kept["kernel"])
    assert not np.array_equal(arrays["shared/average/backflow/factors/kernel"], moved["kernel"])
    assert not arrays[f"shared/{JASTROW}"].any()


def test_a_run_is_a_base_with_all_its_weights_whatever_signs_casscf_picks(h2_run, monkeypatch):
    solve = baselines.solve_cached
    monkeypatch.setattr(
        baselines, "solve_cached", lambda *p: solve(*p)._replace(orbitals=-solve(*p).orbitals)
    )
    again = wfhub.finetune(h2_run, "H2", steps=0, **QUICK)
    electrons = again.wavefunction.molecule.coords + np.array([[0.3, 0.5, 0], [0.1, -0.4, 0.7]])
    expected = float(h2_run.wavefunction(electrons).log_abs)
    assert float(again.wavefunction(electrons).log_abs) == pytest.approx(expected, abs=1e-5)
    headless = wfhub.finetune(h2_run.path, "H2", steps=0, settings={"reinit": "heads"}, **QUICK)
    assert float(headless.wavefunction(electrons).log_abs) != pytest.approx(expected, abs=1e-3)


def test_different_molecules_train_together_and_each_shape_compiles_once(monkeypatch):
    compiled, calls = [], compiling.calls
    monkeypatch.setattr(compiling, "calls", lambda *x: compiled.append(x[2]) or calls(*x))
    text = 'name = "mix"\nmolecules = ["H", "H2:r=1.3:1.5:0.1"]\nsteps = 120\neval_samples = 8000'
    results = wfhub.pretrain(recipe(text)).result["results"]
    assert len(compiled) == 2
    assert results[0]["energy"] == pytest.approx(-0.5, abs=0.003)
    assert results[2]["energy"] == pytest.approx(-1.1745, abs=0.008)


def test_a_group_makes_one_update_from_all_its_geometries(unoptimised):
    settings = {"ansatz": TINY, "scheduler.group": 2, "orbitals.determinants": 1}
    run = wfhub.pretrain(recipe(PAIR), steps=60, eval_samples=8000, settings=settings)
    assert run.history["geometry"].tolist() == [0, 1] * 60
    assert (run.result["steps"], run.result["training_samples"]) == (60, 2 * 60 * 256)
    assert all(row["energy"] < row["casscf_energy"] - 0.01 for row in run.result["results"])
    assert wfhub.resume(run, steps=61).result["steps"] == 61


@pytest.mark.parametrize("moment", [SETTINGS, STATE])
def test_a_killed_run_resumes_bit_for_bit_elsewhere_without_its_base(moment, monkeypatch):
    shutil.copytree(wfhub.load_base("h6-shared").path, "parent")
    features = 'base = "parent"\nwalkers = 512\nbatches = 2\npolish_after = 91\n'
    path = recipe(PAIR + features + '[scheduler]\nname = "std"\nwarmup = 2\nmax_age = 4')
    whole = wfhub.pretrain(path, steps=120)
    assert whole.result["training_samples"] == 120 * 256

    command = [sys.executable, "-m", "wfhub", "pretrain", path, "--steps", "120", "--out", "cut"]
    with subprocess.Popen([*command, "--set", "checkpoint_seconds=0"]) as process:
        history = Path("cut/history.csv")
        while process.poll() is None:
            training = history.exists() and len(history.read_text().splitlines()) > 12
            if training if moment == STATE else Path("cut", SETTINGS).exists():
                process.kill()
            time.sleep(0.005)
    assert not Path("cut/result.json").exists()
    shutil.rmtree("parent")
    Path("cut").rename("moved")
    if moment == STATE:
        monkeypatch.setattr(baselines, "solve_cached", None)
    resumed = wfhub.resume("moved")
    np.testing.assert_equal(stored(resumed), stored(whole))
    energies = [[row["energy"] for row in run.result["results"]] for run in (resumed, whole)]
    assert energies[0] == energies[1]
    assert not list(Path("moved").glob("*.part"))


def test_a_full_disk_leaves_the_last_checkpoint(monkeypatch):
    def no_space(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        wfhub.pretrain(
            recipe(FROM_BASE + "checkpoint_seconds = 0"),
            out="full",
            callback=lambda row: row["step"] == 5 and patch.setattr(os, "fsync", no_space),
        )
    assert len(wfhub.load_run("full").history["step"]) == 5
    np.testing.assert_equal(stored(wfhub.resume("full")), stored(wfhub.pretrain("recipe.toml")))


def test_the_callback_and_tensorboard_see_the_history():
    rows = []
    run = wfhub.pretrain(
        recipe(FROM_BASE + "tensorboard = true"),
        callback=lambda row: rows.append(row) or row["step"] == 7,
    )
    assert [row["energy"] for row in rows] == run.history["energy"].tolist()
    assert run.result["steps"] == 7

    [log] = (run.path / "tensorboard").iterdir()
    content, logged = log.read_bytes(), []
    while content:
        [length] = struct.unpack("<Q", content[:8])
        event, content = Event.FromString(content[12 : 12 + length]), content[16 + length :]
        logged += [x.simple_value for x in event.summary.value if x.tag.startswith("energy/")]
    np.testing.assert_allclose(logged, run.history["energy"], rtol=1e-6)


def test_compare_resumes_and_shows_the_base_ahead():
    options = {"steps": 16, "points": 2, "seeds": 2, "eval_samples": 5000}
    options["settings"] = {"sampler.burn_in": 100}
    whole = wfhub.compare("h6-shared", "H2:r=1.3:1.5:0.2", **options).result
    assert [point["training_samples"] for point in whole["scratch"]] == [0, 2048, 4096]
    assert whole["base"][0]["energy"] < whole["scratch"][0]["energy"] - 0.01
    assert whole["speedup"] > 1
    assert len(Path(whole["run"], "compare.csv").read_text().splitlines()) == 7

    def interrupt(row):
        if row["step"] == 21:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        wfhub.compare("h6-shared", "H2:r=1.3:1.5:0.2", out="cut", callback=interrupt, **options)
    resumed = json.loads(call("resume", "cut", "--json").stdout)
    for arm in ("base", "scratch"):
        assert [p["energy"] for p in resumed[arm]] == [p["energy"] for p in whole[arm]]
    assert "Speed-up" in call("resume", "cut").stdout
    assert wfhub.load_run("cut/scratch-1").result["steps"] == 32


@pytest.mark.parametrize(
    ("base", "scratch", "expected", "bound"),
    [
        ([3, 2, 0, 0], [9, 9, 2, 0], 2, False),
        ([0, 0, 0, 0], [9, 9, 9, 1], 4, True),
        ([3, 2, 1, 0], [9, 9, 9, 9], 2, True),
        ([3, 0, 3, 3], [9, 9, 0, 0], None, False),
    ],
)
def test_the_speedup_says_when_it_is_only_a_bound(base, scratch, expected, bound):
    curves = {
        arm: [
            Point(training_samples=n, seconds=0, energy=e, energy_error=0)
            for n, e in zip((0, 10, 20, 40), x, strict=True)
        ]
        for arm, x in (("base", base), ("scratch", scratch))
    }
    assert speedup(curves, 1) == (pytest.approx(expected), bound)


def test_the_speedups_bar_matches_its_scatter():
    rng, samples = np.random.default_rng(0), 100 * 2 ** np.arange(8)

    def measured():
        points = {
            arm: [
                Point(
                    training_samples=n,
                    seconds=1,
                    energy=rng.normal(-np.log(gain * n), 0.1),
                    energy_error=0.1,
                )
                for n in samples
            ]
            for arm, gain in (("base", 4), ("scratch", 1))
        }
        return summary({arm: [x] for arm, x in points.items()}, [wfhub.Molecule.load("H7")], -8.3)

    found = [measured() for _ in range(30)]
    scatter = np.std([x.speedup for x in found])
    assert np.mean([x.speedup_error for x in found]) == pytest.approx(scatter, rel=0.35)


def test_both_starts_freeze_the_same_parts():
    molecules, asked = [wfhub.Molecule.load("H2")], {"freeze": "embedding"}
    manifest = planned("compare", "h6-shared", molecules, asked, comparison=ComparisonPlan())
    assert _arm(manifest, "scratch", 0).settings.freeze == ("embedding",)


def test_the_example_runs(capsys):
    runpy.run_path(str(Path(__file__).parents[1] / "examples" / "transfer.py"), run_name="__main__")
    assert "times fewer" in capsys.readouterr().out
