"""What a step and its parts cost, and what they buy. Tasks compile at once, and time in turn."""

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
from wfhub.training.optimizers.needs import Positions
from wfhub.training.state import Record, State
from wfhub.training.stopping import StoppingRule
from wfhub.training.trainer import Stream, Trainer
from wfhub.vmc.energy import local_energy
from wfhub.vmc.evaluation import estimate
from wfhub.vmc.statistics import Goal

_COMPILING_SHARE = 0.5  # of the part's time. A slower task is ended, as the others wait for it.
_TIMING_SECONDS, _TRAINING_SECONDS = 0.2, 4.0
_RATE_FACTORS = (1, 2.5)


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
    return unsampled(molecule, base, settings | {"walkers": walkers, "sampler.burn_in": 200})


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
    state = trainer.burn_in(state, 0)
    parts, (old, system, own, implicit, *schedule) = (
        trainer.parts(state),
        trainer.inputs(state, [0]),
    )
    measured = parts.measure(old.weights, Positions(system, own.electrons), implicit)
    timed = calls(trainer, state, 0, names)
    timed["update"] = parts.update, (old, measured, measured.energies * 0 + 1, *schedule)
    seconds = {
        k: median_seconds(x, *given, budget=_TIMING_SECONDS) for k, (x, given) in timed.items()
    }
    context.found(seconds=seconds)
    for factor in _RATE_FACTORS:
        trained = _trial(context, trainer, state, factor)
    context.found(profile=_profile(lambda: trainer.step(trained, time.time)))


def _trial(context: Context, trainer: Trainer, state: State, factor: float) -> State:
    """A few seconds of training at `factor` times the default rates."""
    usual = trainer.settings
    rates = {key: factor * getattr(usual.optimizer, key) for key in ("rate", "pretrained_rate")}
    trainer.settings = usual.model_copy(
        update={"auto_stop": True, "optimizer": usual.optimizer.model_copy(update=rates)}
    )
    history: list[Record] = []
    began = time.time()
    rule = StoppingRule([1.0])
    while time.time() - began < _TRAINING_SECONDS:
        state, records = trainer.step(state, lambda: time.time() - began, trainer.block)
        history += records
        state = state if state.plateau else rule.checked(trainer, state)
    goal = Goal(len(history) * usual.walkers / 2)
    result = estimate(trainer.frozen(state, 0), goal, trainer.rng(Stream.FINAL_EVALUATION))
    doublings = [history[2**k : 2 ** (k + 1)] for k in range(3, len(history).bit_length() - 1)]
    context.found(
        rate_factor=factor,
        steps=state.step,
        last_step_seconds=history[-1].seconds - history[-2].seconds,
        stops_at=state.plateau or None,
        scatter_by_doubling=[float(np.median([x.local_energy_std for x in y])) for y in doublings],
        **result.as_dict(),
    )
    trainer.settings = usual
    return state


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
