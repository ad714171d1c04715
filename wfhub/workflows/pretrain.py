"""`pretrain`: a base from a recipe."""

from typing import Any, Unpack

from wfhub.reports.plots import write_convergence
from wfhub.runs.export import export_base
from wfhub.runs.folder import BASE, RunFolder
from wfhub.runs.job import Job
from wfhub.runs.manifest import stored
from wfhub.runs.options import Options, PathText, requested
from wfhub.runs.origins import Source, plan
from wfhub.runs.recipes import load_recipe
from wfhub.runs.run import Run
from wfhub.runs.runner import Procedure, launch


def pretrain(
    recipe: PathText,
    *,
    base: Source | None = None,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """Trains shared weights over a recipe's geometries, and leaves a base in the run's `base`.

    With a `base`, here or in the recipe, its training is continued.
    """
    loaded = load_recipe(recipe, requested(options))
    origin, facts = loaded.base if base is None else base, loaded.facts
    rest = {"recipe": facts, "held_out": stored(loaded.held_out)}
    planned = plan("pretrain", origin, loaded.molecules, loaded.asked, str(recipe), **rest)
    return launch(PROCEDURE.complete, *planned, facts["name"], out, options.get("callback"))


def _write_base(folder: RunFolder, job: Job, result: dict[str, Any]) -> None:
    result["base"] = str(folder.path / BASE) if job.state.shared.average else None
    if result["base"]:
        export_base(folder.path / BASE, job.manifest, job.state.best_shared, result)


PROCEDURE = Procedure([_write_base, write_convergence])
