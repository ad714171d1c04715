import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from click.testing import CliRunner

from wfhub import Molecule
from wfhub.ansatz import baseline
from wfhub.ansatz.determinants import Expansion
from wfhub.ansatz.pairs import from_nuclei
from wfhub.calculation import baselines
from wfhub.calculation.planning import plan
from wfhub.cli.main import main
from wfhub.files import load_arrays
from wfhub.molecules.molecule import load_many
from wfhub.orbitals.casscf import solve
from wfhub.orbitals.problem import pose
from wfhub.orbitals.settings import OrbitalSettings
from wfhub.orbitals.system import build_system
from wfhub.settings import layers
from wfhub.storage.folder import STATE
from wfhub.training.step import Step
from wfhub.training.trainer import Trainer
from wfhub.vmc.guide import Density

TASKS = {
    "finetune": layers.ONE_ENERGY,
    "train": layers.FROM_SCRATCH,
    "scan": layers.SURFACE,
    "relax": layers.MINIMUM,
    "reaction": layers.DIFFERENCE,
    "compare": layers.RACE,
    "pretrain": layers.NEW_BASE,
}
QUICK = {"eval_samples": 2000}
TINY = {"width": 4, "message_width": 2, "pair_width": 3, "rounds": 0, "vectors": 2}
FIRST_GENERATION = {"vectors": 0, "heads": "orbital", "elements": 10}


class Pooled(nn.Module):
    """A head of the user's, with weights of every rank."""

    width: int = 3

    @nn.compact
    def __call__(self, embeddings, electrons):
        hidden = nn.Dense(self.width)(jnp.concatenate([embeddings, jnp.sin(electrons)], 1))
        pooled = nn.silu(hidden).sum(0)
        return 0.01 * self.param("scale", nn.initializers.ones, ()) * jnp.tanh(pooled).sum()


# For functions that run once, compiling is the whole cost.
def quick_jit(function, **options):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0}, **options)


@functools.cache
def solved(molecule, spin=None, **settings):
    """The problem, its solution and the float64 system."""
    settings = OrbitalSettings(**settings)
    problem = pose(Molecule.load(molecule, spin=spin), settings)
    solution = solve(problem)
    return problem, solution, build_system(problem, solution, settings)


def with_patterns(molecule, **settings):
    problem, _, system = solved(molecule, **settings)
    return baselines.with_patterns(problem, system)


def orbital_values(system, points):
    offsets, distances = from_nuclei(points, system.nuclei)
    atomic = baseline.atomic_orbitals(system, offsets, distances)
    envelope = jnp.exp(baseline.nuclear_cusps(system, distances))
    return jnp.tensordot(system.orbitals.T, atomic.reshape(-1, *points.shape[1:]), 1) * envelope


def bare_psi(system, electrons):
    values, spins = orbital_values(system, electrons), baseline.spin_blocks(system)
    matrices = [values[:, spin.electrons][spin.strings.T] for spin in spins]
    string_of = [spin.string_of for spin in spins]
    return Expansion(0 * electrons[0], system.amplitudes[:, None], matrices, string_of).evaluate()


def unguided(log_abs):
    return lambda points: Density(log_abs(points), *jnp.ones_like(points[:2, 0]))


def random_weights(ansatz, system):
    """No layer is silent, as the last ones are in fresh weights."""
    rng = np.random.default_rng(0)
    return jax.tree.map(
        lambda x: rng.normal(size=x.shape) * 0.5 / np.sqrt(x.shape[0]), ansatz.shapes(system)
    )


def scattered(system, walkers, seed=0):
    rng = np.random.default_rng(seed)
    homes = rng.integers(len(system.nuclei), size=(system.n_electrons, walkers))
    return system.nuclei.T[:, homes] + 0.8 * rng.normal(size=(3, system.n_electrons, walkers))


def planned(command, base, molecules, asked=None, **rest):
    """The manifest of a run, with `asked` as the user's settings."""
    molecules = load_many(molecules) if isinstance(molecules, str) else molecules
    request = layers.Request(command, TASKS[command], molecules, [layers.Layer("", asked or {})])
    return plan(request, base, **rest).manifest


def resolved(**asked):
    """The settings of a run on H2 with nothing else to go by."""
    given = [layers.Layer("", asked)]
    return layers.resolve(layers.Request("", layers.Task(), load_many("H2"), given))[0]


def call(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


def stored(run):
    arrays = load_arrays(run.path / STATE)
    del arrays["history/seconds"]
    return arrays


def break_energies(monkeypatch, is_broken):
    """Updates get NaN for energies in the steps whose state `is_broken`."""
    usual = Trainer.parts

    class Broken(Step):
        def update(self, old, measured, *rest):
            return super().update(old, measured._replace(losses=measured.losses * np.nan), *rest)

    def sometimes_broken(trainer, state):
        parts = usual(trainer, state)
        return Broken(**vars(parts)) if is_broken(state) else parts

    monkeypatch.setattr(Trainer, "parts", sometimes_broken)
