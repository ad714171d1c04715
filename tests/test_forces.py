import csv
import json
import math
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import ase.io
import jax
import numpy as np
import pytest
from ase import Atoms, units
from helpers import QUICK, TINY, break_energies, call, quick_jit, random_weights, scattered, solved

import wfhub
from wfhub.ansatz.model import Ansatz
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.calculation import baselines
from wfhub.calculation.stages import Calculation
from wfhub.cli.summaries import of_run
from wfhub.orbitals.system import cast
from wfhub.orbitals.tracking import followed
from wfhub.results.surface import greatest_barrier
from wfhub.training.schedule import next_geometries
from wfhub.training.settings import Settings
from wfhub.vmc.energy import energy_of_chunk
from wfhub.vmc.forces import ESTIMATORS, ForceMeans, ForceTerms, force_terms
from wfhub.workflows.relax import internal

# From the energies of Sims and Hagstrom, J. Chem. Phys. 124, 094101 (2006).
H2_SLOPE_AT_1_6 = 0.05314
TILTED = np.array([1, 2, -2]) / 3
ASE_FORCE = units.Hartree / units.Bohr


@pytest.fixture(scope="module")
def stretched(tmp_path_factory):
    molecule = wfhub.Molecule("HH", [[3, 1, 0], [3, 1, 0] + 1.6 * TILTED])
    return wfhub.finetune(
        "h6-shared", molecule, out=tmp_path_factory.mktemp("h2"), steps=500, **QUICK
    )


@pytest.mark.parametrize(
    ("estimator", "samples", "tolerance"),
    [
        pytest.param("warp", 300_000, 0.002, marks=pytest.mark.slow),
        ("zvzb", 50_000, 0.012),
    ],
)
def test_h2_forces_follow_the_exact_curve_in_the_inputs_axes(
    stretched, estimator, samples, tolerance
):
    options = {"seed": 0, "eval_samples": samples, "settings": {"force_estimator": estimator}}
    result = wfhub.evaluate(stretched, forces=True, **options).result
    expected = H2_SLOPE_AT_1_6 * np.array([TILTED, -TILTED])
    np.testing.assert_allclose(result["forces"], expected, atol=tolerance)
    errors = np.array(result["forces_error"])
    assert (np.abs(np.sum(result["forces"], 0)) < 4 * errors.sum(0)).all()


def test_antithetic_forces_cancel_the_spike_at_a_nucleus_and_keep_its_mean(float64):
    """For ψ = exp(-r + εz) about a proton, the force along z is 2ε/3 to first order."""
    tilt, system = 0.02, solved("H")[2]

    def log_abs(weights, system, points):
        return tilt * points[2, 0] - jax.numpy.linalg.norm(points[:, 0], axis=0)

    # A quadrature over ψ², since samples would leave it in noise.
    radii, (cosines, shares) = np.arange(0.0005, 12, 0.001), np.polynomial.legendre.leggauss(4)
    r, c = (x.ravel() for x in np.meshgrid(radii, cosines))
    points = np.stack([r * np.sqrt(1 - c**2), 0 * r, r * c])[:, None]
    density = r**2 * np.repeat(shares, len(radii)) * np.exp(2 * log_abs(None, None, points))
    terms = quick_jit(
        lambda x: ESTIMATORS["antithetic"](SimpleNamespace(log_abs=log_abs), None, system, x)
    )
    along = np.asarray(terms(points).direct[0, 2])
    assert np.average(along, weights=density) == pytest.approx(2 * tilt / 3, rel=0.01)
    # Plain Hellmann-Feynman reaches 1 / r² there.
    assert np.abs(along * r)[r < 0.2].max() < 3 * tilt


def test_warp_terms_are_the_derivatives_along_the_warp(float64):
    system, ansatz = solved("H3", cutoff=0.05)[2], Ansatz(AnsatzSettings(**TINY))
    weights, electrons = random_weights(ansatz, system), scattered(system, 200)
    drift = quick_jit(jax.grad(lambda r: ansatz.log_abs(weights, system, r).sum()))(electrons)
    # One walker is about 0.01 bohr from a node, where Pathak and Wagner's polynomial applies.
    x = np.minimum(1, 1 / (0.02 * np.linalg.norm(drift, axis=(0, 1))))
    chosen = [np.abs(x - 0.5).argmin(), *np.flatnonzero(x == 1)[:3]]
    electrons, x = electrons[..., chosen], x[chosen]
    terms = quick_jit(force_terms, static_argnums=(0, 1))(
        "warp", ansatz, weights, system, electrons
    )

    def warped(points, shift):
        closeness = jax.numpy.linalg.norm(points - system.nuclei[:, :, None, None], axis=1) ** -4
        return points + TILTED[:, None, None] * shift * closeness[1] / closeness.sum(0)

    @quick_jit
    def values(shift):
        moved = replace(system, nuclei=system.nuclei + shift * np.outer([0, 1, 0], TILTED))
        points = warped(electrons, shift)
        jacobian = jax.jacfwd(lambda r: warped(r, shift).sum((1, 2)))(electrons)
        volume = jax.numpy.linalg.slogdet(jacobian.transpose(2, 3, 0, 1))[1].sum(0)
        density = 2 * ansatz.log_abs(weights, moved, points) + volume
        return jax.numpy.stack([energy_of_chunk(ansatz, weights, moved, points), density])

    slopes = (values(1e-5) - values(-1e-5)) / 2e-5
    assert (x < 1).sum() == 1
    slopes *= 9 * x**2 - 15 * x**4 + 7 * x**6
    np.testing.assert_allclose([TILTED @ term[1] for term in terms], -slopes, rtol=1e-4, atol=1e-6)


