import json
import shutil

import pytest
from helpers import call, planned

import wfhub
from wfhub.bundled import bundled_folder
from wfhub.hub.base import TrainedGeometry, contents
from wfhub.hub.card import render_card
from wfhub.hub.choice import best_bundled, misfit
from wfhub.hub.names import bundled_bases
from wfhub.hub.zoo import PURPOSES, SUPERSEDED_BY
from wfhub.settings.layers import Layer, flattened
from wfhub.settings.recipes import Recipe, load_recipe

STAGES = {
    path.stem: path.with_suffix("") for path in bundled_folder("recipes").glob("stages/*.toml")
}


def recipe_of(name):
    return load_recipe(STAGES[name].with_suffix(".toml") if name in STAGES else name, [])


@pytest.mark.filterwarnings("ignore:.*was not trained on")
@pytest.mark.parametrize("name", [*bundled_bases(), *STAGES])
def test_a_bundled_base_comes_from_its_bundled_recipe(name):
    base = wfhub.load_base(STAGES.get(name, name))
    config, (facts, given, molecules, parent, unseen) = contents(base)[0], recipe_of(name)
    settings = planned("pretrain", parent, molecules, flattened(given)).settings
    recipe = Recipe(**facts, **dict(settings))
    unused = {"optimizer": set() if parent else {"pretrained_rate"}, "orbitals": {"cutoff"}}
    assert Recipe(**config.recipe).model_dump(exclude=unused) == recipe.model_dump(exclude=unused)
    assert (config.name, config.steps, config.license) == (name, recipe.steps, "cc-by-4.0")
    assert [row.name for row in config.training_set] == [molecule.name for molecule in molecules]
    assert [row.name for row in config.held_out] == [molecule.name for molecule in unseen]
    digest = parent and contents(wfhub.load_base(parent))[0].weights_sha256
    assert (config.parent and config.parent.weights_sha256) == digest
    assert (base.path / "README.md").read_text("utf-8") == render_card(config, base.parameters)
    shown = render_card(config, base.parameters).split("\n---\n")[1].partition("<details>")[0]
    assert shown.count("\n") < 80


def test_a_recipes_held_out_molecules_can_be_skipped():
    assert load_recipe("universal-3", [Layer("--set", {"held_out": []})]).held_out == []


@pytest.mark.parametrize("base", ["h6-shared", "h6-shared-2"])
def test_a_base_of_h6_has_seen_no_longer_chain(base):
    molecules = load_recipe(base, [])[2]
    assert len(molecules) == 49
    assert {molecule.symbols for molecule in molecules} == {("H",) * 6}


@pytest.mark.parametrize(
    ("base", "held_back"),
    [
        ("universal", "H10 Li2 BH NH3 HCN ethene"),
        ("universal-3", "H10 Li2 BH NH3 HCN formaldehyde ethene"),
        ("universal-3-ecp", "H10 Li2 BH NH3 HCN formaldehyde ethene HCl"),
        ("methane-shared", "ethene"),
    ],
)
def test_molecules_that_measure_a_base_stay_out_of_its_recipe(base, held_back):
    seen = []
    while base:
        recipe = recipe_of(base)
        seen += [sorted(molecule.symbols) for molecule in recipe.molecules]
        base = recipe.base and wfhub.load_base(recipe.base).name
    assert not [m for m in held_back.split() if sorted(wfhub.Molecule.load(m).symbols) in seen]


@pytest.mark.parametrize(
    ("molecule", "base"),
    [
        ("H2", "h6-shared"),
        ("H4", "h6-shared"),
        ("H6", "h6-shared"),
        ("H3+", "h4plus-shared"),
        ("H4+", "h4plus-shared"),
        ("H10", "h10-shared"),
        ("H20", "h10-shared"),
        ("H", "h6-shared"),
        ("HeH+", "universal-3"),
        ("CH4", "universal-3"),
        ("ethene:twist=45", "universal-3"),
        ("ethene:charge=1", "universal-3"),
        ("CH2", "universal-3"),
        ("C2H6", "universal-3"),
        ("LiH", "universal-3"),
        ("water", "universal-3"),
        ("Ne", "universal-3"),
    ],
)
def test_the_nearest_base_is_picked(molecule, base):
    assert best_bundled([wfhub.Molecule.load(molecule)]) == base


@pytest.mark.parametrize(
    ("molecule", "asked", "base"),
    [
        ("HCl", {}, "universal-3-ecp"),
        ("water", {"ecp": True}, "universal-3-ecp"),
        ("H6", {"ecp": True}, "h6-shared"),
    ],
)
def test_pseudopotentials_get_their_own_base(molecule, asked, base):
    manifest = planned("finetune", None, [wfhub.Molecule.load(molecule)], asked)
    assert (manifest.base.name, manifest.settings.ecp) == (base, True)


def test_the_list_says_what_each_base_is_for():
    rows = {row["name"]: row for row in wfhub.list_bases()}
    assert PURPOSES.keys() == bundled_bases().keys()
    assert rows["universal"]["superseded_by"] == "universal-3"
    assert not [name for name in SUPERSEDED_BY.values() if rows[name]["superseded_by"]]
    lines = {line.split()[0]: line for line in call("list").stdout.splitlines()}
    assert lines["universal"].endswith("Superseded by universal-3")
    assert set(list(lines)[-len(SUPERSEDED_BY) :]) == SUPERSEDED_BY.keys()
    assert lines["h4plus-shared"].endswith("Hydrogen cations")


def test_elements_count_most_and_then_the_narrower_base_wins():
    config = contents(wfhub.load_base("h6-shared"))[0]
    row = config.training_set[0]
    lithium = TrainedGeometry(**row.model_dump() | {"symbols": ["Li"] * 9, "charge": 1})
    broad = config.model_copy(update={"elements": ["H", "Li"], "training_set": [row, lithium]})
    for name, better, worse in (("LiH", broad, config), ("H6", config, broad)):
        molecules = [wfhub.Molecule.load(name)]
        assert misfit(better, molecules) < misfit(worse, molecules)


def test_of_two_bases_with_the_same_training_set_the_quicker_wins():
    quick, slow = (contents(wfhub.load_base(name))[0] for name in ("h6-shared", "h6-shared-2"))
    molecules = [wfhub.Molecule.load("H6")]
    assert misfit(quick, molecules) < misfit(slow, molecules)


@pytest.mark.parametrize("command", ["finetune", "scan", "relax --max-geometries 1 --tolerance 9"])
def test_without_a_base_one_is_picked_and_named(command):
    # A folder of the same name must neither be used nor be in the way.
    shutil.copytree(wfhub.load_base("h4plus-shared").path, "h6-shared")
    done = call(*f"{command} --molecule H2 --steps 0 --eval-samples 2000 --json".split())
    assert json.loads(done.stdout)["base_source"] == "h6-shared"
    assert "Using h6-shared" in done.stderr


@pytest.mark.parametrize("workflow", ["finetune", "scan", "relax"])
def test_a_molecule_in_the_place_of_the_base_is_explained(workflow):
    with pytest.raises(TypeError, match="write molecule="):
        getattr(wfhub, workflow)("H2")
