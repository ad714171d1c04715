"""The state of training on disk."""

from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util

from wfhub.files import load_arrays, save_arrays
from wfhub.training.state import Learned, Milestone, Record, Site, State, history_columns
from wfhub.vmc.walkers import Walkers

_COUNTERS = tuple(Site._field_defaults)
# A large array of zeros is stored as its shape, behind an axis of no length.
_LARGE = 2**16


def save_checkpoint(path: Path, state: State, history: list[Record]) -> None:
    """The history goes into the same file, so that the two cannot disagree."""
    sites = {
        str(index): site.specific._asdict()
        | site.walkers._asdict()
        | {name: getattr(site, name) for name in _COUNTERS}
        for index, site in enumerate(state.sites)
    }
    milestones = {
        str(x.step): {"gain": x.gain, "shared": x.shared}
        | {"weights": {str(k): own for k, own in enumerate(x.specific)}}
        for x in state.milestones
    }
    tree = {"shared": state.shared._asdict(), "sites": sites, "history": history_columns(history)}
    tree |= {"stopping": {"milestones": milestones, "plateau": state.plateau}}
    arrays = traverse_util.flatten_dict(tree, sep="/")
    save_arrays(path, {name: _folded(np.asarray(x)) for name, x in arrays.items()})


def load_checkpoint(path: Path) -> tuple[State, list[Record]]:
    arrays = {name: _unfolded(x) for name, x in load_arrays(path).items()}
    tree = traverse_util.unflatten_dict(arrays, sep="/")

    def learned(stored: dict[str, Any]) -> Learned:
        return Learned(*(stored.get(name, {}) for name in Learned._fields))

    sites = tuple(
        Site(
            learned(site),
            Walkers(site["electrons"], *(float(site[x]) for x in Walkers._fields[1:] if x in site)),
            **{name: site[name].item() for name in _COUNTERS if name in site},
        )
        for site in in_order(tree["sites"])
    )
    columns = (tree["history"][name].tolist() for name in Record._fields)
    history = [Record(*row) for row in zip(*columns, strict=True)]
    step, stopping = history[-1].step if history else 0, tree.get("stopping", {})
    milestones = sorted(
        Milestone(
            int(name),
            stored.get("shared", {}),
            tuple(stored.get("weights", {}).get(str(k), {}) for k in range(len(sites))),
            float(stored["gain"]),
        )
        for name, stored in stopping.get("milestones", {}).items()
    )
    shared, plateau = learned(tree.get("shared", {})), int(stopping.get("plateau", 0))
    return State(step, shared, sites, tuple(milestones), plateau), history


def in_order(numbered: dict[str, Any]) -> tuple[Any, ...]:
    """A sequence that was stored under its indices."""
    return tuple(numbered[str(index)] for index in range(len(numbered)))


def _folded(x: np.ndarray) -> np.ndarray:
    return x[None][:0] if x.size >= _LARGE and not x.any() else x


def _unfolded(x: np.ndarray) -> np.ndarray:
    is_folded = x.shape[:1] == (0,) and np.prod(x.shape[1:]) >= _LARGE
    return np.zeros(x.shape[1:], x.dtype) if is_folded else x
