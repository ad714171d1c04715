"""Fine-tuning with the user's optimiser, head, penalty, potential and patterns."""

from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from flax import traverse_util
from helpers import (
    QUICK,
    TINY,
    Pooled,
    call,
    quick_jit,
    random_weights,
    resolved,
    scattered,
    solved,
    stored,
)

import wfhub
from wfhub import InputError
from wfhub.ansatz.paths import from_layers
from wfhub.runtime.devices import AXIS
from wfhub.training.optimizers import metric
from wfhub.training.optimizers.needs import Positions
from wfhub.training.optimizers.optimizer import Batch
from wfhub.training.optimizers.responses import Rows, energies_and_rows
from wfhub.training.optimizers.signals import walker_gradients
from wfhub.training.update import OPTIMIZERS, make_optimizer
from wfhub.training.user_code import UserCode
from wfhub.vmc.energy import energy_of_chunk


def test_a_run_with_all_kinds_of_code_trains_resumes_and_asks_for_them_again():
    def penalty(weights):
        return 10 * (weights["head"]["scale"] - 2) ** 2

    code = {"optimizer": optax.chain(optax.add_noise(1e-9, 1, key=0), optax.adam(3e-3))}
    code |= {"head": Pooled(), "penalty": penalty, "potential": lambda x: 0.5 + 0 * x.sum()}
    start = wfhub.load_base("h6-shared").attach("H2", head=code["head"])
    run = wfhub.finetune(
        start, steps=60, freeze=["embedding/*", "*/bias"], out="run", **code, **QUICK
    )
    assert run.energy == pytest.approx(0.5 - 1.1745, abs=0.01)
    assert (run.result["reference"], run.result["base_source"]) == (None, "h6-shared")
    before, after = (
        traverse_util.flatten_dict(x.weights, sep="/") for x in (start, run.wavefunction)
    )
    kept = {name for name in before if np.array_equal(before[name], after[name])}
    assert kept == {
        name for name in before if name.startswith("embedding") or name.endswith("bias")
    }
    assert after["head/scale"] > 1.1

    for function in (wfhub.load_run, wfhub.resume, wfhub.evaluate, wfhub.density):
        with pytest.raises(InputError, match=r"never stored.*head="):
            function("run")
    assert "optimizer=" in call("resume", "run").stderr
    with pytest.raises(InputError, match="not the run's"):
        wfhub.load_run("run", head=Pooled(5), potential=code["potential"])
    with pytest.raises(InputError, match="optimizer is not the run's"):
        wfhub.resume(run, optimizer=optax.sgd(0.1))
    cut = wfhub.finetune(start, steps=25, freeze=["embedding/*", "*/bias"], **code, **QUICK)
    np.testing.assert_equal(stored(wfhub.resume(cut.path, steps=60, **code)), stored(run))
    wfhub.publish(run, "me/base", dry_run=True, license="mit")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"freeze": ["embeding/*"]}, "matches no weight. Did you mean 'embedding'"),
        ({"reinit": "heads/amplitude/*"}, "reinit: .* matches no weight"),
        ({"freeze": "*"}, "nothing to train"),
        ({"head": Pooled}, "instance of"),
        ({"optimizer": optax.adam}, "GradientTransformation"),
        ({"optimizer": optax.lbfgs()}, "optimizer fails"),
        ({"optimizer": "optax"}, "in Python"),
        ({"penalty": lambda x: x["jastrov"]}, "penalty fails.*jastrov"),
        ({"potential": lambda x: x[:, 0]}, "one real number"),
        ({"settings": {"user_code": ["head"]}, "potential": 3}, "function of the electrons"),
    ],
)
def test_faulty_code_is_refused_before_any_work(options, message):
    with pytest.raises(InputError, match=message):
        wfhub.finetune("h6-shared", "H2", **options)
    assert not Path("runs").exists()


