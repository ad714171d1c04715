import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.hessian import thermo

import wfhub
from wfhub.cli.summaries import of_run
from wfhub.orbitals.derivatives import Sketch, sketched
from wfhub.results.models import GeometryResult
from wfhub.results.structure import displacements, structure

# Morse curves: H2's, and a stiffer and shorter one to stand for Hartree-Fock.
TRUE, ROUGH = (0.1745, 1.029, 1.401), (0.2, 1.01, 1.38)
WAVENUMBER = 1.029 * np.sqrt(2 * 0.1745 / 918.576) * 219474.63


def row(forces, error):
    effort = dict.fromkeys(("steps", "training_samples", "rejected_updates", "seed", "seconds"), 0)
    plain = {"molecule": "", "device": "", "energy": 0, "energy_error": 0, "local_energy_std": 0}
    forces = np.reshape(forces, (-1, 3))
    errors = np.full_like(forces, error)
    return GeometryResult(forces=forces.tolist(), forces_error=errors.tolist(), **effort, **plain)


def morse(molecule, depth, rate, length):
    decay = np.exp(-rate * (molecule.coords[1, 2] - molecule.coords[0, 2] - length))
    along = np.array([0, 0, -1, 0, 0, 1])
    curvature = 2 * depth * rate**2 * decay * (2 * decay - 1)
    return -2 * depth * rate * decay * (1 - decay) * along, curvature * np.outer(along, along)


def fitted(points, error=0.0, rng=None):
    centre = wfhub.Molecule("HH", [[0, 0, 0], [0, 0, 1.41]])
    moves = displacements(centre, morse(centre, *ROUGH)[1])[:points]
    molecules = [wfhub.Molecule("HH", centre.coords + x) for x in moves]
    rows = []
    for molecule in molecules:
        noise = error * rng.normal() * np.array([0, 0, -1, 0, 0, 1]) if rng else 0
        rows.append(row(morse(molecule, *TRUE)[0] + noise, error))
    sketch = Sketch(*map(np.array, zip(*(morse(x, *ROUGH) for x in molecules), strict=True)))
    return structure(molecules, rows, sketch)


def test_anharmonicity_and_a_missed_minimum_do_no_harm():
    found = fitted(3)
    assert found["bonds"][0].value == pytest.approx(1.401, abs=0.001)
    assert found["wavenumbers"] == pytest.approx([WAVENUMBER], rel=0.002)
    assert found["zero_point_energy"] == pytest.approx(WAVENUMBER / 219474.63 / 2, rel=0.002)


@pytest.mark.parametrize("points", [1, 3])
def test_the_bars_are_the_scatter_that_noisy_forces_cause(points):
    rng = np.random.default_rng(0)
    found = [fitted(points, 0.003, rng) for _ in range(100)]
    pairs = [[(x["bonds"][0].value, x["bonds"][0].error) for x in found]]
    if points > 1:
        pairs.append([(*x["wavenumbers"], *x["wavenumbers_error"]) for x in found])
    for values, errors in map(np.transpose, pairs):
        assert values.std() == pytest.approx(errors.mean(), rel=0.2)


@pytest.mark.parametrize(
    ("coords", "imaginary"),
    [
        ([[0, 0, 0], [1.4154, 1.0930, 0], [-1.4154, 1.0930, 0]], 0),
        ([[0, 0, 0], [1.7480, 0, 0], [-1.7480, 0, 0]], 2),
    ],
)
def test_water_bent_and_straight_agrees_with_pyscf(coords, imaginary):
    """At Hartree-Fock's stationary points, with its own forces."""
    water = wfhub.Molecule("OHH", coords)
    own = sketched([water])
    moves = displacements(water, own.hessians[0])
    molecules = [wfhub.Molecule("OHH", water.coords + x) for x in moves]
    sketch = Sketch(-moves.reshape(-1, 9) @ own.hessians[0], own.hessians[[0] * len(moves)])
    found = structure(molecules, [row(x, 1e-4) for x in sketch.forces], sketch)

    mol = gto.M(atom=list(zip("OHH", coords, strict=True)), unit="bohr", basis="cc-pvdz", verbose=0)
    masses = np.array([15.994915, 1.007825, 1.007825])
    hessian = scf.RHF(mol).run().Hessian().kernel()
    known = thermo.harmonic_analysis(mol, hessian, imaginary_freq=False, mass=masses)
    assert found["wavenumbers"] == pytest.approx(known["freq_wavenumber"], abs=1)
    assert [x.atoms for x in found["bonds"] + found["angles"]] == [[0, 1], [0, 2], [1, 0, 2]]
    assert found["angles"][0].value == pytest.approx(180 if imaginary else 104.65, abs=0.01)
    whole = row(own.forces, 0).having(symbols=list("OHH"), coords=coords, **found).as_dict()
    whole |= {"converged": True, "trajectory": [], "results": [], "base": None, "run": ""}
    assert of_run(whole).count("imaginary") == imaginary


def test_one_electron_has_a_curvature_too():
    [hessian] = sketched([wfhub.Molecule("HH", [[0, 0, 0], [0, 0, 2]], charge=1)]).hessians
    assert hessian[2, 2] == pytest.approx(0.103, rel=0.1)


def test_frequencies_of_hydrogen_and_their_resumption(h2_run):
    run = wfhub.frequencies(h2_run, "H2", steps=20, eval_samples=40_000, tolerance=0.01)
    [bond], result = run.result["bonds"], run.result
    assert abs(bond["value"] - 1.4011) < 4 * bond["error"] < 0.03
    assert abs(result["wavenumbers"][0] - 4401) < 4 * result["wavenumbers_error"][0] < 500
    assert wfhub.resume(run).result["wavenumbers"] == pytest.approx(result["wavenumbers"])
