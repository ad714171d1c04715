"""A wavefunction with no run: its weights, its pure functions, its samples and its orbitals."""

from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import QUICK, Pooled, quick_jit
from jax.flatten_util import ravel_pytree
from pyscf import dft, gto, mcscf, scf

import wfhub
from wfhub import InputError

POINTS = np.array([[0.3, 0.5, 0], [1.1, -0.4, 0.7]])


@pytest.fixture(scope="module")
def psi():
    return wfhub.load_base("h6-shared").attach("H2")


def test_attach_starts_as_finetune_does_and_writes_nothing(psi):
    assert not list(Path().iterdir())
    start = wfhub.finetune("h6-shared", "H2", steps=0, **QUICK).wavefunction
    np.testing.assert_equal(psi.weights, start.weights)
    np.testing.assert_equal(psi.weights["jastrow"], wfhub.load_base("h6-shared").weights["jastrow"])
    assert float(psi(POINTS).log_abs) == float(start(POINTS).log_abs)
    psi.weights["jastrow"]["output"]["kernel"][:] = 0
    assert psi.weights["jastrow"]["output"]["kernel"].any()


def test_derivatives_with_a_head_agree_with_finite_differences(float64):
    far = wfhub.Molecule("HH", [[3, 1, 0], [3, 1, 1.4]])
    psi, rng = wfhub.load_base("h6-shared").attach(far, head=Pooled()), np.random.default_rng(0)
    weights = jax.tree.map(lambda x: x + 0.1 * rng.normal(size=x.shape), psi.weights)
    (flat, unravel), x = ravel_pytree(weights), POINTS + far.coords[0]
    log_abs = quick_jit(lambda flat, x: psi.log_abs(unravel(flat), x))
    direction = rng.normal(size=flat.shape)
    above, below = (log_abs(flat + k * direction, x) for k in (1e-6, -1e-6))
    slope = quick_jit(jax.grad(lambda flat: psi.log_abs(unravel(flat), x)))(flat) @ direction
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-6)

    mean = ravel_pytree(psi.with_weights(weights).gradient(np.stack([x, x]), [1, 3]))[0]
    np.testing.assert_allclose(mean @ direction, 2 * slope, rtol=1e-4)

    steps = 1e-4 * np.eye(6).reshape(6, 2, 3)
    ratios = [np.exp(log_abs(flat, x + step) - log_abs(flat, x)) for step in (*steps, *-steps)]
    attraction = (1 / np.linalg.norm(x[:, None] - far.coords, axis=-1)).sum()
    expected = (12 - sum(ratios)) / 2e-8 - attraction + 1 / np.linalg.norm(x[0] - x[1]) + 1 / 1.4
    np.testing.assert_allclose(quick_jit(psi.local_energy)(x[None], weights), expected, atol=1e-5)
    bare = wfhub.load_base("h6-shared").attach(far)
    term = Pooled().apply({"params": psi.weights["head"]}, bare.embed(x), x)
    np.testing.assert_allclose(psi(x).log_abs - bare(x).log_abs, term, atol=1e-6)


def test_samples_give_the_energy_and_the_paired_estimator_its_change(psi):
    x, energies = psi.sample(256), []
    np.testing.assert_array_equal(x, psi.sample(256))
    for seed in range(40):
        x = psi.sample(256, seed, start=x)
        energies.append(psi.local_energy(x))
    own, error = psi.energy(3e-4), float(np.mean(energies, 0).std()) / 16
    assert np.mean(energies) == pytest.approx(own.value, abs=4 * np.hypot(error, own.error))
    assert x.mean((0, 1)) == pytest.approx([0.7, 0, 0], abs=0.2)

    weights = psi.weights
    weights["jastrow"]["output"]["kernel"] *= 0.3
    other = psi.with_weights(weights)
    theirs, rise = other.energy(5e-4), psi.energy_difference(other, 3e-4)
    assert rise.value > 10 * rise.error
    assert rise.value == pytest.approx(theirs.value - own.value, abs=4 * 7e-4)
    with pytest.raises(InputError, match="one molecule"):
        psi.energy_difference(wfhub.load_base("h6-shared").attach("H2:r=1.5"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x["jastrow"]["output"].update(kernel=np.ones(3)), "has shape"),
        (lambda x: x["jastrow"]["output"].update(kernal=1), "Did you mean 'jastrow/output/kernel'"),
        (lambda x: x.pop("backflow"), "is missing"),
        (lambda x: x["jastrow"]["output"]["kernel"].fill(np.nan), "not finite"),
    ],
)
def test_weights_that_do_not_fit_are_refused(psi, change, message):
    change(weights := psi.weights)
    with pytest.raises(InputError, match=message):
        psi.with_weights(weights)


