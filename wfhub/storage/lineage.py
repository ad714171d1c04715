"""What a run hands on to whatever starts from its weights."""

from wfhub.ansatz.model import Weights
from wfhub.hub.base import Parent, weights_digest
from wfhub.hub.finetuning import FineTuning
from wfhub.storage.manifest import Manifest


def finetuning_of(manifest: Manifest) -> FineTuning:
    """How to go on from a run's weights, unless its recipe says otherwise."""
    stated = (manifest.recipe or {}).get("finetuning", {})
    suited = FineTuning.after(manifest.settings).model_dump()
    return FineTuning.parse(suited | stated, "finetuning")


def known_elements(manifest: Manifest) -> list[str]:
    """The elements that a run's weights have been trained on."""
    inherited = manifest.base.elements if manifest.base and not manifest.settings.reinit else []
    return sorted({symbol for m in manifest.molecules for symbol in m.symbols}.union(inherited))


def parent_of(manifest: Manifest, weights: Weights, name: str) -> Parent:
    """A run, as the start of another."""
    return Parent(
        name=name,
        weights_sha256=weights_digest(weights),
        parts=sorted(weights),
        elements=known_elements(manifest),
        ecp=manifest.settings.ecp,
    )
