import json
import shutil
from pathlib import Path

import pytest
from helpers import FIRST_GENERATION, call, planned

import wfhub
from wfhub.molecules.molecule import load_many
from wfhub.storage.folder import RunFolder

FORMATS = Path(__file__).with_name("formats")


def settings_of(command, base, molecule, **asked):
    return planned(command, base, load_many(molecule), asked).settings


@pytest.mark.parametrize(
    ("command", "base", "molecule", "expected"),
    [
        ("finetune", "h6-shared", "H10", ("kfac", 0, "diffusion", "gaussian", "orbital")),
        ("finetune", "universal", "water", ("kfac", 0.1, "drift", "gaussian", "orbital")),
        ("finetune", None, "water", ("gauss-newton", 0.3, "drift", "exponential", "dense")),
        ("train", None, "H10", ("kfac", 0, "diffusion", "exponential", "dense")),
        ("train", None, "water", ("gauss-newton", 0.3, "drift", "exponential", "dense")),
    ],
)
def test_defaults_follow_the_base_and_the_molecule(command, base, molecule, expected):
    found = settings_of(command, base, molecule)
    methods = found.optimizer.name, found.optimizer.implicit_time, found.sampler.proposal
    assert (*methods, found.orbitals.radial, found.ansatz.heads) == expected


@pytest.mark.parametrize(
    ("base", "asked", "expected"),
    [
        ("universal-3", {}, (0.2, 0.002)),
        ("universal-3-ecp", {}, (0.2, 0.002)),
        ("universal-2", {}, (0.1, 0.03)),
        ("universal-3", {"orbitals.states": 2}, (0.1, 0.03)),
        ("universal-3", {"orbitals.virtuals": 0}, (0.1, 0.03)),
        ("universal-3", {"reinit": "jastrow"}, (0.1, 0.03)),
        ("universal-3", {"optimizer.norm_limit": 1}, (0.1, None)),
    ],
)
def test_only_a_start_near_the_answer_gets_the_shortest_steps(base, asked, expected):
    found = settings_of("finetune", base, "water", **asked).optimizer
    assert (found.pretrained_rate, found.pretrained_norm_limit) == expected


def test_only_one_set_of_weights_gets_a_history():
    def history(command, molecule, **asked):
        found = settings_of(
            command, "h6-shared", molecule, optimizer={"name": "gauss-newton"}, **asked
        )
        return found.optimizer.history

    assert history("finetune", "H2") == history("scan", "H2:r=1:2:1", sharing="all") == 1024
    assert history("relax", "H2") == history("scan", "H2:r=1:2:1") == 0
    assert history("scan", "H2:r=1:2:1", sharing="all", scheduler={"group": 2}) == 0


@pytest.mark.parametrize("molecule", ["H2", "water"])
def test_gauss_newton_steps_explicitly_where_cusps_can_bend(molecule):
    def time_and_rate(**own):
        asked = {"ansatz": {"preset": "paper"}, "optimizer": {"name": "gauss-newton"} | own}
        found = settings_of("train", None, molecule, **asked).optimizer
        return found.implicit_time, found.rate

    assert time_and_rate() == (0, 0.05)
    assert time_and_rate(implicit_time=0.1) == (0.1, 0.05)


def test_a_run_of_format_1_keeps_its_methods():
    found = RunFolder(FORMATS / "v1" / "run").read_manifest().settings
    assert found.ansatz.model_dump(include=set(FIRST_GENERATION)) == FIRST_GENERATION
    methods = found.optimizer.implicit_time, found.sampler.proposal, found.orbitals.radial
    assert methods == (0, "diffusion", "gaussian")
    assert settings_of("finetune", FORMATS / "v1" / "run", "Li").orbitals.radial == "gaussian"


def test_a_base_cannot_set_what_is_not_on_the_list():
    config = shutil.copytree(FORMATS / "v2" / "base", "base") + "/config.json"
    content = json.loads(Path(config).read_text())
    content["finetuning"]["steps"] = 10**8
    Path(config).write_text(json.dumps(content))
    with pytest.raises(wfhub.InputError, match=r"finetuning\.steps"):
        wfhub.load_base("base")


@pytest.mark.parametrize(
    ("asked", "expected"),
    [({"steps": 200}, (1, 0.35)), ({"minutes": 2}, (1, 0.35)), ({"steps": 2000}, (4, 0.2))],
)
def test_a_short_run_from_scratch_gets_the_settings_that_win_a_short_race(asked, expected):
    settings = planned("train", None, load_many("water"), asked).settings
    assert (settings.ansatz.determinants, settings.optimizer.rate) == expected


def test_a_grid_is_not_trained_in_its_own_order():
    assert (
        planned("scan", None, load_many("H2:r=1:2:0.1"), {}).settings.scheduler.name == "shuffled"
    )


def test_explain_names_the_layer_of_each_setting_and_calculates_nothing():
    Path("mine.toml").write_text("seed = 3\nwalkers = 64")
    words = "finetune --molecule NH3 --explain --config mine.toml --set seed=4 --steps 9"
    found = json.loads(call(*words.split(), "--json").stdout)["settings"]
    expected = {
        "optimizer.name": ("gauss-newton", "the base universal-3"),
        "optimizer.rate": (0.2, "the optimiser gauss-newton"),
        "precision": (6e-4, "the command finetune"),
        "walkers": (64, "mine.toml"),
        "seed": (4, "--set"),
        "steps": (9, "a flag"),
    }
    rows = {row["key"]: (row["value"], row["layer"]) for row in found}
    assert {key: rows[key] for key in expected} == expected
    assert "optimizer.damping" not in rows
    assert "the base universal-3" in call(*words.split()).stdout
    assert [path.name for path in Path().iterdir()] == ["mine.toml"]
