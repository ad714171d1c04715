"""The workflows that return to a stored run."""

import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from wfhub.errors import InputError, warn
from wfhub.schema import merged
from wfhub.training.memory import check_memory
from wfhub.training.settings import Settings
from wfhub.training.state import State
from wfhub.training.trainer import Stream
from wfhub.workflows.folder import Manifest, RunFolder
from wfhub.workflows.job import Job, stopwatch
from wfhub.workflows.options import PathText, requested
from wfhub.workflows.run import Run

_EVALUATION_KEYS = {"eval_samples", "walkers", "seed", "sampler"}


def evaluate(
    run: PathText | Run,
    *,
    eval_samples: int | None = None,
    walkers: int | None = None,
    seed: int | None = None,
    config: PathText | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Run:
    """A fresh estimate of the energy, <S^2> and the dipole moment, with frozen weights.

    Without a seed, each call draws new samples. The result is added to the run's `evaluations`.
    """
    clock, folder = stopwatch(), _folder(run)
    asked = requested(
        {
            "eval_samples": eval_samples,
            "walkers": walkers,
            "seed": seed,
            "config": config,
            "settings": settings,
        }
    )
    manifest = _changed(folder.read_manifest(), merged({"seed": secrets.randbits(31)}, asked))
    for key in asked.keys() - _EVALUATION_KEYS:
        raise InputError(
            f"An evaluation cannot change '{key}', only {', '.join(sorted(_EVALUATION_KEYS))}."
        )
    check_memory(manifest.settings, [manifest.molecule(k) for k in range(len(manifest.molecules))])
    stored, history = folder.read_state()

    job = Job(folder, manifest, folder.read_baselines(), history, clock)
    state = job.compile(lambda: _with_walkers(stored, manifest.settings.walkers), observables=True)
    result = job.evaluate(state, Stream.LATER_EVALUATION)
    # Training's cost was set by its own number of walkers.
    for entry in (result, *result.get("results", [])):
        entry["training_samples"] = entry["steps"] * stored.sites[0].walkers.electrons.shape[-1]
    try:
        folder.archive(result)
    except OSError as error:
        warn(f"The result could not be saved in {folder.path}: {error.strerror}.")
    return Run(folder, result)


def resume(
    run: PathText | Run,
    *,
    steps: int | None = None,
    minutes: float | None = None,
    eval_samples: int | None = None,
) -> Run:
    """Continues a run to its own budget, or to a new total of `steps`, and evaluates it."""
    folder = _folder(run)
    asked = requested({"steps": steps, "minutes": minutes, "eval_samples": eval_samples})
    manifest = _changed(folder.read_manifest(), asked)
    with folder.locked():
        stored, history = folder.read_state()
        if manifest.settings.steps < stored.step:
            raise InputError(
                f"{folder.path} is already at step {stored.step}; steps is the new total."
            )
        clock = stopwatch(history[-1].seconds if history else 0.0)
        job = Job(folder, manifest, folder.read_baselines(), history, clock)
        if earlier := folder.read_result():
            folder.archive(earlier)
        folder.write_manifest(manifest)
        return job.finish(job.compile(lambda: stored))


def _folder(run: PathText | Run) -> RunFolder:
    return RunFolder(run.path if isinstance(run, Run) else Path(run).expanduser())


def _changed(manifest: Manifest, changes: dict[str, Any]) -> Manifest:
    settings = Settings.parse(merged(manifest.settings.model_dump(), changes), "Settings")
    return manifest.model_copy(update={"settings": settings})


def _with_walkers(state: State, count: int) -> State:
    """Copies of a walker part ways during the evaluation's burn-in."""
    sites = []
    for site in state.sites:
        electrons: Any = np.take(site.walkers.electrons, np.arange(count), axis=-1, mode="wrap")
        sites.append(site._replace(walkers=site.walkers._replace(electrons=electrons)))
    return state._replace(sites=tuple(sites))
