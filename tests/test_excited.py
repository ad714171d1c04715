import csv
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY, call, planned

import wfhub
from wfhub.calculation.baselines import solve_all
from wfhub.cli.summaries import of_run
from wfhub.molecules.molecule import load_many
from wfhub.orbitals.averaged import solve_states
from wfhub.orbitals.problem import pose
from wfhub.orbitals.settings import OrbitalSettings
from wfhub.reports import surface
from wfhub.results.models import GeometryResult
from wfhub.results.states import by_root, of_states, regrouped
from wfhub.results.surface import Surface
from wfhub.storage.run import in_order_of
from wfhub.training.settings import Settings
from wfhub.vmc.overlaps import Transitions, bridged
from wfhub.vmc.walkers import Values


def roots(name, states):
    return solve_states(pose(wfhub.Molecule.load(name), OrbitalSettings(states=states)))


def test_casscf_finds_hydrogens_second_shell():
    energies = [x.energy for x in roots("H", 5).solutions]
    assert energies == pytest.approx([-0.5, *[-0.125] * 4], abs=1e-4)


def test_casscf_skips_triplets_and_keeps_degenerate_states_alike_and_short():
    ground, rydberg, *degenerate = roots("He", 5).solutions
    # The lowest triplet is at -2.175.
    assert -2.146 < rydberg.energy < degenerate[0].energy < -2.11
    assert np.ptp([x.energy for x in degenerate]) < 1e-4
    assert ground.spin_gap > 0 > rydberg.spin_gap
    for state in degenerate:
        assert state.amplitudes[:2] ** 2 == pytest.approx([0.5, 0.5], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("length", "ionic"), [(11, 0), (16, 3)])
def test_a_salt_s_ions_cross_its_three_neutral_states(length, ionic):
    """They do at 13.5 bohr. Averaged orbitals alone would say 9, and lose the ions at 16."""
    salt = wfhub.Molecule(["Li", "F"], [[0, 0, 0], [0, 0, length]], ecp=True)
    found = solve_states(pose(salt, OrbitalSettings(states=4))).solutions
    assert [k for k, x in enumerate(found) if abs(x.amplitudes[0]) > 0.9] == [ionic]


def test_a_state_above_ionisation_is_refused():
    settings = Settings.parse({"orbitals": {"states": 2}}, "")
    with pytest.raises(wfhub.InputError, match=r"above ionisation.*--states 1"):
        solve_all([wfhub.Molecule.load("H-")] * 2, settings, None, False)


@pytest.mark.parametrize(
    ("workflow", "options", "message"),
    [
        (wfhub.finetune, {"states": 9}, "less than or equal to 8"),
        (wfhub.finetune, {"states": 0}, "greater than or equal to 1"),
        (wfhub.finetune, {"states": 2, "settings": {"batches": 2}}, "one batch"),
        (wfhub.finetune, {"states": 8, "walkers": 10**7}, "GB of memory"),
        (wfhub.load_base("universal-2").attach, {"settings": {"orbitals.states": 2}}, "alone"),
        (wfhub.relax, {"states": 2}, "lowest state alone"),
        (
            wfhub.scan,
            {"states": 4, "settings": {"orbitals": {"active_electrons": 2, "active_orbitals": 2}}},
            "holds 3 states",
        ),
    ],
)
def test_impossible_states_are_refused_at_once(workflow, options, message, tmp_path):
    with pytest.raises(wfhub.InputError, match=message):
        workflow(molecule="H2", **options)
    assert not list(tmp_path.iterdir())


def test_states_get_a_broad_base_and_a_budget_each():
    manifest = planned("finetune", None, "H2", {"orbitals.states": 3})
    assert (manifest.base.name, len(manifest.molecules)) == ("universal-3", 3)
    assert manifest.settings.steps == 3 * planned("finetune", None, "H2").settings.steps


def test_the_bridge_gives_the_overlap_of_unnormalised_states():
    """Gaussians of widths 1 and 4, of which the second is guided by one of width 5."""
    rng = np.random.default_rng(0)
    x = np.array([[1], [5]]) * rng.normal(size=(2, 100_000))
    ones, importance = np.ones_like(x), np.exp(x**2 / 50 - x**2 / 32)
    found = bridged(Values(ones, -(x**2) / 4, ones), Values(-ones, 30 - x**2 / 64, importance))
    exact = -np.sqrt(2 * 4 / (1 + 4**2))
    assert found.products.mean() == pytest.approx(exact, abs=0.003)
    assert jnp.median(found.ratios) == pytest.approx(-0.5 * np.exp(0.455 * 15 / 64), rel=0.02)