def test_a_heads_rows_are_its_derivatives(float64):
    system, settings = solved("H3")[2], resolved(ansatz=TINY)
    ansatz = UserCode.of({"head": Pooled()}, np.ones((1, 3))).ansatz(settings)
    rng, at = np.random.default_rng(0), Positions(system, scattered(system, 3))
    weights = jax.tree.map(lambda x: 0.3 * rng.normal(size=x.shape), ansatz.shapes(system))

    @quick_jit
    def both():
        def log_abs(head):
            return ansatz.log_abs(weights | {"head": head}, *at)

        def target(head):
            return log_abs(head) + 0.3 * energy_of_chunk(ansatz, weights | {"head": head}, *at)

        rows = traverse_util.flatten_dict(
            energies_and_rows(ansatz, weights, *at, 0.3, np.nan)[1].layers
        )
        found = walker_gradients(ansatz, weights, at)["head"], from_layers(rows, weights)["head"]
        return found, tuple(jax.jacfwd(x)(weights["head"]) for x in (log_abs, target))

    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-9), *both())


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimiser_follows_a_stiff_penalty_and_leaves_frozen_weights(float64, name):
    system, settings = (
        solved("H2", determinants=1)[2],
        resolved(ansatz=TINY, optimizer={"name": name, "history": 0}),
    )
    code = UserCode.of(
        {"penalty": lambda x: 100 * optax.tree.vdot(x["jastrow"], x["jastrow"])}, system.nuclei
    )
    ansatz, own = code.ansatz(settings), settings.optimizer.model_copy(update={"norm_limit": 1e9})
    optimizer = make_optimizer(ansatz, own, frozen=("jastrow/hidden/bias",), code=code)
    weights = random_weights(ansatz, system)
    evidence = Positions(system, scattered(system, 16))
    if name == "gauss-newton":
        layers = jax.eval_shape(
            lambda: energies_and_rows(ansatz, weights, *evidence, 0.0, 0.0)[1].layers
        )
        rng = np.random.default_rng(0)
        evidence = Rows(jax.tree.map(lambda x: rng.normal(size=x.shape), layers), np.ones(16))

    def change(_):
        batch, rates = (
            Batch(evidence, np.zeros(16), np.ones(16)),
            dict.fromkeys(weights, jax.numpy.array(0.01)),
        )
        return optimizer.change(optimizer.init(weights), weights, batch, rates)[0]["jastrow"]

    found = jax.tree.map(lambda x: x[0], quick_jit(jax.vmap(change, axis_name=AXIS))(np.zeros(1)))
    assert np.abs(found["hidden"]["bias"]).max() < 1e-5
    along = optax.tree.vdot(found, weights["jastrow"]) / optax.tree.vdot(*[weights["jastrow"]] * 2)
    assert 0.002 < along < (0.1 if name != "lbfgs" else 1)


def test_the_solve_adds_a_penalty_in_the_metric_of_the_recent_rows(float64):
    rng = np.random.default_rng(0)
    new, old, targets, pull = (rng.normal(size=x) for x in ((6, 20), (9, 20), 6, 20))
    recent, tug = {"all": metric.Recent(old, old @ old.T)}, metric.Tug({"all": pull}, 2.0)

    def solve(own, wanted):
        return metric.solve_beside_recent(
            {"all": own}, {"all": np.arange(20)}, wanted, recent, 0, tug
        )

    found = quick_jit(jax.vmap(solve, axis_name=AXIS))(new.reshape(2, 3, -1), targets.reshape(2, 3))
    curvature = new.T @ new + 2 * (np.eye(20) + old.T @ old / (metric._PRIOR * 9))
    np.testing.assert_allclose(
        found[0]["all"][0], np.linalg.solve(curvature, new.T @ targets + pull)
    )


def test_a_recipe_may_be_a_dict_of_molecules():
    molecules = [
        wfhub.Molecule("HH", [[0, 0, 0], [r, 0, 0]], spin=0, name=f"at {r}") for r in (1.3, 1.5)
    ]
    recipe = {
        "name": "mine",
        "molecules": molecules,
        "base": wfhub.load_base("h6-shared"),
        "steps": 4,
    }
    run = wfhub.pretrain(recipe, **QUICK)
    assert [row["molecule"] for row in run.result["results"]] == ["at 1.3", "at 1.5"]
    written = wfhub.load_base(run.result["base"])._config.recipe["molecules"][1]
    np.testing.assert_allclose(wfhub.Molecule.load(written).coords, molecules[1].coords)
    with pytest.raises(InputError, match="The recipe: unknown key 'step'"):
        wfhub.pretrain(recipe | {"step": 4})
