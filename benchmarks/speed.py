"""Time and memory. As a module, it times one step in a process of its own."""

import contextlib
import functools
import itertools
import json
import math
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import optax
import threadpoolctl

import wfhub
from benchmarks.bare import prepared
from benchmarks.bench import ROOT, Bench, median_seconds, milli, print_table
from benchmarks.estimates import CHECKED, FITTED, Case, default_run
from wfhub.calculation.stages import Calculation
from wfhub.progress import stopwatch
from wfhub.storage.folder import RunFolder
from wfhub.storage.run import trained
from wfhub.training.compiling import calls
from wfhub.training.trainer import Stream, Term

RELEASE = "656201f"
_MAIN_JOB = "--base h6-shared --molecule H10"
_SHORT = "--steps 52 --eval-samples 256 --set sampler.burn_in=40"
_KERNELS = ("sample", "measure", "update")


def release(bench: Bench) -> None:
    """Cold jobs in the last release and in this checkout."""
    jobs = {"main": _MAIN_JOB} | {
        x: f"--molecule {x} --base universal-2 {_SHORT}" for x in ("water", "ethene")
    }
    rows = []
    with _last_release(bench) as earlier:
        sources = ({} if bench.quick else {RELEASE: earlier}) | {"This code": ROOT}
        for (label, job), code in itertools.product(
            bench.rows(jobs, f"--molecule H2 {_SHORT}"), sources
        ):
            words = "wfhub", "finetune", *job.split(), "--json"
            result, seconds = bench.in_new_process(*words, source=sources[code])
            ends = wfhub.load_run(bench.folder / result["run"]).history["seconds"]
            above = milli(
                result["energy"] - result["reference"]["energy"], result["energy_error"], 2
            )
            rows.append(
                [label, code, round(seconds), round(1000 * np.median(np.diff(ends[-16:]))), above]
            )
    print_table(["Job", "Code", "Seconds", "A late step (ms)", "Above the reference (mHa)"], rows)


def quarter(bench: Bench) -> None:
    """A cold default run of the last release, and this checkout in a quarter of its time."""
    cases = {f"{x}-{seed}": (x, seed) for x in ("NH3", "HCN") for seed in range(3)}
    words, rows = ["benchmarks.in_release"], []
    with _last_release(bench) as earlier:
        for label, case in bench.rows(cases, ("H2", 0)):
            allowed = 0 if bench.quick else math.inf
            (old, long), _ = bench.in_new_process(*words, *case, allowed, source=earlier)
            (new, short), _ = bench.in_new_process(*words, *case, long / 4)
            old, new = (wfhub.load_run(bench.folder / x) for x in (old, new))
            rise = old.wavefunction.energy_difference(new.wavefunction, 1 if bench.quick else 4e-4)
            steps = (len(x.history["step"]) for x in (old, new))
            rows.append([label, round(long), round(short), *steps, milli(*rise)])
    print_table(["Row", "Old (s)", "New (s)", "Old steps", "New steps", "New less old (mHa)"], rows)


@contextlib.contextmanager
def _last_release(bench: Bench) -> Iterator[Path]:
    """Installed with the libraries that it pins. At toy size this checkout stands in."""
    if bench.quick:
        yield ROOT
        return
    with tempfile.TemporaryDirectory() as folder:
        install = [sys.executable, "-m", "pip", "install", "-q", "--target", folder]
        subprocess.run([*install, f"git+{ROOT.as_uri()}@{RELEASE}"], check=True)
        yield Path(folder)


def step(bench: Bench) -> None:
    """K-FAC from h6-shared, with empty caches."""
    cases = {x: (x, 256) for x in ("H4", "H10", "H20")} | {"H10-many": ("H10", 2560)}
    rows = []
    for _, case in bench.rows(cases, ("H2", 256)):
        rows.append([*case, *bench.in_new_process(__name__, *case, time.time())[0]])
    print_table(
        ["Molecule", "Walkers", "To first step (s)", "Step (ms)", *_KERNELS, "Peak (GB)"], rows
    )


def _timed_step(molecule: str, walkers: int, began: float) -> list[float]:
    trainer, state = prepared(molecule, "h6-shared", {"walkers": walkers}, _KERNELS)
    with threadpoolctl.threadpool_limits(1):
        state, _ = trainer.step(state, time.time)
        first, seconds = time.time() - began, [median_seconds(trainer.step, state, time.time)]
        found = calls(trainer, state, 0, _KERNELS)
        seconds += [median_seconds(found[name][0], *found[name][1]) for name in _KERNELS]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return [round(first), *(round(1000 * x) for x in seconds), round(peak, 2)]


def stopping(bench: Bench) -> None:
    """What training as long again gains, after a default run has stopped by itself."""
    rows = []
    for label, case in bench.rows(FITTED | CHECKED, Case("H2")):
        run = default_run(bench, label, case)
        manifest, baselines, stopped, history = trained(RunFolder(run.path))
        longer = Calculation(manifest.with_settings({"auto_stop": False}), baselines, stopwatch())
        longer.restore(stopped, history)
        longer.train(2 * stopped.step)
        term = Term(1, 0, longer.state.best(0), stopped.best(0))
        gain = next(
            itertools.islice(longer.trainer.rises(longer.state, Stream.GAIN, [term]), 99, None)
        )
        megabytes = sum(file.stat().st_size for file in run.path.iterdir()) / 1e6
        ending = stopped.step, run.result["stopped_by"]
        rows.append([label, *ending, milli(*gain, 2), f"{megabytes:.1f}"])
    print_table(["Molecule", "Steps", "Ending", "As long again gains (mHa)", "Folder (MB)"], rows)


def own_loop(bench: Bench) -> None:
    """A step of examples/own_loop.py against one of ours with Adam. They take turns."""
    stepper, rows = runpy.run_path(str(ROOT / "examples" / "own_loop.py"))["training"], []
    for _, molecule in bench.rows({x: x for x in ("H2", "H10")}, "H2"):
        trainer, state = prepared(molecule, "h6-shared", {"optimizer.name": "adam"}, _KERNELS)
        theirs = stepper(wfhub.load_base("h6-shared").attach(molecule), optax.adam(1e-4))
        both = functools.partial(next, theirs), functools.partial(trainer.step, state, time.time)
        turns = [
            [median_seconds(x, budget=0.3) for x in both] for _ in range(1 if bench.quick else 8)
        ]
        own, ours = np.median(turns, 0)
        rows.append([molecule, f"{1000 * own:.1f}", f"{1000 * ours:.1f}", f"{own / ours:.2f}"])
    print_table(["Molecule", "Own loop (ms)", "Ours (ms)", "Ratio"], rows)


def a100(bench: Bench) -> None:
    """A default run's kernels, compiled for a card that is not there."""
    cases: dict[str, list[Any]] = {"H10": ["H10", "h6-shared", {}, _KERNELS]} | {
        x: [x, None, {}, _KERNELS] for x in ("water", "ethene")
    }
    rows = []
    for label, case in bench.rows(cases, ["H2", "h6-shared", {}, ["sample"]]):
        for x in bench.in_new_process("benchmarks.a100", json.dumps([case]))[0][0]:
            sizes = (f"{x[key] / 1e9:.2f}" for key in ("scratch", "held"))
            rows.append(
                [label, x["kernel"], x["fusions"] + len(x["calls"]), *sizes, round(x["seconds"])]
            )
    print_table(
        ["Molecule", "Kernel", "Launches", "Scratch (GB)", "Held (GB)", "Compiling (s)"], rows
    )


if __name__ == "__main__":
    print(json.dumps(_timed_step(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))))
