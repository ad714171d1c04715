"""What shared weights save: in a new molecule, and over the geometries of one."""

from typing import Any

import numpy as np

import wfhub
from benchmarks.bench import WALKERS, Bench, milli, print_table
from benchmarks.references import published
from wfhub.calculation.baselines import solve_all
from wfhub.calculation.planning import plan
from wfhub.calculation.stages import Calculation
from wfhub.molecules.references import CHEMICAL_ACCURACY, W4_GEOMETRIES
from wfhub.progress import stopwatch
from wfhub.results.comparison import Point, samples_to_reach
from wfhub.settings.layers import FROM_SCRATCH, NEW_BASE, Layer, Request
from wfhub.training.trainer import Stream
from wfhub.vmc.evaluation import estimate
from wfhub.vmc.statistics import Goal, error_of_mean

_FIRST_GENERATION = {
    "ansatz": {"vectors": 0, "heads": "orbital", "elements": 10},
    "orbitals.radial": "gaussian",
    "sampler.burn_in": 200,
}
# On H6, bolder steps than the defaults help with and without sharing.
_BOLD_ALONE = {"optimizer": {"rate": 0.1, "damping": 3e-4}}
_BOLD_SHARED = {"optimizer": {"rate": 0.15, "shared_rate": 0.08, "damping": 3e-4}}
# The data, the level of sharing, the first and last steps for each geometry, and further settings.
_Curve = tuple[str, str, int, int, dict[str, Any]]
_CURVES: dict[str, _Curve] = {
    "H4+-none": ("h4plus_train_112", "none", 32, 1024, {}),
    "H6-none": ("h6_train_49", "none", 256, 1024, _BOLD_ALONE),
    **{f"H4+-{x}": ("h4plus_train_112", x, 1, 16, {}) for x in ("75", "95")},
    **{f"H6-{x}": ("h6_train_49", x, 16, 64, _BOLD_SHARED) for x in ("75", "95")},
}
_SUBSET = 4
_RACES: dict[str, tuple[str, str | wfhub.Molecule, dict[str, Any]]] = {
    "H10": ("h6-shared", "H10", {"steps": 512, "seeds": 2}),
    **{
        x: ("universal-3", W4_GEOMETRIES[x], {"steps": 256, "seeds": 1, "eval_samples": 6144})
        for x in ("HCN", "formaldehyde")
    },
}


def transfer(bench: Bench) -> None:
    """H10's compare.png is docs/transfer.png."""
    for label, (base, molecule, budget) in bench.rows(_RACES, ("h6-shared", "H2", {"seeds": 2})):
        result = bench.run(label, wfhub.compare, base, molecule, points=5, **budget).result
        rows = [
            [f"{points[0]['training_samples']:,}", f"{points[0]['seconds']:.0f}"]
            + [milli(x["energy"] - result["reference"], x["energy_error"]) for x in points]
            for points in zip(result["base"], result["scratch"], strict=True)
        ]
        print_table(
            [f"Local energies of {label}", "Seconds", f"From {base} (mHa)", "Scratch"], rows
        )
        print(f"Speed-up: {'at least ' * result['speedup_is_lower_bound']}{result['speedup']}\n")


def sharing(bench: Bench) -> None:
    rows = []
    for label, curve in bench.rows(_CURVES, ("H2:r=1:2.5:0.05", "95", 1, 2, {})):
        points = _points(curve, 256 if bench.quick else 30_000)
        needed = samples_to_reach(points, CHEMICAL_ACCURACY)
        way = ", ".join(milli(x.energy, x.energy_error) for x in points)
        rows.append([label, f"{needed:,.0f}" if needed else "not reached", way])
    print_table(["Row", "Local energies each, to 1.6 mHa", "Above MRCI at each doubling"], rows)


def _points(curve: _Curve, samples: int) -> list[Point]:
    """Means over a few geometries, spread through the list. Independent runs train those alone."""
    name, level, steps, most, settings = curve
    data = published(name)
    subset = [(2 * k + 1) * len(data.molecules) // (2 * _SUBSET) + k for k in range(_SUBSET)]
    if level == "none":
        data, subset = data.at(subset), list(range(_SUBSET))
    given = [Layer("", _FIRST_GENERATION | settings | {"sharing": level})]
    task = FROM_SCRATCH if level == "none" else NEW_BASE
    manifest = plan(Request("", task, data.molecules, given), None).manifest
    run = Calculation(
        manifest, solve_all(data.molecules, manifest.settings, None, False), stopwatch()
    )
    run.begin({})
    points = []
    while steps <= most:
        run.train(steps * len(data.molecules))
        rng = run.trainer.rng(Stream.FINAL_EVALUATION, steps)
        found = [estimate(run.trainer.frozen(run.state, k), Goal(samples), rng) for k in subset]
        above = float(np.mean([x.energy for x in found] - data.energies[subset]))
        error = error_of_mean([x.energy_error for x in found])
        points.append(
            Point(training_samples=steps * WALKERS, seconds=0, energy=above, energy_error=error)
        )
        steps *= 2
    return points
