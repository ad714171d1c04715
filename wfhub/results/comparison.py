"""Energy against budget, from a base and from scratch: means over runs, and the speed-up."""

import math
from collections.abc import Callable

import numpy as np

from wfhub.molecules.molecule import Molecule
from wfhub.molecules.references import CHEMICAL_ACCURACY, reference_for
from wfhub.results.models import Result
from wfhub.schema import Data
from wfhub.vmc.paired import Difference
from wfhub.vmc.statistics import error_of_mean

ARMS = ("base", "scratch")
# Weights that are far from the yardstick keep their own evaluation.
_WORTHWHILE_SHARE_OF_ERROR = 1 / 2


class Point(Data):
    """For one geometry. A pooled point shares its `common_error` with the others."""

    training_samples: int
    seconds: float
    energy: float
    energy_error: float
    common_error: float = 0.0


class ComparisonResult(Data):
    base: list[Point]
    scratch: list[Point]
    reference: float | None
    target: float
    speedup: float | None
    speedup_is_lower_bound: bool
    speedup_error: float | None
    seeds: int
    seconds: float = 0.0
    run: str = ""
    ecp: str | None = None


_Curves = dict[str, list[Point]]


def mean_point(result: Result) -> Point:
    """A run's mean over its geometries."""
    rows = result.geometries
    return Point(
        training_samples=result.training_samples // len(rows),
        seconds=result.training_seconds / len(rows),
        energy=float(np.mean([row.energy for row in rows])),
        energy_error=error_of_mean([row.energy_error for row in rows]),
    )


def pooled[Place](
    points: dict[Place, Point], differences: dict[Place, Difference]
) -> dict[Place, Point]:
    """With its difference from one yardstick, each point's evaluation estimates that one energy."""
    near = {
        place: difference
        for place, difference in differences.items()
        if difference.error < _WORTHWHILE_SHARE_OF_ERROR * points[place].energy_error
    }
    if not near:
        return points
    levels = [points[place].energy - x.value for place, x in near.items()]
    shares = [math.hypot(points[place].energy_error, x.error) ** -2 for place, x in near.items()]
    level, common = float(np.average(levels, weights=shares)), sum(shares) ** -0.5
    return points | {
        place: points[place].having(
            energy=level + x.value, energy_error=x.error, common_error=common
        )
        for place, x in near.items()
    }


def summary(
    curves: dict[str, list[list[Point]]], molecules: list[Molecule], target: float | None
) -> ComparisonResult:
    """Without a `target`: chemical accuracy, or failing that the lowest energy both arms reach."""
    means = {arm: [_over_seeds(p) for p in zip(*curves[arm], strict=True)] for arm in ARMS}
    known = [found.energy for found in map(reference_for, molecules) if found]
    reference = float(np.mean(known)) if len(known) == len(molecules) else None
    goal = -math.inf if reference is None else reference + CHEMICAL_ACCURACY

    def target_of(curves: _Curves) -> float:
        return target or max(goal, *(curves[arm][-1].energy for arm in ARMS))

    ratio, is_bound = speedup(means, target_of(means))
    return ComparisonResult(
        base=[_with_whole_error(point) for point in means["base"]],
        scratch=[_with_whole_error(point) for point in means["scratch"]],
        reference=reference,
        target=target_of(means),
        speedup=ratio,
        speedup_is_lower_bound=is_bound,
        speedup_error=None if ratio is None else _speedup_error(means, target_of),
        seeds=len(curves["base"]),
    )


def _with_whole_error(point: Point) -> Point:
    error = math.hypot(point.energy_error, point.common_error)
    return Point(**point.model_dump(exclude={"common_error"})).having(energy_error=error)


def _speedup_error(means: _Curves, target_of: Callable[[_Curves], float]) -> float:
    """Half the range of the middle 68% of curves that are redrawn within their bars."""
    rng = np.random.default_rng(0)

    def moved(point: Point, common: float) -> Point:
        centre = point.energy + common * point.common_error
        return point.having(energy=rng.normal(centre, point.energy_error))

    def redrawn() -> float:
        common = rng.normal()
        curves = {arm: [moved(point, common) for point in means[arm]] for arm in ARMS}
        return speedup(curves, target_of(curves))[0] or 0.0

    low, high = np.percentile([redrawn() for _ in range(1000)], [16, 84])
    return float(high - low) / 2


def speedup(means: _Curves, target: float) -> tuple[float | None, bool]:
    """And whether it is a lower bound, since the base starts there or scratch never arrives."""
    base, scratch = (samples_to_reach(means[arm], target) for arm in ARMS)
    if base is None or scratch == 0:
        return None, False
    first, last = (means["base"][k].training_samples for k in (1, -1))
    ratio = (last if scratch is None else scratch) / max(base, first)
    return ratio, scratch is None or base <= first < scratch


def samples_to_reach(curve: list[Point], target: float) -> float | None:
    """Where the curve goes below `target` for good, interpolated in the log of the samples."""
    above = [k for k, point in enumerate(curve) if point.energy > target]
    if not above:
        return curve[0].training_samples
    if above[-1] == len(curve) - 1:
        return None
    before, after = curve[above[-1] : above[-1] + 2]
    share = (before.energy - target) / (before.energy - after.energy)
    low, high = before.training_samples, after.training_samples
    return low * (high / low) ** share if low else high


def _over_seeds(points: tuple[Point, ...]) -> Point:
    """The error is that of the evaluations, or the seeds' scatter if that is larger."""
    mean = {key: float(np.mean([getattr(x, key) for x in points])) for key in Point.model_fields}
    error = error_of_mean([point.energy_error for point in points])
    if len(points) > 1:
        error = max(error, np.std([x.energy for x in points], ddof=1) / len(points) ** 0.5)
    whole = {"training_samples": round(mean["training_samples"]), "energy_error": error}
    return Point.model_validate(mean | whole)
