"""The state of training on disk."""

from pathlib import Path
from typing import Any

from flax import traverse_util

from wfhub.files import load_arrays, save_arrays
from wfhub.training.state import Learned, Record, Site, State, history_columns
from wfhub.vmc.walkers import Walkers

_COUNTERS = tuple(Site._field_defaults)


def save_checkpoint(path: Path, state: State, history: list[Record]) -> None:
    """The history goes into the same file, so that the two cannot disagree."""
    sites = {
        str(index): site.specific._asdict()
        | site.walkers._asdict()
        | {name: getattr(site, name) for name in _COUNTERS}
        for index, site in enumerate(state.sites)
    }
    tree = {"shared": state.shared._asdict(), "sites": sites, "history": history_columns(history)}
    save_arrays(path, traverse_util.flatten_dict(tree, sep="/"))


def load_checkpoint(path: Path) -> tuple[State, list[Record]]:
    tree = traverse_util.unflatten_dict(load_arrays(path), sep="/")

    def learned(stored: dict[str, Any]) -> Learned:
        return Learned(*(stored.get(name, {}) for name in Learned._fields))

    sites = tuple(
        Site(
            learned(site),
            Walkers(site["electrons"], float(site["step_size"])),
            **{name: site[name].item() for name in _COUNTERS if name in site},
        )
        for site in (tree["sites"][str(index)] for index in range(len(tree["sites"])))
    )
    columns = (tree["history"][name].tolist() for name in Record._fields)
    history = [Record(*row) for row in zip(*columns, strict=True)]
    step = history[-1].step if history else 0
    return State(step, learned(tree.get("shared", {})), sites), history
