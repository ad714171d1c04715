"""How a run's shared weights do, untrained, on molecules that they never saw."""

from wfhub.calculation.preparation import prepared
from wfhub.calculation.stages import Calculation
from wfhub.errors import WfhubError, warn
from wfhub.results.models import GeometryResult
from wfhub.settings.layers import Inheritance, Layer, Request, Task, Values, resolve
from wfhub.storage.folder import Start
from wfhub.storage.lineage import finetuning_of, parent_of
from wfhub.storage.manifest import Manifest
from wfhub.training.trainer import Stream
from wfhub.vmc.settings import SamplerSettings

_INHERITED = {"ansatz", "ecp", "sampler", "seed", "walkers"}


def held_out_budget(manifest: Manifest) -> Values:
    """The samples of each held-out molecule's evaluations."""
    precision = (manifest.recipe or {}).get("held_out_precision")
    return (
        {"precision": precision}
        if precision
        else manifest.settings.model_dump(include={"eval_samples"})
    )


def unseen_manifest(manifest: Manifest) -> Manifest:
    """That of `finetune --steps 0` on the held-out molecules, but for its base."""
    asked = manifest.settings.model_dump(include=_INHERITED) | held_out_budget(manifest)
    # Nothing is trained, so a burn-in that was enough before training is not enough here.
    asked["sampler"]["burn_in"] = max(asked["sampler"]["burn_in"], SamplerSettings().burn_in)
    given = [Layer("", asked), Layer("", {"steps": 0, "optimizer.history": 0, "sampler.guide": 0})]
    base = Inheritance("", {}, finetuning_of(manifest))
    molecules = [molecule.opened(manifest.settings.ecp) for molecule in manifest.held_out]
    settings = resolve(Request("", Task(), molecules, given, base, manifest.settings.ecp))[0]
    return Manifest(command=manifest.command, settings=settings, molecules=manifest.held_out)


def measure_held_out(work: Calculation) -> list[GeometryResult]:
    """A result for each. A failure costs its result, and never the base."""
    weights = work.state.best_shared
    if not (work.manifest.held_out and weights):
        return []
    parent = parent_of(work.manifest, weights, "this run")
    manifest = unseen_manifest(work.manifest).model_copy(update={"base": parent})
    try:
        manifest, _, baselines = prepared(manifest, Start(), tolerant=True)
        trial = Calculation(manifest, baselines, work.clock, tolerant=True)
        trial.begin(weights)
        return trial.measure(Stream.FINAL_EVALUATION).geometries
    except WfhubError as error:
        warn(f"The held-out molecules have no results. {error}")
        return []
