"""What training changes."""

import enum
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from wfhub.ansatz.model import Weights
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
        """Where both have a part, `other` wins."""
        return Learned(*(mine | theirs for mine, theirs in zip(self, other, strict=True)))


class Failure(enum.IntEnum):
    """Why a scan has left a geometry out."""

    NONE = 0
    ORBITALS = 1
    TRAINING = 2


class Site(NamedTuple):
    """What belongs to one geometry. Once it is being polished, all parts are specific."""

    specific: Learned
    walkers: Walkers
    visits: int = 0
    polishing_visits: int = 0
    last_step: int = 0
    local_energy_std: float = 0.0
    acceptance: float = 0.0
    rejections_in_a_row: int = 0
    failure: int = Failure.NONE
    takes_last: bool = False  # since the average was clearly worse
    level: Float[Array, ""] | float = math.nan  # the last batch's median energy


class Milestone(NamedTuple):
    """The averaged weights, and what they had gained since half that step, if that is known."""

    step: int
    shared: Weights
    specific: tuple[Weights, ...]
    gain: float

    def weights(self, geometry: int) -> Weights:
        return self.shared | self.specific[geometry]


class State(NamedTuple):
    step: int
    shared: Learned
    sites: tuple[Site, ...]
    milestones: tuple[Milestone, ...] = ()
    plateau: int = 0  # the step at which the stopping rule was met

    def learned(self, geometry: int) -> Learned:
        return self.shared.joined(self.sites[geometry].specific)

    @property
    def common_parts(self) -> tuple[str, ...]:
        """Those that the geometries still train together."""
        return tuple(sorted(self.shared.weights.keys() - self.sites[0].specific.weights.keys()))

    def best(self, geometry: int) -> Weights:
        """The weights that a geometry's results belong to."""
        learned = self.learned(geometry)
        return learned.weights if self.sites[geometry].takes_last else learned.average

    @property
    def best_shared(self) -> Weights:
        takes_last = self.common_parts and self.sites[0].takes_last
        return self.shared.weights if takes_last else self.shared.average

    def with_site(self, geometry: int, **changes: Any) -> "State":
        site = self.sites[geometry]._replace(**changes)
        return self._replace(sites=(*self.sites[:geometry], site, *self.sites[geometry + 1 :]))


class Record(NamedTuple):
    """One geometry in one step. Its energy is the batch's unclipped mean, before the update."""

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
