"""Reactions, budgets that set themselves, and densities."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.io.cube import read_cube
from helpers import QUICK, call, planned, stored

import wfhub
from wfhub import InputError, Molecule
from wfhub.calculation.sample_budgets import precisions
from wfhub.cli.summaries import of_run
from wfhub.molecules.equations import parse_equation
from wfhub.reports.plots import png
from wfhub.reports.reaction import species_figure
from wfhub.results.models import GeometryResult, ReactionResult
from wfhub.storage.manifest import ReactionPlan
from wfhub.training.state import Record
from wfhub.vmc.statistics import ChainMeans, Goal


def test_a_name_or_a_file_takes_its_own_state():
    Path("oh.xyz").write_text("2\n\nO 0 0 0\nH 0 0 0.97\n")
    sources = [
        "CH2:spin=0",
        "O2:charge=1",
        "H2:r=2,Spin=2",
        "N:charge=+1,spin=0",
        "oh.xyz:charge=-1",
    ]
    states = [(m.charge, m.spin) for m in map(Molecule.load, sources)]
    assert states == [(0, 0), (1, 1), (0, 2), (1, 0), (-1, 0)]
    assert Molecule.load("H2:spin=2,r=2").name == "H2:r=2,spin=2"
    assert Molecule.load("H2:spin=2", spin=0).spin == 0
    for source in ("H2:spin=1", "H2:spin=0.5", "H2:spin=0,spin=2", "H2:charge=", "oh.xyz:spin=x"):
        with pytest.raises(InputError, match=r"(?i)spin|charge"):
            Molecule.load(source)


@pytest.mark.parametrize(
    ("text", "expected", "lost"),
    [
        ("H2O -> 2 H + O", {"H2O": -1, "H": 2, "O": 1}, 0),
        ("H + H + He -> H2 + He", {"H": -2, "H2": 1}, 0),
        ("1/2 H2 + 0.5 F2  →  HF", {"H2": -0.5, "F2": -0.5, "HF": 1}, 0),
        ("He -> He+ + e-", {"He": -1, "He+": 1}, 1),
        ("OH -> OH-", {"OH": -1, "OH-": 1}, -1),
        ("H2 + H+ -> H3+", {"H2": -1, "H3+": 1}, 0),
        ("2 H -> 1 0 0 0; 1 0 0 0.74", {"H": -2, "H2": 1}, 0),
    ],
)
def test_equations_are_read(text, expected, lost):
    molecules, coefficients, found = parse_equation(text, None)
    assert (dict(zip((m.name for m in molecules), coefficients, strict=True)), found) == (
        expected,
        lost,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["H2O -> H + O"], "2 H become 1"),
        (["H2->2 H"], "with blanks"),
        (["H2 -> 2 H -> H2"], "not a reaction"),
        (["H2 -> "], "Each side needs"),
        (["H2 + + H -> H3"], "Each side needs"),
        (["H2 -> H2"], "Both sides are the same"),
        (["0 He + H2 -> 2 H"], "more than 0"),
        (["He -> He+ + 2 e-"], "charges do not balance"),
        (["H2:r=1:2:1 -> 2 H"], "one is needed"),
        (["H2 -> 2 H", "--precision", "0.001", "--eval-samples", "10"], "not both"),
        (["H2 -> 2 H", "--precision", "0"], "precision"),
    ],
)
def test_a_faulty_reaction_is_refused_before_any_work(arguments, message):
    done = call("reaction", *arguments)
    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr
    assert not Path("runs").exists()


def test_a_reaction_stops_by_itself_and_resumes_to_the_same_answer():
    # The energies of Sims and Hagstrom, J. Chem. Phys. 124, 094101 (2006).
    equation, exact = "H2 -> H2:r=1.6", -1.168583 + 1.174476
    done = call("reaction", equation, "--precision", 0.0005, "--out", "whole")
    whole = wfhub.load_run("whole")
    first, second = whole.result["species"]
    assert whole.energy == pytest.approx(second["energy"] - first["energy"])
    assert whole.energy == pytest.approx(exact, abs=0.0016)
    assert whole.energy_error <= 0.0005
    assert (first["coefficient"], first["steps"]) == (-1, second["steps"])
    assert whole.result["stopped_by"] == "plateau"
    assert f"{627.5095 * whole.energy:.2f} +/-" in done.stdout
    for words in ("kcal/mol", "kJ/mol", " eV", "zero-point", "no longer paid"):
        assert words in done.stdout
    assert "Training stops by itself, probably in" in done.stderr
    assert Path("whole/reaction.png").read_bytes().startswith(b"\x89PNG")

    def interrupt(row):
        if row["step"] == 77:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        wfhub.reaction(equation, precision=0.0005, out="cut", callback=interrupt)
    for _ in range(2):
        resumed = wfhub.resume("cut")
        assert resumed.energy == whole.energy
        np.testing.assert_equal(stored(resumed), stored(whole))
    longer = wfhub.resume("cut", steps=whole.result["steps"] + 6, **QUICK).result
    assert (longer["steps"], longer["stopped_by"]) == (whole.result["steps"] + 6, None)
    assert [one["eval_samples"] for one in longer["species"]] == [2048, 2048]


def test_a_run_says_when_its_cap_ended_it():
    flags = ["--molecule", "H2", "--set", "auto_stop=true", "--set", "steps=5"]
    done = call("finetune", *flags, "--precision", 0.01)
    assert "at its cap" in done.stdout
    assert "of the exact one; no bound" in done.stdout


def test_bars_stay_honest_when_sampling_stops_at_a_precision():
    rng, scores = np.random.default_rng(0), []
    for _ in range(400):
        goal, means = Goal(np.inf, 0.02), ChainMeans()
        while means.samples < (planned := goal.planned(means, 64)):
            while means.samples < planned:
                means.add(rng.standard_t(3, 64))  # the tails of a local energy near a node
        assert means.error <= 0.02
        scores.append(means.mean / means.error)
    assert np.std(scores) == pytest.approx(1, abs=0.1)


def test_samples_go_where_they_shrink_the_difference_most():
    design = ReactionPlan(equation="", coefficients=[-1, 2, 1], electrons_lost=0)
    molecules = [Molecule.load(name) for name in ("H2O", "H", "O")]
    manifest = planned("reaction", None, molecules, {}, reaction=design)
    scatters, costs = np.array([0.3, 0.01, 0.2]), np.array([1010, 11, 522])
    history = [Record(9, k, 0.0, 0.0, x, 0.5, False) for k, x in enumerate(scatters)]
    bars = np.array(precisions(manifest, history, 0.001))
    assert np.linalg.norm(bars * design.coefficients) == pytest.approx(0.001)
    for other in bars * np.random.default_rng(0).uniform(0.7, 1.3, (50, 3)):
        other *= 0.001 / np.linalg.norm(other * design.coefficients)
        assert costs @ (scatters / other) ** 2 > costs @ (scatters / bars) ** 2


def test_cube_files_hold_the_electrons_where_the_atoms_are():
    molecule = Molecule("HH", [[3, 1, -2], [3, 2.4, -2]])
    run = wfhub.finetune("h6-shared", molecule, steps=0, **QUICK)
    result = json.loads(call("density", run.path, "--samples", 20_000, "--json").stdout)
    for name, electrons in zip(result["files"], (2, 0), strict=False):
        with open(name) as file:
            cube = read_cube(file)
        volume = np.linalg.det(cube["spacing"] / units.Bohr)
        assert cube["data"].sum() * volume == pytest.approx(electrons, abs=1e-3)
        np.testing.assert_allclose(cube["atoms"].positions / units.Bohr, molecule.coords, atol=1e-4)
        if electrons:
            cells = np.indices(cube["data"].shape).reshape(3, -1) @ cube["data"].ravel()
            centre = cube["origin"] + cells / cube["data"].sum() @ cube["spacing"]
            np.testing.assert_allclose(centre / units.Bohr, [3, 1.7, -2], atol=0.03)
    assert wfhub.density(run, samples=1, spacing=1)["files"] != result["files"]
    for arguments in ({"geometry": 1}, {"spacing": 0.01}, {"out": run.path}):
        with pytest.raises(InputError):
            wfhub.density(run, **arguments)


def test_what_rounds_to_zero_has_no_minus_sign():
    row = {"molecule": "H", "coefficient": -1, "energy": -0.5, "casscf_energy": -0.5}
    tiny = {"energy": -1e-9, "energy_error": 1e-3, "estimate": -1e-9, "estimate_error": 1e-3}
    result = tiny | {"species": [tiny | row], "equation": "H -> H", "electrons_lost": 0}
    budget = dict.fromkeys(("steps", "training_samples", "rejected_updates", "seconds"), 0)
    assert "-0.0" not in of_run(result | budget | {"device": "cpu", "run": "run"})


def test_each_species_has_a_curve_above_its_own_energy():
    species = [
        GeometryResult.model_construct(molecule="$a^$", coefficient=n, energy=-1.0 - n)
        for n in (0, 1, 2)
    ]
    history = [Record(k + 1, k % 2, 0, -0.998 - k % 2, 0.1, 0.5, False) for k in range(40)]
    history.append(Record(41, 0, 0, np.nan, np.nan, 0.5, True))
    figure = species_figure(
        history, ReactionResult.model_construct(species=species, equation="$b^$")
    )
    *curves, _ = figure.axes[0].lines
    np.testing.assert_allclose([curve.get_ydata() for curve in curves], np.full((2, 16), 2.0))
    assert png(figure).startswith(b"\x89PNG")
