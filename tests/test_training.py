import functools
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import TINY, quick_jit, random_weights, scattered, solved
from jax.flatten_util import ravel_pytree

from wfhub.ansatz.baseline import atomic_orbitals
from wfhub.ansatz.model import Ansatz
from wfhub.ansatz.pairs import from_nuclei
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.runtime.devices import AXIS
from wfhub.training.optimizers.kfac import Kfac
from wfhub.training.optimizers.needs import Positions
from wfhub.training.optimizers.optimizer import Batch, layer_shapes
from wfhub.training.optimizers.signals import layer_signals, walker_gradients
from wfhub.training.optimizers.spring import Spring
from wfhub.training.settings import OptimizerSettings
from wfhub.training.update import OPTIMIZERS, clipped_residuals

SMALL = Ansatz(AnsatzSettings(**TINY))
WALKERS = 12


@functools.cache
def case():
    system = solved("H3", cutoff=0.05, virtuals=2)[2]
    residuals = np.random.default_rng(1).normal(size=WALKERS)
    at = Positions(system, scattered(system, WALKERS))
    batch = Batch(at, residuals - residuals.mean(), np.ones(WALKERS))
    return random_weights(SMALL, system), batch


@functools.cache
def autodiff_scores():
    weights, batch = case()
    return quick_jit(jax.jacrev(SMALL.log_abs))(
        weights, batch.evidence.system, batch.evidence.electrons
    )


def as_matrix(scores):
    return np.concatenate([np.reshape(x, (WALKERS, -1)) for x in jax.tree.leaves(scores)], axis=1)


def change_on_two_shards(optimizer, state, rates):
    weights, batch = case()

    def on_shard(electrons, *own):
        return optimizer.change(
            state, weights, Batch(batch.evidence._replace(electrons=electrons), *own), rates
        )

    shards = (np.stack(np.split(x, 2, axis=-1)) for x in (batch.evidence.electrons, *batch[1:]))
    both = quick_jit(jax.vmap(on_shard, axis_name=AXIS))(*shards)
    return jax.tree.map(lambda x: x[0], both[0])


def damped_kronecker_solve(signal, gradient, damping):
    """Martens and Grosse (2015), section 6.3, with repeats as in Grosse and Martens (2016)."""
    inputs, slopes = (np.einsum("irw,jrw->ij", x, x) / WALKERS for x in signal[:2])
    inputs /= signal.inputs.shape[1]
    if min(gradient.shape) == 1:  # the product is one matrix, and is damped exactly
        whole = np.kron(inputs, slopes) + damping * np.eye(gradient.size)
        return np.linalg.solve(whole, gradient.ravel()).reshape(gradient.shape)
    balance = np.sqrt(np.diag(inputs).mean() / np.diag(slopes).mean())
    left = inputs + balance * damping**0.5 * np.eye(len(inputs))
    right = slopes + damping**0.5 / balance * np.eye(len(slopes))
    return np.linalg.solve(left, gradient) @ np.linalg.inv(right)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_every_weight_is_in_a_kronecker_block(float64, preset):
    ansatz, batch = Ansatz(AnsatzSettings(preset=preset)), case()[1]
    weights = random_weights(ansatz, batch.evidence.system)
    signals = jax.eval_shape(lambda: layer_signals(ansatz, weights, batch.evidence))
    blocks = {path: (x.inputs.shape[0], x.slopes.shape[0]) for path, x in signals.items()}
    assert blocks == layer_shapes(weights)
    assert sum(map(np.prod, blocks.values())) == ravel_pytree(weights)[0].size


def test_walker_gradients_match_autodiff(float64):
    scores = quick_jit(walker_gradients, static_argnums=0)(SMALL, case()[0], case()[1].evidence)
    np.testing.assert_allclose(as_matrix(scores), as_matrix(autodiff_scores()), atol=1e-9)


def test_kfac_matches_the_textbook_formula_and_keeps_rates_apart(float64):
    weights, batch = case()
    kfac = Kfac(SMALL, OptimizerSettings(norm_limit=1e9))
    rates = {"embedding": 0.1, "backflow": 0.1, "jastrow": 0.0, "heads": 0.7}
    change = change_on_two_shards(kfac, kfac.init(weights), rates)
    gradient = jax.tree.map(
        lambda x: np.tensordot(batch.residuals, x, 1) / WALKERS, autodiff_scores()
    )

    def as_block(tree, path):
        layer = functools.reduce(dict.get, path, tree)
        return np.vstack([layer[name] for name in ("kernel", "bias") if name in layer])

    for path, signal in quick_jit(layer_signals, static_argnums=0)(
        SMALL, weights, batch.evidence
    ).items():
        wanted = damped_kronecker_solve(signal, as_block(gradient, path), kfac.settings.damping)
        assert np.abs(wanted).max() > 0
        actual = as_block(change, path)
        np.testing.assert_allclose(actual, rates[path[0]] * wanted, rtol=1e-5, atol=1e-9)