def test_a_head_must_be_symmetric_in_like_electrons_even_if_it_starts_silent():
    class Ordered(nn.Module):
        @nn.compact
        def __call__(self, embeddings, electrons):
            return nn.Dense(1, kernel_init=nn.initializers.zeros)(jnp.ravel(embeddings))[0]

    with pytest.raises(InputError, match="like spin"):
        wfhub.load_base("h6-shared").attach("H4", head=Ordered())


def h2(**options):
    return gto.M(atom="H 2 0 0; H 2 0 1.4", unit="bohr", basis="6-311G", verbose=0, **options)


def test_the_users_orbitals_are_those_of_the_run():
    base, own = wfhub.load_base("h6-shared"), scf.RHF(h2(symmetry=True)).run()
    for method in (own, mcscf.CASSCF(own, 2, 2).run()):
        run = wfhub.finetune(
            base, orbitals=method, steps=0, settings={"orbitals.cutoff": 0.2}, **QUICK
        )
        assert run.result["casscf_energy"] == method.e_tot
        assert run.energy == pytest.approx(-1.1745, abs=0.01)
    np.testing.assert_array_equal(run.wavefunction.molecule.coords, own.mol.atom_coords())
    again = wfhub.finetune(run, run.wavefunction.molecule, steps=0, **QUICK)
    assert "heads" not in again._manifest.base.parts


def test_an_open_shell_in_another_basis_keeps_its_determinant():
    mol = gto.M(atom="Li 1 0 0; H 1 0 1.7", basis="cc-pvdz", charge=1, spin=1, verbose=0)
    own = scf.ROHF(mol).run()
    psi = wfhub.load_base("universal-2").attach(orbitals=own, settings={"orbitals.virtuals": 0})
    weights = jax.tree.map(np.zeros_like, psi.weights)
    x = np.random.default_rng(0).normal(size=(2, 3, 3)) * 0.2 + [[3.5, 0, 1], [0, 1, 1], [2, -1, 5]]

    def expected(x):
        values = mol.eval_gto("GTOval", x) @ own.mo_coeff
        pairs = [np.exp(-np.linalg.norm(x[i] - x[j])) for i, j in ((0, 1), (0, 2), (1, 2))]
        return np.log(abs(np.linalg.det(values[:2, :2]) * values[2, 0])) - np.dot(
            pairs, [0.25, 0.5, 0.5]
        )

    found = quick_jit(psi.log_abs)(weights, x)
    assert found[0] - found[1] == pytest.approx(expected(x[0]) - expected(x[1]), abs=1e-3)


def moved():
    own = scf.RHF(h2()).run()
    own.mol.set_geom_("H 0 0 0; H 0 0 3")
    return own


@pytest.mark.parametrize(
    ("make", "molecule", "message"),
    [
        (lambda: scf.RHF(h2()), None, "not converged"),
        (lambda: scf.UHF(h2()).run(), None, "not UHF"),
        (lambda: dft.RKS(h2()), None, "not RKS"),
        (lambda: scf.RHF(h2(cart=True)).run(), None, "spherical"),
        (lambda: scf.RHF(h2()).x2c().run(), None, "relativity"),
        (moved, None, "changed afterwards"),
        (lambda: scf.RHF(h2()).run(), "H2:r=2", "another molecule"),
    ],
)
def test_orbitals_that_do_not_fit_are_refused(make, molecule, message):
    with pytest.raises(InputError, match=message):
        wfhub.finetune("h6-shared", molecule, orbitals=make())
    assert not Path("runs").exists()
