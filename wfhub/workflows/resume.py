"""`resume`: any run, from its last checkpoint."""

from typing import Any

from wfhub.calculation.procedure import Completion, check
from wfhub.errors import InputError
from wfhub.progress import stopwatch
from wfhub.runtime.cluster import join_job
from wfhub.settings.layers import flattened
from wfhub.settings.options import Callback, Options, PathText, given_layers
from wfhub.storage.folder import RESULT, STATE
from wfhub.storage.run import Run, code_of, folder_of
from wfhub.workflows import finetune, pretrain, reaction, scan
from wfhub.workflows.compare import Comparison, complete_comparison
from wfhub.workflows.frequencies import complete_frequencies
from wfhub.workflows.relax import complete_relaxation

_COMPLETIONS: dict[str, Completion] = {
    "train": finetune.PROCEDURE.complete,
    "finetune": finetune.PROCEDURE.complete,
    "pretrain": pretrain.complete_pretraining,
    "scan": scan.PROCEDURE.complete,
    "reaction": reaction.PROCEDURE.complete,
    "compare": complete_comparison,
    "relax": complete_relaxation,
    "frequencies": complete_frequencies,
}


def resume(
    run: PathText | Run | Comparison,
    *,
    steps: int | None = None,
    minutes: float | None = None,
    eval_samples: int | None = None,
    precision: float | None = None,
    callback: Callback | None = None,
    **code: Any,
) -> Any:
    """Continues any run to its own budget, or to a new total of `steps`.

    It returns what the function that began the run returns: a `Run`, or a `Comparison`.
    Any `optimizer`, `head`, `penalty` or `potential` of your own must be given again, unless `run`
    is the `Run` that they made.
    """
    clock, folder = stopwatch(), folder_of(run)
    sampling: Options = {"eval_samples": eval_samples, "precision": precision}
    asked = flattened(
        given_layers({"steps": steps, "minutes": minutes, "callback": callback, **sampling})
    )
    if steps is None:
        asked.pop("auto_stop", None)  # minutes limit this call, and are no new budget
    code = code_of(run, **code)
    check(folder.read_manifest().with_settings(asked).with_code(code, ()))
    join_job(f"{folder.path} {asked}")
    with folder.locked():
        stored = folder.read_manifest().with_code(code, ())
        this_call = {"minutes": asked.pop("minutes")} if "minutes" in asked else {}
        manifest = stored.with_settings(asked).model_copy(update={"this_call": this_call})
        if manifest.comparison:
            if manifest.settings.steps < stored.settings.steps:
                raise InputError(f"{folder.path} was begun for {stored.settings.steps} steps.")
        elif folder.has(STATE) and not manifest.relaxation:
            reached = folder.read_state()[0].step
            if manifest.settings.steps < reached:
                raise InputError(
                    f"{folder.path} is already at step {reached}; steps is the new total."
                )
        if earlier := folder.read_json(RESULT):
            folder.archive(earlier)
        folder.write_manifest(manifest)
        return _COMPLETIONS[manifest.command](folder, manifest, clock, callback)
