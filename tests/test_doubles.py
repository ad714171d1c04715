import itertools

import jax
import numpy as np
import pytest
from helpers import planned, quick_jit, solved

from wfhub.ansatz import jets
from wfhub.ansatz.doubles import excited
from wfhub.ansatz.layers import Antisymmetry
from wfhub.orbitals.system import from_arrays, to_arrays
from wfhub.orbitals.tracking import followed


@quick_jit
def minors(points):
    """Jets of all the determinants, for orbitals 1, x, y and virtuals z, xy."""
    x, y, z = (jets.widen(jets.seed(points)[k : k + 1]) for k in range(3))
    found = excited(jets.concatenate([x * 0 + 1, x, y]), jets.concatenate([z, x * y]), 1)
    scale, (left, right) = jets.elementwise(jax.numpy.exp, found.log_abs) * found.sign, found.pair
    odd = Antisymmetry(2)(2 * np.eye(16, dtype="f4")[3].reshape(4, 4))
    double = (
        jets.total(jets.matmul(2 * odd, jets.merge_leading(left)) * jets.merge_leading(right), 0)
        * 0.5
    )
    return jets.concatenate([found.own, jets.merge_leading(found.singles), double[None]]) * scale


@pytest.mark.parametrize("distance", [1, 1e-5], ids=["anywhere", "on the leading node"])
def test_excitations_are_the_determinants_that_they_stand_for(distance):
    points = np.float32([[0.1, 0.6, 1.1], [0.3, 0.8, 1.3 + distance], [0.5, -0.7, 0.2]])
    strings = [(0, 1, 2)] + [(0, *x) for a in (3, 4) for x in ((a, 2), (1, a))] + [(0, 3, 4)]

    def plain(r):
        orbitals = np.stack([r[0] ** 0, *r, r[0] * r[1]])
        return np.linalg.det(orbitals[np.array(strings)])

    # Each is linear in every coordinate, so the differences are exact and the Laplacian is zero.
    found, here = minors(points[..., None]), plain(np.float64(points))
    np.testing.assert_allclose(found.value[:, 0], here, atol=1e-5)
    np.testing.assert_allclose(found.laplacian, 0, atol=1e-3)
    for axis, electron in itertools.product(range(3), repeat=2):
        moved = plain(points + np.outer(np.eye(3)[axis], np.eye(3)[electron]))
        np.testing.assert_allclose(found.jacobian[:, electron, axis, 0], moved - here, atol=1e-4)


def test_virtuals_are_empty_and_orthonormal_and_are_stored_and_followed():
    problem, solution, system = solved("BeH", virtuals=6)
    every = np.hstack([solution.orbitals, solution.further])
    overlap = every.T @ problem.mol.intor("int1e_ovlp") @ every
    np.testing.assert_allclose(overlap, np.eye(len(overlap)), atol=1e-8)
    up, down = map(set, system.excitations.virtuals)
    assert (len(up), up & set(system.up_strings[system.up_of[0]])) == (6, set())
    assert system.up_strings[system.up_of[0], -1] in down  # the unpaired electron's orbital
    assert jax.tree.all(jax.tree.map(np.array_equal, from_arrays(to_arrays(system)), system))
    again = followed(system, problem, solution._replace(further=-solution.further[:, ::-1]))
    np.testing.assert_allclose(again.orbitals, system.orbitals, atol=1e-8)


@pytest.mark.parametrize(
    ("command", "molecule", "expected"),
    [
        ("finetune", "N2", True),
        ("train", "water", True),
        ("finetune", "H10", False),
        ("scan", "N2:r=2:2.2:0.1", False),
        ("relax", "N2", False),
    ],
)
def test_one_molecule_with_heavy_atoms_trains_them(command, molecule, expected):
    settings = planned(command, None, molecule).settings
    orbitals = settings.orbitals
    assert bool(orbitals.virtuals and orbitals.train_excitations) == expected
    assert bool(orbitals.virtuals) == (expected or settings.ansatz.predicts_excitations)
