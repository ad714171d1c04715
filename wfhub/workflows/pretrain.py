"""`pretrain`: a base from a recipe."""

from collections.abc import Mapping
from typing import Any, Unpack

from wfhub.calculation.export import export_base
from wfhub.calculation.planning import Source, plan
from wfhub.calculation.procedure import Procedure, launch, with_convergence_plot
from wfhub.calculation.stages import Calculation
from wfhub.results.models import Result
from wfhub.settings import layers
from wfhub.settings.layers import Request
from wfhub.settings.options import Options, PathText, given_layers
from wfhub.settings.recipes import load_recipe
from wfhub.storage.folder import BASE, RunFolder
from wfhub.storage.manifest import stored
from wfhub.storage.run import Run


def pretrain(
    recipe: PathText | Mapping[str, Any],
    *,
    base: Source | None = None,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """Trains shared weights over a recipe's geometries, and leaves a base in the run's `base`.

    With a `base`, here or in the recipe, its training is continued. A recipe may be a dict, with
    `Molecule` objects among its molecules.
    """
    facts, given, molecules, own_base, held_out = load_recipe(recipe, given_layers(options))
    request = Request("pretrain", layers.NEW_BASE, molecules, given, label=given[0].name)
    planned = plan(
        request, own_base if base is None else base, recipe=facts, held_out=stored(held_out)
    )
    return launch(PROCEDURE.complete, planned, facts["name"], out, options)


def _with_base(folder: RunFolder, work: Calculation, result: Result) -> Result:
    if weights := work.state.best_shared:
        export_base(folder.path / BASE, work.manifest, weights, result)
    base = str(folder.path / BASE) if weights else None
    return with_convergence_plot(folder, work, result.having(base=base))


PROCEDURE = Procedure(_with_base)
