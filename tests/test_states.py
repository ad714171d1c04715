"""A run is of the state that was meant: its spin, its charges, and bound."""

from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK, call

import wfhub
from wfhub import Molecule
from wfhub.calculation.baselines import solutions, solve_all
from wfhub.calculation.planning import uses_ecp
from wfhub.calculation.preparation import refuse_unbound
from wfhub.calculation.spins import with_lowest_spins
from wfhub.molecules.equations import parse_equation, without_bare_cores
from wfhub.molecules.molecule import with_ecp
from wfhub.orbitals.settings import OrbitalSettings
from wfhub.orbitals.solution import occupations
from wfhub.reports.cubes import cube_text
from wfhub.training.settings import Settings
from wfhub.vmc.density import Grid


def loaded(text, **options):
    molecule = Molecule.load(text, **options)
    return with_ecp(molecule, molecule.numbers.max() > 10)


@pytest.mark.parametrize(
    ("text", "spin"),
    [
        ("B 0 0 0; C 0 0 1.49", 3),
        ("N 0 0 0; H 0 0 1.04", 2),
        ("N", 3),
        ("Li 0 0 0; H 0 0 1.6", 0),
        ("H 0 0 0; H 0 0 9", 0),  # a tie
        ("N 0 0 0; H 0 0 1.04:spin=0", 0),
        pytest.param("Al 0 0 0; C 0 0 1.955", 3, marks=pytest.mark.slow),
        pytest.param("N 0 0 -1.23; C 0 0 0; N 0 0 1.23", 2, marks=pytest.mark.slow),
    ],
)
def test_without_a_spin_the_lowest_state_is_taken(text, spin):
    assert with_lowest_spins([loaded(text)], OrbitalSettings())[0].spin == spin


def test_a_scan_keeps_one_spin():
    """Bent far enough, methylene is a singlet."""
    path = [Molecule.load(f"C; H 1 1.1; H 1 1.1 2 {angle}") for angle in (85, 135)]
    assert with_lowest_spins(path[:1], OrbitalSettings())[0].spin == 0
    assert [m.spin for m in with_lowest_spins(path, OrbitalSettings())] == [2, 2]


def test_a_run_says_which_spin_it_chose_and_checks_it():
    done = call(
        "finetune", "--molecule", "H 0 0 0; H 0 0 0.74", "--steps", 0, "--eval-samples", 2000
    )
    assert "spin 0 (chosen as the lowest state)" in done.stdout
    assert wfhub.load_run("runs/finetune-H2-1").result["spin_squared"] == pytest.approx(0, abs=0.01)


def test_training_cannot_drift_to_a_higher_spin():
    """From one determinant, the way downhill is to put each spin on an atom of its own."""
    options = {"settings": {"orbitals.determinants": 1, "optimizer.rate": 0.2}}
    result = wfhub.finetune("h6-shared", "H2:r=6", steps=400, eval_samples=20_000, **options).result
    assert result["spin_squared"] == pytest.approx(0, abs=0.05)
    assert result["energy"] < -0.99


def test_the_penalty_lifts_a_lower_triplet_above_the_singlet():
    held, free = solve_all([loaded("C:spin=0"), loaded("LiH")], Settings(), None, False)
    assert 2 * held.system.spin_penalty > 2 * 0.0464  # carbon's ¹D less ³P
    assert free.system.spin_penalty is None


@pytest.mark.parametrize(
    ("halogen", "bohr", "charge"),
    [("F", 30, 0), ("Cl", 25, 0), ("Cl", 14, 1)],
)
def test_a_stretched_salt_is_atoms_beyond_the_crossing_and_ions_within(halogen, bohr, charge):
    salt = loaded(f"Na 0 0 0; {halogen} 0 0 {bohr}", unit="bohr")
    problem, solution = solutions([salt], OrbitalSettings(), False)[0]
    density = solution.orbitals * occupations(solution).sum(0) @ solution.orbitals.T
    populations = np.diag(density @ problem.mol.intor("int1e_ovlp"))
    on_sodium = populations[: problem.mol.aoslice_by_atom()[0, 3]].sum()
    assert 1 - on_sodium == pytest.approx(charge, abs=0.05)


@pytest.mark.parametrize("name", ["H2:charge=-1", "He-", "Be-", "water:charge=-1", "H-:spin=2"])
def test_an_unbound_anion_is_refused(name):
    with pytest.raises(wfhub.InputError, match="unbound"):
        wfhub.finetune(molecule=name)
    assert not Path("runs").exists()


def test_anions_that_only_correlation_binds_are_not():
    assert refuse_unbound([loaded(name) for name in ("H-", "Li-", "B-", "OH-", "Na-")]) is None


def test_bare_cores_count_as_zero():
    parsed = parse_equation("Na -> Na+", None)
    assert uses_ecp(None, parsed.molecules, [])
    molecules, coefficients, lost = without_bare_cores(parsed)
    assert ([m.name for m in molecules], coefficients, lost) == (["Na"], [-1], 1)
    assert parse_equation("He+ -> He++", None).coefficients == [-1]
    assert not uses_ecp(None, parse_equation("Li -> Li+", None).molecules, [])


@pytest.mark.slow
def test_the_ionisation_energy_of_sodium():
    assert wfhub.reaction("Na -> Na+", steps=100).energy == pytest.approx(0.1862, abs=1e-3)


def test_a_cube_gives_the_charges_that_the_electrons_see():
    grid = Grid(np.zeros(3), (2, 2, 2), 0.2)
    text = cube_text(loaded("Na 0 0 0; F 0 0 1.9"), grid, np.zeros((2, 2, 2)), "density")
    columns = [[float(x) for x in line.split()[:2]] for line in text.split("\n")[6:8]]
    assert columns == [[11, 1], [9, 7]]


def test_a_turned_molecule_gets_fresh_heads(h2_run):
    def parts(text):
        run = wfhub.finetune(h2_run, text, unit="bohr", steps=0, **QUICK)
        return run._manifest.base.parts

    assert "heads" in parts("H 0 0 0; H 1.5 0 0")
    assert parts("H 0 0 0; H 0 0 1.4") == ["backflow", "embedding", "jastrow"]
