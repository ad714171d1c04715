import dataclasses

import jax
import numpy as np
import pytest
from helpers import TINY, orbital_values, planned, quick_jit, scattered, solved, with_patterns
from pyscf import ao2mo, ci, fci, scf

import wfhub
from wfhub.ansatz.model import Ansatz
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.orbitals.basis import tabulate
from wfhub.orbitals.system import from_arrays, to_arrays

PREDICTING = TINY | {"predicts_excitations": True}


def test_an_untrained_predictor_scales_the_doubles_of_cisd(float64):
    kept = {"determinants": 1, "virtuals": 3}
    problem, system = solved("water", **kept)[0], with_patterns("water", **kept)
    ansatz, electrons = Ansatz(AnsatzSettings(**PREDICTING), heads=False), scattered(system, 3)
    weights = jax.tree.map(lambda x: np.zeros(x.shape), ansatz.shapes(system))
    weights["backflow"]["prediction"]["shares"]["kernel"][0, [1, 6]] = -0.25  # no squares
    signs, logs = np.stack(
        [
            quick_jit(ansatz.amplitude)(weights, x, electrons)
            for x in (system, dataclasses.replace(system, excitations=None))
        ],
        1,
    )

    # The restricted solver, on the molecule itself, and every determinant written out.
    mean_field = scf.RHF(problem.mol)
    mean_field.mo_coeff = tabulate(problem)[1].T @ system.orbitals
    mean_field.mo_occ = 2.0 * (np.arange(8) < 5)
    solver = ci.CISD(mean_field, frozen=1).run(conv_tol=1e-12)
    leading, singles, doubles = solver.cisdvec_to_amplitudes(solver.ci)
    scaled = solver.amplitudes_to_cisdvec(1.0, 0 * singles, 0.25 * doubles / leading)
    vector = ci.cisd.to_fcivec(scaled, 8, 10, frozen=1)
    values = np.moveaxis(orbital_values(system, electrons), -1, 0)
    strings = np.asarray(fci.cistring.gen_occslst(range(8), 5))
    up, down = (np.linalg.det(x[:, strings]) for x in np.split(values, 2, axis=-1))
    expected = np.einsum("wu,ud,wd->w", up, vector, down) / (up[:, 0] * down[:, 0])
    assert np.abs(expected - 1).max() > 0.01
    np.testing.assert_allclose(signs.prod(0) * np.exp(logs[0] - logs[1]) - 1, expected - 1, 0.01)


@pytest.mark.parametrize("molecule", ["He", "water"])
def test_the_three_ranges_add_up_to_the_exact_integrals(molecule):
    kept = {"determinants": 1, "virtuals": 3}
    problem, system = solved(molecule, **kept)[0], with_patterns(molecule, **kept)
    excitations, orbitals = system.excitations, tabulate(problem)[1].T @ system.orbitals
    scaled = orbitals[:, excitations.virtuals[0]] / excitations.scales[0]
    pair = scaled, orbitals[:, excitations.core : system.n_up]
    for omega, first in ((0, 2), (1, 3), (0.4, 4)):
        with problem.mol.with_range_coulomb(omega):
            exact = ao2mo.general(problem.mol, 2 * pair, compact=False)
        miss = excitations.patterns["mixed"][first:].sum(0) + exact
        assert np.linalg.norm(miss) < 0.01 * np.linalg.norm(exact)


def test_a_strong_determinant_is_not_counted_twice():
    def largest(**kept):
        system = with_patterns("H2:r=4", virtuals=2, **kept)
        scales = system.excitations.scales[0]
        return np.abs(system.excitations.patterns["mixed"][0] * np.outer(scales, scales)).max()

    strong = abs(solved("H2:r=4")[2].amplitudes[1])
    assert largest(determinants=1) == pytest.approx(strong, abs=0.03) and largest() < 0.03


def test_patterns_are_stored():
    system = with_patterns("BeH", virtuals=2, train_excitations=False)
    assert jax.tree.all(jax.tree.map(np.array_equal, from_arrays(to_arrays(system)), system))


@pytest.mark.parametrize(
    ("command", "molecule", "asked", "expected"),
    [
        ("train", "water", {}, ("auto", True)),
        ("train", "water", {"optimizer.name": "kfac"}, ("auto", False)),
        ("train", "H4", {}, ("auto", False)),
        ("pretrain", "N2:r=2:2.2:0.1", {}, ("auto", False)),
        ("train", "water", {"orbitals.states": 2}, (0, True)),
    ],
)
def test_excitations_are_predicted_also_where_they_are_not_trained(
    command, molecule, asked, expected
):
    orbitals = planned(command, None, molecule, asked | {"ansatz": PREDICTING}).settings.orbitals
    assert (orbitals.virtuals, orbitals.train_excitations) == expected


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"ansatz": PREDICTING | {"heads": "orbital"}}, "needs dense heads"),
        ({"orbitals.virtuals": "many"}, "orbitals.virtuals"),
    ],
)
def test_settings_that_cannot_work_are_refused(asked, message):
    with pytest.raises(wfhub.InputError, match=message):
        planned("train", None, "water", asked)
