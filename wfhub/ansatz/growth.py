"""Shared weights in a larger network of the `default` preset, which computes the same ψ.

Only predicted excitations change it.
"""

import numpy as np
from flax import traverse_util

from wfhub.ansatz.model import Ansatz, Weights
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.orbitals.system import placeholder_system

GROWING = ("width", "message_width", "pair_width", "rounds", "predicts_excitations")


def can_grow(old: AnsatzSettings, new: AnsatzSettings) -> bool:
    sizes = {key: max(getattr(old, key), getattr(new, key)) for key in GROWING}
    return old.model_copy(update=sizes) == new


def grown(
    weights: Weights, old: AnsatzSettings, new: AnsatzSettings, rng: np.random.Generator
) -> Weights:
    """New features start at random, and old ones do not read them yet."""
    fresh = Ansatz(new, heads=False).fresh_weights(placeholder_system(), rng)
    flat = traverse_util.flatten_dict({part: fresh[part] for part in weights})
    for path, added in flat.items():
        if path[1].startswith("update"):  # so that a new round adds nothing
            added[..., : old.width] = 0
    for (part, layer, *rest), kept in traverse_util.flatten_dict(weights).items():
        layer = f"update{new.rounds}" if layer == f"update{old.rounds}" else layer
        columns = flat[part, layer, *rest][..., : kept.shape[-1]]
        if kept.ndim == 2:
            kept = _with_silent_rows(kept, len(columns), *_first_input(part, layer, old, new))
        columns[...] = kept
    return dict(traverse_util.unflatten_dict(flat))


def _first_input(
    part: str, layer: str, old: AnsatzSettings, new: AnsatzSettings
) -> tuple[int, int]:
    """Its old and new size, for a layer that reads several inputs side by side."""
    if layer.startswith("update") or (part, layer) == ("jastrow", "output"):
        return old.width, new.width
    return (old.pair_width, new.pair_width) if (part, layer) == ("backflow", "hidden") else (0, 0)


def _with_silent_rows(kernel: np.ndarray, rows: int, before: int, after: int) -> np.ndarray:
    kernel = np.insert(kernel, [before] * (after - before), 0, axis=0)
    return np.pad(kernel, [(0, rows - len(kernel)), (0, 0)])
