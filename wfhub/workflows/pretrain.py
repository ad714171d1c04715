"""`pretrain`: a base from a recipe."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

from wfhub.calculation.export import export_base, note_finetuned
from wfhub.calculation.held_out import held_out_budget
from wfhub.calculation.planning import Source, plan
from wfhub.calculation.procedure import Clock, Procedure, launch, with_convergence_plot
from wfhub.calculation.stages import Calculation
from wfhub.errors import WfhubError, warn
from wfhub.progress import stopwatch
from wfhub.results.models import GeometryResult, Result
from wfhub.runtime.cluster import on_leader
from wfhub.settings import layers
from wfhub.settings.layers import Layer, Request
from wfhub.settings.options import Callback, Options, PathText, given_layers
from wfhub.settings.recipes import load_recipe
from wfhub.storage.folder import BASE, RESULT, RunFolder, Start
from wfhub.storage.manifest import Manifest, StoredMolecule, stored
from wfhub.storage.run import Run
from wfhub.workflows import finetune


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
    return launch(complete_pretraining, planned, facts["name"], out, options)


def complete_pretraining(
    folder: RunFolder, manifest: Manifest, clock: Clock, callback: Callback | None
) -> Run:
    run = _PROCEDURE.complete(folder, manifest, clock, callback)
    if run.result["base"] and (manifest.recipe or {}).get("held_out_steps"):
        _finetune_held_out(folder, manifest, run.result["steps"])
    return run


def _finetune_held_out(folder: RunFolder, manifest: Manifest, reached: int) -> None:
    """Each in a run of its own, as a user would. A failure costs its figure, and never the base."""
    molecules, rows = [], []
    for k, molecule in enumerate(manifest.held_out):
        planned = functools.partial(_planned_finetuning, manifest, molecule, folder.path / BASE)
        try:
            inner = folder.inner(f"held-out-{reached}-{k}", planned)
            with inner.locked():
                if not inner.has(RESULT):
                    finetune.PROCEDURE.complete(inner, inner.read_manifest(), stopwatch(), None)
        except WfhubError as error:
            warn(f"{molecule.name} was not fine-tuned. {error}")
            continue
        molecules.append(molecule)
        rows.append(GeometryResult(**inner.read_json(RESULT)))
    on_leader(lambda: note_finetuned(folder.path / BASE, molecules, rows))


def _planned_finetuning(
    manifest: Manifest, molecule: StoredMolecule, base: Path
) -> tuple[Manifest, Start]:
    assert manifest.recipe
    settings = manifest.settings
    asked = {"steps": manifest.recipe["held_out_steps"], "seed": settings.seed}
    given = [Layer("", asked | held_out_budget(manifest))]
    planned = plan(Request("finetune", layers.Task(), [molecule.opened(settings.ecp)], given), base)
    return planned.manifest, planned.start


def _with_base(folder: RunFolder, work: Calculation, result: Result) -> Result:
    if weights := work.state.best_shared:
        export_base(folder.path / BASE, work.manifest, weights, result)
    base = str(folder.path / BASE) if weights else None
    return with_convergence_plot(folder, work, result.having(base=base))


_PROCEDURE = Procedure(_with_base)