def test_kfac_jax_is_imported_for_kfac_alone():
    program = """
import sys, wfhub.workflows.resume
from wfhub.training import settings, update
for name in ("gauss-newton", "kfac"):
    update.make_optimizer(None, settings.OptimizerSettings(name=name))
    print("kfac_jax" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program]).split() == [b"False", b"True"]


def test_kfacs_implicit_time_adds_the_kinetic_energy_of_each_input(float64):
    weights, batch = case()

    def inputs_factor(time):
        kfac, rates = Kfac(SMALL, OptimizerSettings(implicit_time=time)), dict.fromkeys(weights, 1)
        step = jax.vmap(
            lambda _: kfac.change(kfac.init(weights), weights, batch, rates), axis_name=AXIS
        )
        return quick_jit(lambda: step(np.zeros(1))[1]["heads"]["up_mixing"]["inputs"][0])()

    def atomic(electrons):
        offsets, distances = from_nuclei(electrons, batch.evidence.system.nuclei)
        return atomic_orbitals(batch.evidence.system, offsets, distances)[:, :, :2].reshape(
            -1, 2 * WALKERS
        )

    atomic, diagonal = quick_jit(atomic), 2 * (np.floor(batch.evidence.electrons * 2**14) % 2) - 1
    above, below = (atomic(batch.evidence.electrons + k * diagonal) for k in (1e-6, -1e-6))
    slopes = np.asarray(above - below) / 2e-6
    added = inputs_factor(0.2) - inputs_factor(0.0)
    expected = 0.2 / 2 * slopes @ slopes.T / WALKERS
    assert np.linalg.norm(added - expected) < 0.02 * np.linalg.norm(expected)


def test_spring_solves_its_least_squares_problem(float64):
    weights, batch = case()
    settings = OptimizerSettings(name="spring", norm_limit=1e9)
    change = change_on_two_shards(Spring(SMALL, settings), weights, dict.fromkeys(weights, 1.0))
    scores = as_matrix(autodiff_scores())
    scores = (scores - scores.mean(0)) / WALKERS**0.5
    carried = settings.memory * ravel_pytree(weights)[0]  # the weights stand in for a direction
    expected = np.linalg.solve(
        scores.T @ scores + settings.damping * np.eye(len(carried)),
        scores.T @ batch.residuals / WALKERS**0.5 + settings.damping * carried,
    )
    np.testing.assert_allclose(ravel_pytree(change)[0], expected, atol=1e-7)


def change_in_a_group(optimizer, state, residuals):
    """Two geometries with the same walkers, and these residuals."""
    weights, batch = case()

    def change(own):
        rates = dict.fromkeys(weights, 1.0)
        return optimizer.change(state, weights, batch._replace(residuals=own), rates)

    for axis in (AXIS, "slot", "geometries"):
        change = jax.vmap(change, axis_name=axis)
    return jax.tree.map(lambda x: x[:, 0, 0], quick_jit(change)(residuals[:, None, None]))


def test_a_group_follows_the_mean_gradient_only_in_its_pooled_parts(float64):
    residuals = np.stack([case()[1].residuals, np.roll(case()[1].residuals, 1)])
    adam = OPTIMIZERS["adam"](SMALL, OptimizerSettings(name="adam"), ("jastrow",))
    state = change_in_a_group(adam, adam.init(case()[0]), residuals)[1]
    for part, seen in (("jastrow", residuals.mean(0)), ("heads", residuals[1])):
        gradient = 2 * seen @ as_matrix(autodiff_scores()[part]) / WALKERS
        momentum = jax.tree.map(lambda x: x[1], state[part]["mu"])
        np.testing.assert_allclose(ravel_pytree(momentum)[0], 0.1 * gradient, atol=1e-10)


def test_spring_solves_a_groups_least_squares_problem(float64):
    weights, batch = case()
    residuals = np.stack([batch.residuals, np.roll(batch.residuals, 1)])
    settings = OptimizerSettings(name="spring", norm_limit=1e9)
    spring = Spring(SMALL, settings, ("backflow", "embedding", "jastrow"))
    change = change_in_a_group(spring, spring.init(weights), residuals)[0]

    pooled = {part: autodiff_scores()[part] for part in spring.pooled}
    common, own = (
        as_matrix(x) - as_matrix(x).mean(0) for x in (pooled, autodiff_scores()["heads"])
    )
    design = np.block([[common, own, 0 * own], [common, 0 * own, own]]) / (2 * WALKERS) ** 0.5
    # Each geometry's heads are damped as they would be alone.
    damping = settings.damping * np.repeat([1, 0.5], [common.shape[1], 2 * own.shape[1]])
    targets = design.T @ residuals.ravel() / (2 * WALKERS) ** 0.5
    expected = np.linalg.solve(design.T @ design + np.diag(damping), targets)
    first, second = (jax.tree.map(lambda x, k=k: x[k], change) for k in (0, 1))
    actual = [{part: second[part] for part in spring.pooled}, first["heads"], second["heads"]]
    np.testing.assert_allclose(ravel_pytree(actual)[0], expected, atol=1e-7)


def test_clipping_tames_an_outlier_and_centres():
    energies = np.append(np.linspace(-1, 1, 99), 1000).astype("f4")
    residuals = np.asarray(clipped_residuals(energies, np.ones(100), 5.0))
    assert residuals.max() < 60
    assert residuals.mean() == pytest.approx(0, abs=1e-5)
    np.testing.assert_allclose(np.diff(residuals[:99]), np.diff(energies[:99]), atol=1e-5)


def test_a_walker_of_little_importance_counts_for_little_and_may_stray_further():
    energies, importance = np.append(np.linspace(-1, 1, 99), 100), np.append(np.ones(99), 1e-4)
    residuals = np.asarray(clipped_residuals(energies, importance, 5.0))
    np.testing.assert_allclose(residuals, energies - 100 * 1e-4 / 99, atol=1e-5)
