"""The points of a comparison against the final weights of one run, by the paired estimator."""

import math

import numpy as np

from wfhub.calculation.stages import Calculation
from wfhub.orbitals.system import cast
from wfhub.progress import stopwatch
from wfhub.storage.folder import RunFolder
from wfhub.storage.run import trained
from wfhub.training.trainer import Stream
from wfhub.vmc.paired import Difference, energy_differences, summed

# A run's name, and a budget as its folder knows it.
Place = tuple[str, str]
_SHARE_OF_SAMPLES = 1 / 4


def differences(parent: RunFolder, places: list[Place], yardstick: str) -> dict[Place, Difference]:
    """Means over the geometries."""
    folders = {name: RunFolder(parent.path / name) for name, _ in places}
    orbitals = {name: folder.read_baselines() for name, folder in folders.items()}
    stored = {(name, mark): x for name, mark in places if (x := folders[name].read_point(mark))}
    manifest, baselines, state, history = trained(folders[yardstick])
    work = Calculation(manifest, baselines, stopwatch())
    work.restore(state, history, trains=False)
    rounds = math.ceil(
        _SHARE_OF_SAMPLES * manifest.settings.eval_samples / manifest.settings.walkers
    )
    by_geometry, trainer = [], work.trainer
    for k in range(len(baselines)):
        own, rng = trainer.frozen(work.state, k), trainer.rng(Stream.YARDSTICK, k, state.step)
        others = []
        for (name, _), weights in stored.items():
            theirs = trainer.devices.put((weights[k], cast(orbitals[name][k].system, np.float32)))
            others.append(own._replace(weights=theirs[0], system=theirs[1]))
        by_geometry.append(next(energy_differences(own, others, rng, [rounds])))
    shares = [1 / len(baselines)] * len(baselines)
    return {place: summed(shares, own) for place, *own in zip(stored, *by_geometry, strict=True)}