def test_warp_terms_are_smooth_across_the_node_of_a_minor_determinant():
    system = cast(solved("H2:r=3")[2], np.float32)
    ansatz = Ansatz(AnsatzSettings(**TINY), heads=False)
    weights = jax.tree.map(lambda x: np.zeros(x.shape, np.float32), ansatz.shapes(system))
    electrons = np.repeat(scattered(system, 1), 8, axis=-1).astype(np.float32)
    electrons[0, 0] = np.geomspace(1e-4, 1e-7, 8)  # the antibonding orbital vanishes at x = 0
    terms = quick_jit(force_terms, static_argnums=(0, 1))(
        "warp", ansatz, weights, system, electrons
    )
    assert len(system.amplitudes) > 1
    assert np.ptp(terms.direct, axis=-1).max() < 0.01


def test_force_error_bars_match_the_scatter():
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        means, noise = ForceMeans(), rng.normal(size=(5, 3, 1, 1, 64))
        for direct, response, energy in noise:
            means.add(ForceTerms(0.1 * direct, 3 + response + energy), energy[0, 0] - 40)
        found.append([means.chains().mean.item(), means.chains().error.item()])
    values, errors = np.transpose(found)
    assert values.mean() == pytest.approx(1, abs=0.03)
    assert errors.mean() == pytest.approx(values.std(), rel=0.15)


def test_followed_orbitals_undo_signs_and_mixing():
    problem, solution, system = solved("LiH", cutoff=0.03)
    scrambled = solution.orbitals.copy()
    scrambled[:, :2] = scrambled[:, :2] @ [[0.6, 0.8], [0.8, -0.6]]
    scrambled[:, 2:] = -scrambled[:, :1:-1]
    again = followed(system, problem, solution._replace(orbitals=scrambled))
    np.testing.assert_allclose(again.orbitals, system.orbitals, atol=1e-8)


def test_scan_writes_what_ase_and_wfhub_read_back():
    arguments = ["--molecule", "H2:r=1.2:1.6:0.2", "--steps", 30, "--eval-samples", 10_000]
    done = call("scan", "--base", "h6-shared", *arguments, "--forces", "--out", "scan", "--json")
    result = json.loads(done.stdout)
    assert result["barrier"] is None  # The wall of a well is none.
    with Path("scan/scan.csv").open() as file:
        table = list(csv.DictReader(file))
    frames = ase.io.read("scan/scan.xyz", ":")
    for r, row, atoms, line in zip((1.2, 1.4, 1.6), result["results"], frames, table, strict=True):
        assert atoms.get_potential_energy() == pytest.approx(
            row["energy"] * units.Hartree, abs=1e-9
        )
        np.testing.assert_allclose(
            atoms.get_forces(), ASE_FORCE * np.array(row["forces"]), atol=1e-7
        )
        assert atoms.get_distance(0, 1) == pytest.approx(r * units.Bohr)
        assert (float(line["r"]), float(line["force_2x"])) == (r, row["forces"][1][0])
    assert wfhub.Molecule.load("scan/scan.xyz@3").coords[1, 0] == pytest.approx(1.6)
    assert "Barrier" not in call("resume", "scan", "--steps", 33).stdout
    barrier = {"energy": 0.0155, "energy_error": 0.0002, "from": 0, "to": 1}
    assert "from geometry 0 to 1" in of_run(result | {"barrier": barrier})


def test_a_killed_scan_keeps_the_geometries_that_it_has_evaluated(monkeypatch):
    evaluate, evaluated = Calculation._estimate, []

    def watched(calculation, geometry, *rest):
        evaluated.append(geometry)
        if evaluated == [0, 1, 2]:
            shutil.copytree("whole", "killed")  # What kill -9 would leave.
        return evaluate(calculation, geometry, *rest)

    monkeypatch.setattr(Calculation, "_estimate", watched)
    whole = wfhub.scan("h6-shared", "H2:r=1.2:1.6:0.2", steps=3, out="whole", **QUICK)
    resumed = wfhub.resume("killed")
    assert evaluated == [0, 1, 2, 2]
    for ours, expected in zip(resumed.result["results"], whole.result["results"], strict=True):
        assert ours["energy"] == expected["energy"]


