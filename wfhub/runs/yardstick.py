"""The points of a comparison, sharpened by the paired estimator.

All are measured against the final weights of one run. Each point's own evaluation then estimates
that one energy, and so they pool their samples.
"""

import itertools
import math

import numpy as np

from wfhub.progress import stopwatch
from wfhub.runs.folder import RunFolder
from wfhub.runs.job import Job
from wfhub.runs.run import trained
from wfhub.training.trainer import Stream
from wfhub.vmc.paired import Difference, summed

Point = dict[str, float]
# A run's name, and a budget as its folder knows it.
Place = tuple[str, str]

_SHARE_OF_SAMPLES = 1 / 4
# Weights that are far from the yardstick keep their own evaluation.
_WORTHWHILE_SHARE_OF_ERROR = 1 / 2


def sharpened(parent: RunFolder, points: dict[Place, Point], yardstick: str) -> dict[Place, Point]:
    return pooled(points, _differences(parent, list(points), yardstick))


def pooled(points: dict[Place, Point], differences: dict[Place, Difference]) -> dict[Place, Point]:
    """A pooled point's `energy_error` is its own, and its `common_error` that of them all."""
    near = {
        place: difference
        for place, difference in differences.items()
        if difference.error < _WORTHWHILE_SHARE_OF_ERROR * points[place]["energy_error"]
    }
    if not near:
        return points
    levels = [points[place]["energy"] - x.value for place, x in near.items()]
    shares = [math.hypot(points[place]["energy_error"], x.error) ** -2 for place, x in near.items()]
    level, common = float(np.average(levels, weights=shares)), sum(shares) ** -0.5
    return points | {
        place: points[place]
        | {"energy": level + x.value, "energy_error": x.error, "common_error": common}
        for place, x in near.items()
    }


def _differences(parent: RunFolder, places: list[Place], yardstick: str) -> dict[Place, Difference]:
    """Means over the geometries."""
    folders = {name: RunFolder(parent.path / name) for name, _ in places}
    orbitals = {name: folder.read_baselines() for name, folder in folders.items()}
    stored = {(name, mark): x for name, mark in places if (x := folders[name].read_point(mark))}
    manifest, baselines, state, history = trained(folders[yardstick])
    job = Job(manifest, baselines, stopwatch())
    job.restore(state, history, trains=False)
    rounds = math.ceil(
        _SHARE_OF_SAMPLES * manifest.settings.eval_samples / manifest.settings.walkers
    )
    by_geometry = []
    for k in range(len(baselines)):
        others = [weights[k] for weights in stored.values()]
        systems = [orbitals[name][k].system for name, _ in stored]
        series = job.trainer.differences(
            job.state, k, Stream.YARDSTICK, state.best(k), others, systems
        )
        by_geometry.append(next(itertools.islice(series, rounds - 1, None)))
    shares = [1 / len(baselines)] * len(baselines)
    return {place: summed(shares, own) for place, *own in zip(stored, *by_geometry, strict=True)}
