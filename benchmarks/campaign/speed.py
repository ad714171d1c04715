"""What a step and its parts cost. Tasks compile at once, and time in turn."""

import collections
import fcntl
import gzip
import json
import signal
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.bare import energy_arguments, unsampled
from benchmarks.bench import median_seconds
from benchmarks.campaign.worker import Context
from wfhub.runtime.devices import ELECTRONS, EVERYWHERE, PER_WALKER
from wfhub.training.compiling import calls, compile_all
from wfhub.training.optimizers.gauss_newton import PERIOD
from wfhub.training.optimizers.needs import Positions
from wfhub.training.state import State
from wfhub.training.trainer import Trainer
from wfhub.vmc.energy import local_energy

_COMPILING_SHARE = 0.6  # of the part's time. A slower task is ended, as the others wait for it.
_TIMING_SECONDS = 0.2


class _Turns:
    """A lock that all hold while they compile, and one while it is timed, until it exits."""

    def __init__(self, context: Context) -> None:
        self._file = Path(context.scratch, "turns").open("a")  # noqa: SIM115
        fcntl.flock(self._file, fcntl.LOCK_SH)
        signal.alarm(int(_COMPILING_SHARE * context.seconds_left))

    def wait_for_the_card(self) -> None:
        signal.alarm(0)
        fcntl.flock(self._file, fcntl.LOCK_UN)
        fcntl.flock(self._file, fcntl.LOCK_EX)


def _start(
    molecule: str, base: str | None, settings: dict[str, Any], walkers: int
) -> tuple[Trainer, State]:
    return unsampled(molecule, base, settings | {"walkers": walkers, "sampler.burn_in": 60})


def steps(
    context: Context, molecule: str, base: str | None, settings: dict[str, Any], walkers: int
) -> None:
    turns, compiling = _Turns(context), {}
    trainer, state = _start(molecule, base, settings, walkers)
    names = ("sample", "energy", "measure", "update")
    for name in names:
        began = time.time()
        compile_all(trainer, state, {name})
        compiling[name] = time.time() - began
    context.found(compiling=compiling)

    turns.wait_for_the_card()
    # Gauss-Newton's first period is dearer than those that follow.
    state = trainer.step(trainer.burn_in(state, 0), time.time, PERIOD)[0]
    began = time.time()
    state = trainer.step(state, time.time, PERIOD)[0]
    context.found(step_seconds=(time.time() - began) / PERIOD)
    state = trainer.step(state, time.time)[0]
    parts = trainer.parts(state)
    old, system, own, implicit, *schedule = trainer.inputs(state, [0])
    measured = parts.measure(old.weights, Positions(system, own.electrons), implicit)
    timed = calls(trainer, state, 0, names)
    timed["update"] = parts.update, (old, measured, measured.energies * 0 + 1, *schedule)
    seconds = {
        k: median_seconds(x, *given, budget=_TIMING_SECONDS) for k, (x, given) in timed.items()
    }
    context.found(seconds=seconds)
    context.found(profile=_profile(lambda: trainer.step(state, time.time)))


def _profile(work: Callable[[], Any]) -> dict[str, Any]:
    """Milliseconds in XLA's operations, in all and for the dearest."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            jax.block_until_ready(work())
        [path] = Path(folder).rglob("perfetto_trace.json.gz")
        events = json.loads(gzip.decompress(path.read_bytes()))["traceEvents"]
    spent: collections.Counter = collections.Counter()
    launches = [event for event in events if "hlo_op" in event.get("args", {})]
    for event in launches:
        spent[f"{event['args'].get('hlo_module')}/{event['name'][:60]}"] += event["dur"] / 1000
    return {"launches": len(launches), "ms": spent.total(), "dearest": dict(spent.most_common(20))}


def chunks(
    context: Context, molecule: str, base: str | None, settings: dict[str, Any], walkers: int
) -> None:
    """The local energy in chunks that are smaller than memory allows, and may stay in cache."""
    turns = _Turns(context)
    trainer, state = _start(molecule, base, settings, walkers)
    arguments = energy_arguments(trainer, state)

    def compiled(size: int) -> Any:
        def energy(weights: Any, system: Any, electrons: Any) -> Any:
            return local_energy(trainer.ansatz, weights, system, electrons, size)

        kernel = trainer.devices.spread(energy, (EVERYWHERE, EVERYWHERE, ELECTRONS), PER_WALKER)
        return kernel.lower(*arguments).compile()

    by_size = {size: compiled(size) for size in (walkers // 32, walkers // 4)}
    turns.wait_for_the_card()
    for size, kernel in by_size.items():
        context.found(
            chunk=size, seconds=median_seconds(kernel, *arguments, budget=_TIMING_SECONDS)
        )


def beside_folx(
    context: Context, molecule: str, base: str | None, settings: dict[str, Any], walkers: int
) -> None:
    from benchmarks.laplacian import lowered  # here, so that the other tasks do not need folx

    turns = _Turns(context)
    trainer, state = _start(molecule, base, settings, walkers)
    arguments = energy_arguments(trainer, state)
    methods = {x: lowered(trainer, x, walkers, arguments).compile() for x in ("ours", "folx")}
    turns.wait_for_the_card()
    context.found(
        seconds={
            k: median_seconds(x, *arguments, budget=_TIMING_SECONDS) for k, x in methods.items()
        },
        difference=float(
            np.median(np.abs(methods["ours"](*arguments) - methods["folx"](*arguments)))
        ),
    )
