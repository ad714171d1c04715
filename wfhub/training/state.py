"""What training changes, and its form on disk."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from flax import traverse_util

from wfhub.ansatz.model import Weights
from wfhub.files import load_arrays, save_arrays
from wfhub.vmc.walkers import Walkers


class Learned(NamedTuple):
    """What an update changes. Each field has an entry for each part of the network."""

    weights: Weights
    average: Weights
    optimizer: dict[str, Any]

    def only(self, parts: Iterable[str]) -> "Learned":
        names = list(parts)
        return Learned(*({part: field[part] for part in names} for field in self))

    def joined(self, other: "Learned") -> "Learned":
        return Learned(*(mine | theirs for mine, theirs in zip(self, other, strict=True)))


class Site(NamedTuple):
    """What belongs to one geometry."""

    specific: Learned
    walkers: Walkers
    visits: int


class State(NamedTuple):
    step: int
    shared: Learned
    sites: tuple[Site, ...]

    def learned(self, geometry: int) -> Learned:
        return self.shared.joined(self.sites[geometry].specific)


class Record(NamedTuple):
    """One step. Its energy is the unclipped mean over walkers, before the update."""

    step: int
    geometry: int
    seconds: float
    energy: float
    local_energy_std: float
    acceptance: float
    rejected: bool


def history_columns(history: list[Record]) -> dict[str, np.ndarray]:
    return {
        name: np.array([getattr(record, name) for record in history], kind)
        for name, kind in Record.__annotations__.items()
    }


def save_checkpoint(path: Path, state: State, history: list[Record]) -> None:
    """The history goes into the same file, so that the two cannot disagree."""
    sites = {
        str(index): site.specific._asdict() | site.walkers._asdict() | {"visits": site.visits}
        for index, site in enumerate(state.sites)
    }
    columns = history_columns(history[: state.step])
    tree = {"shared": state.shared._asdict(), "sites": sites, "history": columns}
    save_arrays(path, traverse_util.flatten_dict(tree, sep="/"))


def load_checkpoint(path: Path) -> tuple[State, list[Record]]:
    tree = traverse_util.unflatten_dict(load_arrays(path), sep="/")

    def learned(stored: dict[str, Any]) -> Learned:
        return Learned(*(stored.get(name, {}) for name in Learned._fields))

    sites = tuple(
        Site(
            learned(site), Walkers(site["electrons"], float(site["step_size"])), int(site["visits"])
        )
        for site in (tree["sites"][str(index)] for index in range(len(tree["sites"])))
    )
    columns = (tree["history"][name].tolist() for name in Record._fields)
    history = [Record(*row) for row in zip(*columns, strict=True)]
    return State(len(history), learned(tree.get("shared", {})), sites), history
