"""Compiles a run's functions before its first step, side by side."""

from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor, as_completed

import jax
import numpy as np

from wfhub.runtime.devices import ELECTRONS, PER_WALKER
from wfhub.runtime.mappings import first_of
from wfhub.runtime.process import core_count
from wfhub.training.optimizers.needs import Call, Positions
from wfhub.training.state import State
from wfhub.training.trainer import Stream, Trainer
from wfhub.training.update import update_kernel
from wfhub.vmc.overlaps import penalty_kernel
from wfhub.vmc.walkers import Values, move_arguments

TRAINING = frozenset({"penalised", "measure", "update"})


def compile_all(
    trainer: Trainer,
    state: State,
    names: Collection[str],
    report: Callable[[float], None] = lambda _: None,
) -> None:
    """These of `calls`, once for each shape of geometry. `report` hears the share that is done."""

    def compile_for(geometries: list[int], done: int) -> None:
        # More at once would be no faster, and each takes up to two gigabytes.
        with ThreadPoolExecutor(core_count()) as pool:
            jobs: dict[tuple, Future] = {}

            def report_after(lowered: int) -> None:
                finished = sum(job.done() for job in jobs.values()) / max(len(jobs), 1)
                report((done + lowered * finished) / len(shapes))

            for count, geometry in enumerate(geometries, 1):
                for kernel, arguments in calls(trainer, state, geometry, names).values():
                    if (key := (kernel, _shapes(arguments))) not in jobs:
                        jobs[key] = pool.submit(kernel.lower(*arguments).compile)
                report_after(count)
            for job in as_completed(jobs.values()):
                job.result()
                report_after(len(geometries))

    shapes = list({_shapes(system): k for k, system in enumerate(trainer.systems)}.values())
    if trainer.team.target.is_cpu:
        with first_of(len(shapes)):
            compile_for(shapes[:1], 0)
        compile_for(shapes[1:], 1)
    else:  # an accelerator's code takes no memory mappings
        compile_for(shapes, 0)


def calls(trainer: Trainer, state: State, geometry: int, names: Collection[str]) -> dict[str, Call]:
    """These functions, the slowest first, with arguments of the kind that they will get."""
    kernels, weights, system, walkers, how = trainer.frozen(state, geometry)
    moves = move_arguments(how.moves, how.guide, trainer.rng(Stream.STEP))
    positions = weights, system, walkers.electrons
    found = _of_training(trainer, state, geometry) if TRAINING.intersection(names) else {}
    found |= {
        "forces": (kernels.forces[trainer.settings.force_estimator], positions),
        "energy": (kernels.energy, positions),
        "sample": (kernels.sample, (weights, system, walkers, *moves)),
        "values": (kernels.values, (weights, system, walkers, np.float32(0))),
        "spin_squared": (kernels.spin_squared, positions),
    }
    return {name: call for name, call in found.items() if name in names}


def _of_training(trainer: Trainer, state: State, geometry: int) -> dict[str, Call]:
    team, size, parts = trainer.team, trainer.settings.batch_size, trainer.parts(state)
    old, system, _, implicit, *schedule = trainer.inputs(state, [geometry] * team.group)
    shape = 3, trainer.systems[geometry].n_electrons, size
    batch = team.put(np.zeros(shape, np.float32), ELECTRONS)
    own = batch, team.put(np.zeros(size, np.float32), PER_WALKER)
    electrons, energies = team.stack([own] * team.group)
    at, need = Positions(system, electrons), parts.optimizer.need
    kernel, arguments = need.call(parts.kernels, old.weights, at, implicit)
    evidence = need.read(team.per_walker(kernel.eval_shape(*arguments)), at)[1]
    both = [[Values(energies, energies, energies)] * 2] * 2
    found = {
        "measure": (kernel, arguments),
        "overlap": (penalty_kernel(team), (energies, both, np.float32(0))),
        "update": (
            update_kernel(parts.optimizer, team),
            (old, evidence, energies, energies, *schedule),
        ),
    }
    if system.spin_penalty is not None:
        found["penalised"] = parts.kernels.penalised, (old.weights, *at, energies)
    return found


def _shapes(tree: object) -> str:
    return str(jax.tree.map(np.shape, tree))
