"""`evaluate`: a fresh estimate from a stored run."""

import secrets
from collections.abc import Mapping
from typing import Any

from wfhub.calculation.stages import Calculation, with_walkers
from wfhub.errors import InputError, warn
from wfhub.progress import stopwatch
from wfhub.runtime.cluster import join_job, on_leader
from wfhub.schema import merged
from wfhub.settings.layers import MEASURING, flattened
from wfhub.settings.options import Options, PathText, given_layers
from wfhub.storage.folder import RESULT
from wfhub.storage.run import Run, code_of, folder_of, trained
from wfhub.training.memory import check_memory
from wfhub.training.trainer import Stream
from wfhub.training.user_code import TO_OPEN
from wfhub.vmc.forces import check_estimator

_EVALUATION_KEYS = {"eval_samples", "precision", "most_eval_samples", "walkers", "seed", "sampler"}
_EVALUATION_KEYS |= {"forces", "force_estimator"}


def evaluate(
    run: PathText | Run,
    *,
    forces: bool | None = None,
    eval_samples: int | None = None,
    precision: float | None = None,
    walkers: int | None = None,
    seed: int | None = None,
    config: PathText | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Run:
    """A fresh estimate of the energy, <S^2>, two electric moments and, if asked, the forces.

    Without a seed, each call draws new samples. The result is added to the run's `evaluations`.
    """
    clock, folder = stopwatch(), folder_of(run)
    options: Options = {
        "forces": forces,
        "eval_samples": eval_samples,
        "precision": precision,
        "walkers": walkers,
        "seed": seed,
        "config": config,
        "settings": settings,
    }
    asked = flattened(given_layers(options))
    manifest, baselines, state, history = trained(folder)
    manifest = manifest.with_code(code_of(run), TO_OPEN)
    join_job(f"{folder.path} {asked}")
    fixed = MEASURING | {"seed": on_leader(lambda: secrets.randbits(31))}
    measuring = manifest.with_settings(merged(fixed, asked)).settings
    for key in sorted(asked.keys() - _EVALUATION_KEYS, reverse=True):
        raise InputError(
            f"An evaluation cannot change '{key}', only {', '.join(sorted(_EVALUATION_KEYS))}."
        )
    if measuring.forces:
        check_estimator(measuring.force_estimator, manifest.geometries)
    check_memory(measuring.model_copy(update={"steps": 0}), manifest.geometries)

    work = Calculation(manifest, baselines, clock, measuring, tolerant=manifest.command == "scan")
    work.restore(with_walkers(state, measuring.walkers), history, trains=False)
    work.last_result = folder.read_json(RESULT)
    result = work.measure(Stream.LATER_EVALUATION).having(run=str(folder.path)).as_dict()
    try:
        folder.archive(result)
    except OSError as error:
        warn(f"The result could not be saved in {folder.path}: {error.strerror}.")
    return Run(folder, result, manifest.code.given)
