"""Local energies a second: our forward Laplacian, folx, and a loop of Hessian-vector products.

All three run the same wavefunction on the same walkers and devices. The chunk size of each is
tuned on the first molecule. The other two get the network in the form that suits them: without our
fusion barriers, with plain sums, and with the determinant that they have a rule for.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

import folx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that is limited below)
import threadpoolctl
from jax import Array

from benchmarks.bare import energy_arguments, prepared
from benchmarks.bench import Bench, median_seconds, print_table
from wfhub.ansatz import determinants
from wfhub.runtime.chunks import map_chunks
from wfhub.runtime.compilation import compiler_options
from wfhub.runtime.devices import ELECTRONS, EVERYWHERE, PER_WALKER
from wfhub.runtime.fusion import add_up, settle
from wfhub.training.trainer import Trainer
from wfhub.vmc.energy import local_energy, potential

CHUNKS = {"ours": (8, 16, 32), "folx": (1, 4, 16), "loop": (4, 16, 64)}
# Without a base, the network is that of `train`.
BASES = {"H10": "h6-shared", "LiH": "universal", "ethene": "universal", "water": None}


def by_folx(log_abs: Callable[[Array], Array], x: Array) -> Array:
    result = folx.forward_laplacian(log_abs)(x)
    return result.laplacian + (result.jacobian.dense_array**2).sum()


def by_loop(log_abs: Callable[[Array], Array], x: Array) -> Array:
    gradient, hessian_times = jax.linearize(jax.grad(log_abs), x)
    axes = jnp.eye(len(x))
    trace = jax.lax.fori_loop(0, len(x), lambda k, total: total + hessian_times(axes[k])[k], 0.0)
    return trace + (gradient**2).sum()


@contextlib.contextmanager
def plain_network() -> Iterator[None]:
    def slogdet(matrices: Array) -> tuple[Array, Array]:
        return tuple(jnp.linalg.slogdet(jnp.moveaxis(matrices, (0, 1), (-2, -1))))

    swaps = {add_up: jnp.sum, settle: lambda x: x, determinants._slogdet: slogdet}
    modules = [module for name, module in sys.modules.items() if name.startswith("wfhub.")]
    with contextlib.ExitStack() as stack:
        for module in modules:
            for name, value in list(vars(module).items()):
                if callable(value) and value in swaps:
                    stack.enter_context(mock.patch.object(module, name, swaps[value]))
        yield


def lowered(trainer: Trainer, method: str, chunk: int, arguments: tuple) -> Any:
    def ours(weights: Any, system: Any, electrons: Array) -> Array:
        return local_energy(trainer.ansatz, weights, system, electrons, chunk)

    def other(weights: Any, system: Any, electrons: Array) -> Array:
        def log_abs(x: Array) -> Array:
            return trainer.ansatz.log_abs(weights, system, x.reshape(3, -1, 1))[0]

        def of_chunk(chunk: Array, _: Array) -> Array:
            rule = by_folx if method == "folx" else by_loop
            curvature = jax.vmap(lambda x: rule(log_abs, x.ravel()), in_axes=2)(chunk)
            return potential(system, chunk) - curvature / 2

        return map_chunks(of_chunk, electrons, chunk)

    function = jax.shard_map(
        ours if method == "ours" else other,
        mesh=trainer.devices.mesh,
        in_specs=(EVERYWHERE, EVERYWHERE, ELECTRONS),
        out_specs=PER_WALKER,
        check_vma=False,
    )
    with contextlib.nullcontext() if method == "ours" else plain_network():
        return jax.jit(function).lower(*arguments)


def measure(
    molecule: str, trials: list[tuple[str, int, bool]]
) -> dict[tuple[str, int, bool], float]:
    """Local energies a second for each (method, chunk, whether to use our XLA options)."""
    trainer, state = prepared(molecule, BASES.get(molecule, "h6-shared"), {"sampler.burn_in": 100})
    arguments = energy_arguments(trainer, state)
    with ThreadPoolExecutor(2) as pool:
        jobs = [
            pool.submit(
                lowered(trainer, method, chunk, arguments).compile,
                compiler_options() if tuned else {},
            )
            for method, chunk, tuned in trials
        ]
    functions = [job.result() for job in jobs]
    energies = [np.asarray(function(*arguments)) for function in functions]
    if max(np.median(np.abs(values - energies[0])) for values in energies) > 1e-3:
        raise SystemExit(f"The methods disagree on {molecule}.")
    return {
        trial: trainer.settings.walkers / median_seconds(function, *arguments, budget=0.5)
        for trial, function in zip(trials, functions, strict=True)
    }


@threadpoolctl.threadpool_limits.wrap(limits=1)
def laplacian(bench: Bench) -> None:
    molecules = [x for _, x in bench.rows({x: x for x in BASES}, "H2")]
    trials = [(method, chunks[1], True) for method, chunks in CHUNKS.items()]
    if not bench.quick:
        trials += [
            (method, chunk, True) for method, chunks in CHUNKS.items() for chunk in chunks[::2]
        ]
        trials += [(method, CHUNKS[method][1], False) for method in ("folx", "loop")]
    tuning, rows = measure(molecules[0], trials), []
    best = [max((t for t in trials if t[0] == method), key=tuning.__getitem__) for method in CHUNKS]
    for molecule in molecules:
        rates = tuning if molecule == molecules[0] else measure(molecule, best)
        ours, *others = (rates[trial] for trial in best)
        rows.append([molecule, f"{ours:,.0f}", *(f"{ours / x:.1f}" for x in others)])
    print_table(["Molecule", "Ours, a second", "Ours / folx", "Ours / loop"], rows)
