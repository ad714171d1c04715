import os
from pathlib import Path

import numpy as np
import pytest
from helpers import bare_psi, orbital_values, quick_jit, scattered, solved
from pyscf import gto, lib, mcscf, scf
from scipy.spatial.transform import Rotation

from wfhub import InputError, Molecule
from wfhub.orbitals import cached, casscf
from wfhub.orbitals.degeneracy import paired_up
from wfhub.orbitals.exponentials import exponential_shells
from wfhub.orbitals.guesses import valence_share
from wfhub.orbitals.problem import AUTOMATIC_DETERMINANTS, ActiveSpace, pose
from wfhub.orbitals.settings import OrbitalSettings
from wfhub.orbitals.system import build_system, share_shapes
from wfhub.vmc.observables import spin_squared


@pytest.mark.parametrize("basis", ["6-311G", "cc-pVQZ"])  # the second has g functions
def test_orbitals_match_pyscf_outside_the_cusp_radii(float64, basis):
    problem, solution, system = solved("Li 0 0 0; H 0.7 -0.9 1.1", basis=basis, cutoff=0)
    points = scattered(system, 40).reshape(3, 1, -1)
    values = np.asarray(quick_jit(orbital_values)(system, points))[:, 0]
    expected = (problem.mol.eval_gto("GTOval_sph", points[:, 0].T) @ solution.orbitals).T
    distances = np.linalg.norm(points - system.nuclei.T[:, :, None], axis=0)
    outside = (distances > system.basis.cusp_radii[:, None]).all(0)
    assert 0 < outside.sum() < len(outside)
    np.testing.assert_allclose(values[:, outside], expected[:, outside], atol=1e-10)
    np.testing.assert_allclose(values[:, ~outside], expected[:, ~outside], atol=0.03)


def test_exponentials_match_their_gaussian_fits(float64):
    problem, solution, system = solved("Li 0 0 0; H 0.7 -0.9 1.1", cutoff=0)
    points = scattered(system, 40).reshape(3, 1, -1)
    values = np.asarray(quick_jit(orbital_values)(system, points))[:, 0]
    expected = (problem.mol.eval_gto("GTOval_sph", points[:, 0].T) @ solution.orbitals).T
    distances = np.linalg.norm(points - system.nuclei.T[:, :, None], axis=0)
    outside = (distances > system.basis.cusp_radii[:, None]).all(0)
    np.testing.assert_allclose(values[:, outside], expected[:, outside], atol=2e-3)


# Hartree-Fock limits of Bunge, Barrientos and Bunge, At. Data Nucl. Data Tables 53, 113 (1993).
@pytest.mark.parametrize(
    ("atom", "limit"), [("He", -2.86168), ("Be", -14.57302), ("N", -54.40093), ("Ne", -128.54710)]
)
def test_exponentials_come_near_the_hartree_fock_limit(atom, limit):
    energy = scf.RHF(pose(Molecule.load(atom), OrbitalSettings()).mol).kernel()
    assert limit < energy < limit + 0.002


@pytest.mark.parametrize("charge", range(1, 19))
def test_every_shell_has_its_cusp(charge):
    *occupied, _ = exponential_shells(charge, 0)
    for momentum, (exponents, weights, _) in enumerate(occupied):
        slopes = exponents @ weights
        np.testing.assert_allclose(slopes, weights.sum(0) * charge / (momentum + 1), atol=1e-6)


def test_cusp_correction_joins_smoothly(float64):
    _, _, system = solved("LiH", radial="gaussian")
    for nucleus, radius in zip(system.nuclei, system.basis.cusp_radii, strict=True):
        radii = radius + 1e-4 * np.arange(-4, 5)
        points = nucleus[:, None, None] + np.array([0.6, 0, 0.8])[:, None, None] * radii
        curvature = np.diff(quick_jit(orbital_values)(system, points)[:, 0], 2) / 1e-8
        assert np.ptp(curvature, axis=1).max() < 0.1


@pytest.mark.parametrize(("molecule", "spin"), [("H4:a=2.5,x=3", 0), ("H3:a=2.5,x=3", 1)])
def test_full_expansion_is_a_spin_eigenfunction(float64, molecule, spin):
    """It is only if every determinant has the right sign."""
    _, _, system = solved(molecule, determinants=200, cutoff=0)
    measure = quick_jit(lambda r: spin_squared(lambda r: bare_psi(system, r), system.n_up, r))
    values = measure(scattered(system, 20))
    assert np.median(np.abs(values - spin / 2 * (spin / 2 + 1))) < 1e-3


