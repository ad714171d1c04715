"""Error against samples and time, from h6-shared and from scratch, with three seeds.

The molecules are the default H10, and the held-out chains inside the training rectangle. Each
point is the mean over geometries and seeds of fresh evaluations with frozen weights.
"""

import argparse
import itertools
import json
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import threadpoolctl
from common import (
    BEST_FOR_CHAINS,
    FIRST_GENERATION,
    ROOT,
    median_seconds,
    prepared,
    print_header,
    print_row,
    reference_entries,
)
from matplotlib.figure import Figure

from wfhub import Molecule
from wfhub.molecules.references import reference_for
from wfhub.training.trainer import Stream

SEEDS = (0, 1, 2)


class Point(NamedTuple):
    samples: int
    error: float
    error_bar: float


def held_out(chain: str) -> dict[str, float]:
    entries = reference_entries(f"{chain.lower()}_heldout_16")
    return {
        f"{chain}:a={entry['params']['a']},x={entry['params']['x']}": entry["energy"]
        for entry in entries
        if 1.2 <= entry["params"]["a"] <= 1.8 and 1.6 <= entry["params"]["x"] <= 2.8
    }


def curve(references: dict[str, float], base: str | None, marks: dict[int, int]) -> list[Point]:
    """`marks` gives, for each training budget, the samples of its evaluations in all."""
    runs = list(itertools.product(references, SEEDS))
    rows = np.zeros((len(marks), len(runs), 3))
    for run, (molecule, seed) in enumerate(runs):
        settings = FIRST_GENERATION | {"seed": seed, "sampler.burn_in": 200}
        settings |= {} if base else BEST_FOR_CHAINS
        kernels = ("energy", "update") if max(marks) else ("energy",)
        trainer, state = prepared(molecule, base, settings, kernels)
        for mark, samples in enumerate(marks):
            while state.step * trainer.settings.walkers < samples:
                state, _ = trainer.step(state, time.perf_counter)
            budget = marks[samples] // len(runs)
            result = trainer.evaluate(state, 0, Stream.FINAL_EVALUATION, budget, lambda *_: None)
            error = 1000 * (result["energy"] - references[molecule])
            rows[mark, run] = samples, error, 1000 * result["energy_error"]
    return [
        Point(int(row[0, 0]), row[:, 1].mean(), np.linalg.norm(row[:, 2]) / len(runs))
        for row in rows
    ]


def seconds_a_sample(base: str | None) -> float:
    """Timed apart from the curves, which may then be made in pieces, on a busy machine."""
    trainer, state = prepared(
        "H10", base, FIRST_GENERATION | {"sampler.burn_in": 20}, ("energy", "update")
    )
    step = median_seconds(trainer.step, state, time.perf_counter, budget=5)
    return step / trainer.settings.walkers


def plot(curves: dict[tuple[str, str], list[Point]], pace: dict[str, float]) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    by_samples, by_time = figure.subplots(1, 2, sharey=True)
    for (group, start), points in curves.items():
        samples, errors, bars = np.transpose(points)
        style = {
            "color": "C0" if start == "h6-shared" else "C1",
            "fmt": "o-" if group == "H10" else "s--",
        }
        by_samples.errorbar(samples, errors, bars, label=f"{group}, {start}", **style)
        by_time.errorbar(samples * pace[start], errors, bars, **style)
    for axes, label, linear in (
        (by_samples, "local energies", 10_000),
        (by_time, "seconds of training", 1),
    ):
        axes.axhline(1.6, color="black", linewidth=1, linestyle=":")
        axes.set_xscale("symlog", linthresh=linear, linscale=0.7)
        axes.set_xlabel(label)
        axes.set_xlim(-linear / 10, 1.5 * axes.dataLim.xmax)
    by_samples.set_xticks([0, 1e4, 1e5], ["0", "10,000", "100,000"])
    by_samples.set_yscale("symlog", linthresh=4)
    by_samples.set_yticks([-2, 0, 1.6, 4, 10, 30], ["-2", "0", "1.6", "4", "10", "30"])
    by_samples.set_ylabel("energy above MRCI (mHa)")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(ROOT / "docs" / "transfer.png", dpi=100)


@threadpoolctl.threadpool_limits.wrap(limits=1)
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--folder", type=Path, default=Path("runs/transfer"), help="curves found there are reused"
    )
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    default = {"H10": reference_for(Molecule.load("H10")).energy}
    experiments = [
        ("held-out H6", held_out("H6"), "h6-shared", {0: 110_000}),
        ("H10", default, "h6-shared", dict.fromkeys((0, 8192, 32768), 110_000)),
        ("held-out H10", held_out("H10"), "h6-shared", dict.fromkeys((0, 8192), 110_000)),
        ("H10", default, None, {32768: 30_000, 163840: 260_000}),
        ("held-out H10", held_out("H10"), None, {8192: 30_000, 40960: 400_000}),
    ]
    curves = {}
    for group, references, base, marks in experiments:
        start = base or "scratch"
        saved = folder / f"{group}-{start}.json"
        if not saved.exists():
            saved.write_text(json.dumps(curve(references, base, marks)))
        curves[group, start] = [Point(*row) for row in json.loads(saved.read_text())]
    pace = {base or "scratch": seconds_a_sample(base) for base in ("h6-shared", None)}
    print_header("Molecule", "Start", "Local energies", "Seconds of training", "Above MRCI (mHa)")
    for (group, start), points in curves.items():
        for samples, error, bar in points:
            seconds = samples * pace[start]
            print_row(group, start, f"{samples:,}", f"{seconds:.0f}", f"{error:.1f} ± {bar:.1f}")
    plot({key: points for key, points in curves.items() if len(points) > 1}, pace)


if __name__ == "__main__":
    main()
