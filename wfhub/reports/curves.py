"""Energy against budget: means over runs, the speed-up to a target, a table and a plot."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wfhub.molecules.molecule import Molecule
from wfhub.molecules.references import CHEMICAL_ACCURACY, reference_for
from wfhub.reports.plots import png, titled
from wfhub.reports.tables import csv_text

ARMS = ("base", "scratch")
Point = dict[str, float]
_Curves = dict[str, list[Point]]
_KEYS = ("training_samples", "seconds", "energy", "energy_error")


def mean_point(result: dict[str, Any]) -> Point:
    """A run's mean over its geometries."""
    rows = result.get("results", [result])
    return {
        "training_samples": result["training_samples"] // len(rows),
        "seconds": result["training_seconds"] / len(rows),
        "energy": float(np.mean([row["energy"] for row in rows])),
        "energy_error": math.hypot(*(row["energy_error"] for row in rows)) / len(rows),
    }


def summary(
    curves: dict[str, list[list[Point]]], molecules: list[Molecule], target: float | None
) -> dict[str, Any]:
    """Without a `target`: chemical accuracy, or failing that the lowest energy both arms reach."""
    means = {arm: [_over_seeds(p) for p in zip(*curves[arm], strict=True)] for arm in ARMS}
    known = [found.energy for found in map(reference_for, molecules) if found]
    reference = float(np.mean(known)) if len(known) == len(molecules) else None
    goal = -math.inf if reference is None else reference + CHEMICAL_ACCURACY

    def target_of(curves: _Curves) -> float:
        return target or max(goal, *(curves[arm][-1]["energy"] for arm in ARMS))

    found = speedup(means, target_of(means))
    found["speedup_error"] = None if found["speedup"] is None else _speedup_error(means, target_of)
    whole = {arm: [_with_whole_error(point) for point in means[arm]] for arm in ARMS}
    return whole | {"reference": reference, "target": target_of(means)} | found


def _with_whole_error(point: Point) -> Point:
    error = math.hypot(point["energy_error"], point["common_error"])
    return {key: point[key] for key in _KEYS} | {"energy_error": error}


def _speedup_error(means: _Curves, target_of: Callable[[_Curves], float]) -> float:
    """Half the range of the middle 68% of curves that are redrawn within their bars."""
    rng = np.random.default_rng(0)

    def moved(point: Point, common: float) -> Point:
        centre = point["energy"] + common * point["common_error"]
        return point | {"energy": rng.normal(centre, point["energy_error"])}

    def redrawn() -> float:
        common = rng.normal()
        curves = {arm: [moved(point, common) for point in means[arm]] for arm in ARMS}
        return speedup(curves, target_of(curves))["speedup"] or 0.0

    low, high = np.percentile([redrawn() for _ in range(1000)], [16, 84])
    return float(high - low) / 2


def speedup(means: _Curves, target: float) -> dict[str, Any]:
    """Only a lower bound if the base starts below the target, or scratch never gets there."""
    base, scratch = (samples_to_reach(means[arm], target) for arm in ARMS)
    if base is None or scratch == 0:
        return {"speedup": None, "speedup_is_lower_bound": False}
    first, last = (means["base"][k]["training_samples"] for k in (1, -1))
    return {
        "speedup": (last if scratch is None else scratch) / max(base, first),
        "speedup_is_lower_bound": scratch is None or base <= first < (scratch or 0),
    }


def samples_to_reach(curve: list[Point], target: float) -> float | None:
    """Where the curve goes below `target` for good, interpolated in the log of the samples."""
    above = [k for k, point in enumerate(curve) if point["energy"] > target]
    if not above:
        return curve[0]["training_samples"]
    if above[-1] == len(curve) - 1:
        return None
    before, after = curve[above[-1] : above[-1] + 2]
    share = (before["energy"] - target) / (before["energy"] - after["energy"])
    low, high = before["training_samples"], after["training_samples"]
    return low * (high / low) ** share if low else high


def curve_table(result: dict[str, Any]) -> str:
    rows = [[arm, *(p[key] for key in _KEYS), result["ecp"]] for arm in ARMS for p in result[arm]]
    return csv_text(["start", *_KEYS, "ecp"], rows)


def curve_plot(title: str, result: dict[str, Any]) -> bytes:
    lowest = min(point["energy"] for arm in ARMS for point in result[arm])
    zero = lowest if result["reference"] is None else result["reference"]
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    labels = ("local energies for each geometry", "seconds of training for each geometry")
    for axes, key, label in zip(panels, _KEYS, labels, strict=False):
        for arm in ARMS:
            x, energies, errors = ([p[k] for p in result[arm]] for k in (key, *_KEYS[2:]))
            above = 1000 * (np.array(energies) - zero)
            axes.errorbar(x, above, 1000 * np.array(errors), fmt="o-", capsize=2, label=arm)
        axes.axhline(1000 * (result["target"] - zero), color="black", linestyle=":", label="target")
        linear = 10 ** math.floor(math.log10(max(result["base"][1][key], 1e-3)))
        axes.set_xscale("symlog", linthresh=linear, linscale=0.4)
        axes.set_xticks([0, *(linear * 10**k for k in range(12))])
        axes.xaxis.set_major_formatter("{x:,.10g}")
        axes.set_xlim(-linear / 3, 1.3 * axes.dataLim.xmax)
        axes.set_xlabel(label)
    panels[0].set_yscale("symlog", linthresh=1, linscale=0.5)
    panels[0].yaxis.set_major_formatter("{x:g}")
    panels[0].set_ylim(top=1.5 * max(panels[0].dataLim.ymax, 1))
    what = "lowest energy found" if result["reference"] is None else "reference"
    panels[0].set_ylabel(f"above the {what} (mHa)")
    panels[0].legend()
    figure.suptitle(titled(title, result), parse_math=False)
    return png(figure)


def _over_seeds(points: tuple[Point, ...]) -> Point:
    """The error is that of the evaluations, or the seeds' scatter if that is larger."""
    mean = {key: float(np.mean([point[key] for point in points])) for key in _KEYS}
    mean["common_error"] = float(np.mean([point.get("common_error", 0) for point in points]))
    error = math.hypot(*(point["energy_error"] for point in points)) / len(points)
    if len(points) > 1:
        error = max(
            error, np.std([point["energy"] for point in points], ddof=1) / len(points) ** 0.5
        )
    return mean | {"training_samples": round(mean["training_samples"]), "energy_error": error}