def test_padding_leaves_the_wavefunction_alone(float64):
    systems = [solved(name)[2] for name in ("H4:a=1.3,x=3", "H4:a=3,x=3")]
    assert len(systems[0].amplitudes) < len(systems[1].amplitudes)
    padded = share_shapes(systems)
    assert padded[0].up_strings.shape == padded[1].up_strings.shape
    electrons, psi = scattered(systems[0], 5), quick_jit(bare_psi)
    np.testing.assert_allclose(psi(padded[0], electrons), psi(systems[0], electrons))


def test_a_triple_bond_keeps_its_determinants_however_it_is_turned():
    for axis in Rotation.random(3, rng=0).apply([2.07, 0, 0]):
        problem = pose(Molecule("NN", [[0, 0, 0], axis]), OrbitalSettings(basis="STO-3G"))
        amplitudes = casscf.solve(problem).amplitudes
        assert np.count_nonzero(np.abs(amplitudes / amplitudes[0]) > 0.1) == 3


def test_a_diradical_has_two_determinants_however_its_orbitals_are_mixed():
    """Mixed by a few degrees, twisted ethene has two more, without which it is partly ionic."""
    paired = np.diag([0.5003**0.5, -(0.4997**0.5)])  # as uneven as CASSCF leaves it
    active = ActiveSpace(core=0, orbitals=2, up=1, down=1)
    for degrees in (7, 22, 38):
        mixing = Rotation.from_euler("z", degrees, degrees=True).as_matrix()[:2, :2]
        _, vector = paired_up(mixing, mixing.T @ paired @ mixing, active)
        np.testing.assert_allclose(np.abs(vector), np.abs(paired), atol=1e-10)


def test_turning_degenerate_orbitals_leaves_the_state_alone():
    problem = pose(Molecule.load("CH4"), OrbitalSettings(basis="STO-3G"))
    solver = mcscf.CASCI(scf.RHF(problem.mol).run(), 8, 8).run(natorb=True)
    orbitals, vector = paired_up(solver.mo_coeff, np.asarray(solver.ci), problem.active)
    assert np.abs(orbitals - solver.mo_coeff).max() > 0.01
    one, core = solver.get_h1eff(orbitals)
    energy = solver.fcisolver.energy(one, solver.get_h2eff(orbitals), vector, 8, (4, 4))
    assert core + energy == pytest.approx(solver.e_tot, abs=1e-8)


def test_casscf_agrees_with_plain_pyscf():
    mol = gto.M(atom=[("H", (1.8 * k, 0, 0)) for k in range(4)], unit="bohr", basis="6-311G")
    mol.verbose = 0
    expected = mcscf.CASSCF(scf.RHF(mol).run(), 4, 4).kernel()[0]
    assert solved("H4", radial="gaussian")[1].energy == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("length", [10, 60])
def test_stretched_bond_gets_both_determinants(length):
    _, solution, system = solved(f"H2:r={length}")
    assert solution.energy == pytest.approx(-1, abs=1e-3)
    np.testing.assert_allclose(system.amplitudes, [1, -1], atol=0.01)


def test_a_stretched_triple_bond_gives_two_quartet_atoms():
    assert solved("N2:r=5")[1].energy == pytest.approx(2 * solved("N")[1].energy, abs=0.005)


@pytest.mark.parametrize(
    ("name", "atoms"), [("N2:r=15", "NN"), ("OH:r=30", "OH"), ("CO:r=16", "CO")]
)
def test_a_broken_bond_gives_its_atoms_ground_states(name, atoms):
    energy, *parts = (solved(x, radial="gaussian")[1].energy for x in (name, *atoms))
    assert energy == pytest.approx(sum(parts), abs=2e-4)


def test_stretched_dicarbon_keeps_all_valence_orbitals():
    problem, solution, _ = solved("C 0 0 0; C 0 0 1.8", radial="gaussian")
    assert valence_share(problem.mol, solution.orbitals) > 0.8
    assert solution.energy < -75.4829


