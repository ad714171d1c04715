"""The default network with one part taken away, from scratch and at equal training time.

Each variant's step is timed first, in turn, and sets its number of steps. So the machine must be
quiet only between the two notices, and a stopped benchmark goes on with the same budgets.
"""

import json
import statistics
import sys
import time
from pathlib import Path
from typing import Any

from common import prepared, print_header, print_row
from heavy_atoms import CASES
from runs import energies_of, finished, milli_mean, run_parts

import wfhub

# Seconds of training, and the samples of the evaluation.
BUDGETS = {"C": (45, 60_000), "water": (90, 30_000), "N2": (120, 15_000)}
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "gaussians": {"orbitals.radial": "gaussian"},
    "no-vectors": {"ansatz.vectors": 0},
    "spin-blocked": {"ansatz.heads": "orbital"},
    "one-determinant": {"ansatz.determinants": 1, "orbitals.determinants": 1},
}
ROUNDS = 3


def step_seconds() -> dict[str, float]:
    runs = {
        f"{name}-{variant}": prepared(name, None, settings, ("respond", "update"))
        for name in BUDGETS
        for variant, settings in VARIANTS.items()
    }
    print("Timing begins.", file=sys.stderr, flush=True)
    times: dict[str, list[float]] = {key: [] for key in runs}
    for _ in range(ROUNDS):
        for key, (trainer, state) in runs.items():
            began = time.perf_counter()
            trainer.step(state, time.perf_counter, 2)
            times[key].append((time.perf_counter() - began) / 2)
    print("Timing is over.", file=sys.stderr, flush=True)
    return {key: statistics.median(values) for key, values in times.items()}


def ablation(folder: Path) -> None:
    costs = folder / "ablation-step-seconds.json"
    if not costs.exists():
        costs.write_text(json.dumps(step_seconds()))
    seconds = json.loads(costs.read_text())
    print_header("Molecule", "Variant", "Steps", "Seconds", "Above exact (mHa)", "Scatter (Ha)")
    for name, (budget, samples) in BUDGETS.items():
        for variant, settings in VARIANTS.items():
            key = f"{name}-{variant}"
            options = {"steps": round(budget / seconds[key]), "eval_samples": samples}
            run = finished(
                folder / f"ablation-{key}", wfhub.train, name, settings=settings, **options
            )
            energies, errors = energies_of(run)
            above = milli_mean(energies - CASES[name][0], errors, 1)
            spent, scatter = run.result["training_seconds"], run.result["local_energy_std"]
            print_row(name, variant, options["steps"], f"{spent:.0f}", above, f"{scatter:.2f}")


if __name__ == "__main__":
    run_parts({"network": ablation}, __doc__)