def test_failed_geometries_do_not_lose_the_others(monkeypatch):
    solve = baselines.solve_cached

    def failing(problem, neighbour):
        if problem.mol.atom_coords()[1, 0] < 0.62:
            raise np.linalg.LinAlgError("singular")
        return solve(problem, neighbour)

    monkeypatch.setattr(baselines, "solve_cached", failing)
    break_energies(
        monkeypatch, lambda state: state.step and next_geometries(Settings(), state) == [2]
    )
    molecules = [wfhub.Molecule("HH", [[0, 0, 0], [r, 0, 0]], name="=1+1") for r in (1.2, 1.4, 1.5)]
    with pytest.warns(wfhub.WfhubWarning, match="CASSCF failed|not finite"):
        run = wfhub.scan("h6-shared", molecules, steps=60, **QUICK)
    first, second, third = run.result["results"]
    assert (first["energy"], third["energy"], third["steps"]) == (None, None, 20)
    assert second["energy"] == pytest.approx(-1.1745, abs=0.01)
    assert [atoms.info["geometry"] for atoms in ase.io.read(run.path / "scan.xyz", ":")] == [1]
    assert (run.path / "scan.csv").read_text().splitlines()[1].startswith("0,'=1+1,")
    assert [psi is None for psi in run.wavefunctions] == [True, False, True]


def test_the_barrier_is_the_greatest_climb_to_a_maximum():
    energies = np.array([np.nan, 9, 1, np.nan, 6, 0, 2])
    assert greatest_barrier(energies, np.full(7, 0.1)).energy == 5
    assert greatest_barrier(energies, np.full(7, 3.0)) is None
    well = np.array([-8.01, -8.07, -8.05, -8.0, -7.98, -7.9801])
    assert greatest_barrier(well, np.full(6, 1e-3)) is None
    twist = greatest_barrier(np.array([0, 0.03, 0.1]), np.full(3, 1e-3), mirrored_end=True)
    assert twist.energy == 0.1


@pytest.mark.parametrize("points", [2, 3, 5, 11, 20, 100])
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_flat_scan_seldom_shows_a_barrier(points, mirrored):
    rng = np.random.default_rng(0)
    errors = rng.uniform(1e-4, 3e-4, points)
    found = [greatest_barrier(rng.normal(0, errors), errors, mirrored) for _ in range(1000)]
    assert np.mean([barrier is not None for barrier in found]) <= 0.05


@pytest.mark.parametrize(("bond", "samples"), [(12, 4000), (1.5, 64)], ids=["apart", "noisy"])
def test_forces_that_are_lost_in_noise_show_no_minimum(bond, samples):
    options = {"steps": 10, "eval_samples": samples, "max_geometries": 2, "tolerance": 0.02}
    with pytest.warns(wfhub.WfhubWarning, match="lost in noise"):
        result = wfhub.relax("h6-shared", f"H2:r={bond}", **options).result
    assert not result["converged"]
    assert math.dist(*result["coords"]) == pytest.approx(bond - 0.567 * (bond > 5), abs=0.01)


def test_rigid_motions_are_removed():
    coords, forces = np.random.default_rng(0).normal(size=(2, 4, 3))
    kept = internal(forces, coords)
    np.testing.assert_allclose([kept.sum(0), np.cross(coords, kept).sum(0)], 0, atol=1e-12)
    pull = np.array([coords[1] - coords[0], coords[0] - coords[1]])
    np.testing.assert_allclose(internal(pull, coords[:2]), pull)


@pytest.mark.slow
def test_relax_finds_h2():
    run = wfhub.relax("h6-shared", "H2:r=1.7", steps=100, eval_samples=300_000)
    coords = np.array(run.result["coords"])
    assert run.result["converged"]
    assert np.linalg.norm(coords[1] - coords[0]) == pytest.approx(1.401, abs=0.01)
    np.testing.assert_array_equal(run.wavefunction.molecule.coords, coords)
    assert len(ase.io.read(run.path / "trajectory.xyz", ":")) == len(run.result["trajectory"])
    assert 0 in run.history["geometry"][300:]


def test_relax_resumes_on_the_same_path():
    options = {"steps": 20, "eval_samples": 8000}
    run = wfhub.relax("h6-shared", "H2:r=1.9", **options)
    assert len(run.result["trajectory"]) > 2

    def interrupt(row):
        if row["step"] == 70:  # on the second geometry
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        wfhub.relax("h6-shared", "H2:r=1.9", out="cut", callback=interrupt, **options)
    assert "Converged" in call("resume", "cut").stdout
    assert wfhub.load_run("cut").result["coords"] == run.result["coords"]


def test_the_calculator_moves_without_compiling_or_writing(caplog):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 1.7 * units.Bohr]])
    atoms.calc = wfhub.ase.Calculator(base="h6-shared", steps=100, eval_samples=25_000)
    before = atoms.get_potential_energy()
    atoms.positions[1, 2] = 1.6 * units.Bohr
    with jax.log_compiles():
        forces = atoms.get_forces()
    assert "Compiling" not in caplog.text
    assert forces[0, 2] == pytest.approx(H2_SLOPE_AT_1_6 * ASE_FORCE, abs=0.008 * ASE_FORCE)
    assert atoms.get_potential_energy() == pytest.approx(-1.168583 * units.Hartree, abs=0.06)
    assert atoms.get_potential_energy() < before
    assert not list(Path().iterdir())