def test_a_neighbour_rescues_a_poor_start(monkeypatch):
    neighbour, right = (solved(f"C 0 0 0; C 0 0 {z}", radial="gaussian") for z in (1.7, 1.8))
    monkeypatch.setattr(casscf, "valence_orbitals", lambda mol, ordered: ordered)
    assert casscf.solve(right[0], neighbour[1]).energy == pytest.approx(right[1].energy, abs=5e-4)


def test_casscf_keeps_the_requested_spin():
    singlet, triplet = (solved("C", spin=spin)[1] for spin in (0, 2))
    assert singlet.casscf_converged
    assert singlet.energy > triplet.energy + 0.03


def test_unsound_casscf_is_retried_and_then_reported(monkeypatch):
    attempts, original = [], casscf._casscf

    def recorded(*arguments, sturdy):
        attempts.append(sturdy)
        return original(*arguments, sturdy=sturdy)

    monkeypatch.setattr(casscf, "_casscf", recorded)
    monkeypatch.setattr(casscf, "_is_sound", lambda *_: False)
    solution = casscf.solve(pose(Molecule.load("H2"), OrbitalSettings()))
    assert attempts == [False, True]
    assert not solution.casscf_converged
    assert solution.energy == pytest.approx(solved("H2")[1].energy, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "space"),
    [
        ("H10", (10, 10)),
        ("H20", (10, 10)),
        ("ethene", (10, 10)),
        ("Be", (2, 4)),
        ("H-", (2, 2)),
        ("O2", (12, 8)),
    ],
)
def test_automatic_active_space(name, space):
    active = pose(Molecule.load(name), OrbitalSettings()).active
    assert (active.up + active.down, active.orbitals) == space
    assert active.determinants <= AUTOMATIC_DETERMINANTS


@pytest.mark.parametrize(
    "settings",
    [
        {"active_electrons": 3, "active_orbitals": 4},
        {"active_electrons": 6, "active_orbitals": 4},
        {"active_electrons": 4, "active_orbitals": 1},
        {"active_electrons": 2, "active_orbitals": 25},
        {"active_electrons": 2},
        {"basis": "no-such-basis"},
        {"basis": "ccecp-cc-pvdz"},
        {"basis": "lanl2dz"},
    ],
)
def test_impossible_orbital_settings_are_refused(settings):
    molecule = Molecule.load("LiH") if "basis" not in settings else Molecule.load("Na")
    with pytest.raises(InputError):
        pose(molecule, OrbitalSettings(**settings))


def test_casscf_cache_hits_and_survives_damage(monkeypatch):
    monkeypatch.setenv("WFHUB_CACHE", os.path.abspath("cache"))
    calls = []
    monkeypatch.setattr(cached, "solve", lambda *given: calls.append(1) or casscf.solve(*given))
    problem = pose(Molecule.load("H2"), OrbitalSettings())
    first, second = cached.solve_cached(problem), cached.solve_cached(problem)
    assert len(calls) == 1
    np.testing.assert_equal(tuple(first), tuple(second))

    [entry] = Path("cache/casscf").iterdir()
    entry.write_bytes(entry.read_bytes()[:-60] + bytes(60))
    assert cached.solve_cached(problem).energy == pytest.approx(first.energy)
    assert len(calls) == 2

    monkeypatch.setenv("WFHUB_CACHE", str(entry.absolute()))  # a file, so nothing can be written
    assert cached.solve_cached(problem).energy == pytest.approx(first.energy)


def test_a_large_process_still_computes_the_integrals_once(monkeypatch):
    problem = pose(Molecule.load("LiH"), OrbitalSettings(basis="STO-3G"))
    monkeypatch.setattr(lib, "current_memory", lambda: (50_000, 50_000))
    monkeypatch.setattr(scf.hf.SCF, "get_jk", lambda *_, **__: pytest.fail("integrals recomputed"))
    assert casscf.solve(problem).casscf_converged


def test_the_shortcuts_for_large_molecules_change_little(monkeypatch):
    problem, solution, system = solved("HF")
    monkeypatch.setattr("wfhub.orbitals.meanfield._MANY_FUNCTIONS", 0)
    quick = casscf.solve(problem)
    assert quick.casscf_converged
    assert quick.energy == pytest.approx(solution.energy, abs=0.005)
    fitted = build_system(problem, solution, OrbitalSettings()).extents
    np.testing.assert_allclose(fitted, system.extents, rtol=1e-3)