def spectrum(energies, overlap=0.0):
    effort = dict.fromkeys(("steps", "training_samples", "rejected_updates", "seed", "seconds"), 0)
    rows = [
        GeometryResult(molecule="X", device="", energy=x, energy_error=1e-4, root=k, **effort)
        for k, x in enumerate(energies)
    ]
    overlaps, dipoles = np.zeros((3, 3, 16)), np.zeros((3, 3, 3, 16))
    overlaps[0, 2] = overlaps[2, 0] = overlap
    dipoles[1, 2, 0] = dipoles[2, 1, 0] = 2
    return of_states(rows, Transitions(overlaps, dipoles))


def test_states_that_casscf_misordered_are_sorted():
    result = spectrum([-0.9, -1.0, -0.7])
    assert (result.energy, [x.root for x in result.states]) == (-1.0, [1, 0, 2])
    assert [x.excitation_energy for x in result.states] == pytest.approx([0, 0.1, 0.3])
    assert [x.oscillator_strength for x in result.states] == pytest.approx([0, 0, 0.8])
    assert regrouped(by_root([result]))[0].as_dict() == result.as_dict()
    manifest = planned("finetune", None, "H2", {"orbitals.states": 3})
    assert in_order_of(result.as_dict(), manifest) == [1, 0, 2]


def test_a_collapsed_state_is_an_error_and_a_leaning_one_a_warning():
    with pytest.warns(wfhub.WfhubWarning, match="collapsed"):
        last = spectrum([-1.0, -0.9, -0.95], overlap=0.8).as_dict()["states"][-1]
    assert (last["root"], last["energy"], "excitation_energy" in last) == (2, None, False)
    with pytest.warns(wfhub.WfhubWarning, match="lowers an excited state by 3.0 mHa"):
        assert spectrum([-1.0, -0.9, -0.7], overlap=0.1).states[2].energy == -0.7


@pytest.mark.usefixtures("unoptimised")
def test_a_scan_of_two_states_works_with_every_command(tmp_path):
    """H2+ has the least to compile. Its exact energies are -0.6026 and -0.1675 at 2 bohr."""
    options = {"steps": 0, "eval_samples": 512, "settings": {"ansatz": TINY}}
    start = wfhub.train("H2+", **options | {"states": 2, "out": "start"})
    assert (start.path / "spectrum.png").exists()
    assert "Excitation (eV)" in of_run(start.result)
    with pytest.raises(wfhub.InputError, match="fall to the lowest"):
        wfhub.finetune(start.wavefunctions[1])

    run = wfhub.scan(start, "H2:r=2:3:1", charge=1, states=2, steps=80, eval_samples=4096)
    shutil.copytree(run.path, "copy")
    for result in (run.result, wfhub.evaluate(run).result, wfhub.project("copy").result):
        lowest, excited = result["results"][0]["states"]
        assert result["results"][0]["energy"] == lowest["energy"]
        assert [lowest["energy"], excited["energy"]] == pytest.approx([-0.6026, -0.1675], abs=0.004)
        # Bates, J. Chem. Phys. 19, 1122 (1951).
        assert excited["oscillator_strength"] == pytest.approx(0.319, abs=0.03)
    assert "projected_energy" in excited
    with (run.path / "scan.csv").open() as file:
        column = [float(row["state_1_energy"]) for row in csv.DictReader(file)]
    assert column == [x["states"][1]["energy"] for x in run.result["results"]]

    ends = run.wavefunctions[1].molecule.coords[:, None] + 0.1
    signs = [[float(psi(x).sign) for x in ends] for psi in run.wavefunctions[:2]]
    assert list(np.prod(signs, 1)) == [1, -1]
    found = wfhub.density(run, geometry=1, state=1, samples=512)
    assert found["electrons"] == pytest.approx(1, abs=0.02)
    assert "states 0 to 1" in call("density", run.path, "--geometry", 0, "--state", 2).stderr
    assert wfhub.publish(run, "a/b", dry_run=True, license="mit")["files"]
    assert wfhub.resume(run, steps=84).result["results"][1]["states"][1]["steps"] == 21


@pytest.mark.slow
def test_helium_s_second_s_state_is_kept_off_the_first():
    """No symmetry parts the two, so only the penalty does."""
    _, excited = wfhub.finetune(molecule="He", states=2).result["states"]
    assert excited["energy"] == pytest.approx(-2.145974, abs=1e-3)
    assert excited["overlap"] < 0.03


def test_a_grid_draws_every_state(monkeypatch):
    molecules = load_many("H4:a=1.4:1.6:0.2,x=2:2.2:0.2")
    row = GeometryResult.model_construct(energy_error=1e-4)
    rows = [
        row.having(states=[row.having(energy=-2 + 0.3 * state + 0.01 * k) for state in range(2)])
        for k in range(4)
    ]
    monkeypatch.setattr(surface, "png", lambda figure: figure)
    panels = surface.surface_plot(Surface(molecules, rows)).axes[:2]
    assert [x.get_title() for x in panels] == ["H4, state 0", "H4, state 1"]
    ranges = [(x.collections[0].zmin, x.collections[0].zmax) for x in panels]
    np.testing.assert_allclose(ranges, [(0, 30), (300, 330)], atol=1e-6)
