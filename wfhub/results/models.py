"""The results of runs. docs/usage.md explains their fields. Stored ones may lack the newer."""

import math
from collections.abc import Iterable
from typing import Any, ClassVar, Self, cast

from pydantic import Field

from wfhub.molecules.references import Reference
from wfhub.schema import Data
from wfhub.vmc.evaluation import Estimate
from wfhub.vmc.paired import Difference, summed
from wfhub.vmc.projection import Projection


class Effort(Data):
    """How and where it ran. A geometry among several has only the first eight."""

    steps: int
    training_samples: int
    rejected_updates: int
    seed: int
    seconds: float
    device: str
    ecp: str | None = None
    run: str = ""
    training_seconds: float = 0.0
    stopped_by: str | None = None
    base: str | None = None
    base_source: str | None = None
    precision_reached: bool | None = None
    listed_as: ClassVar[str | None] = None

    @property
    def geometries(self) -> list["GeometryResult"]:
        return list(getattr(self, self.listed_as)) if self.listed_as else [cast(Any, self)]

    def stored_in(self, folder: str) -> Self:
        name = self.listed_as or "states"
        parts = [x.stored_in(folder) for x in getattr(self, name, [])]
        return self.having(run=folder, **{name: parts} if parts else {})


class Lowered(Data):
    """Below the variational energy, or the same difference of such energies."""

    estimate: float = math.nan
    estimate_error: float = math.nan
    projected_energy: float = math.nan
    projected_energy_error: float = math.nan


class Excitation(Data):
    """One of several states, against the lowest. `overlap` is its largest with any other."""

    state: int = 0
    root: int = 0
    excitation_energy: float = math.nan
    excitation_energy_error: float = math.nan
    excitation_estimate: float = math.nan
    excitation_estimate_error: float = math.nan
    oscillator_strength: float = math.nan
    oscillator_strength_error: float = math.nan
    transition_dipole: list[float] = Field(default_factory=list)
    transition_dipole_error: list[float] = Field(default_factory=list)
    overlap: float = math.nan
    overlap_error: float = math.nan


class Coordinate(Data):
    """A bond in bohr or an angle in degrees. The `atoms` count from 0."""

    atoms: list[int]
    value: float
    error: float


class Structure(Data):
    """Of a minimum. Wavenumbers are in cm⁻¹, and negative if imaginary."""

    bonds: list[Coordinate] = Field(default_factory=list)
    angles: list[Coordinate] = Field(default_factory=list)
    wavenumbers: list[float] = Field(default_factory=list)
    wavenumbers_error: list[float] = Field(default_factory=list)
    zero_point_energy: float = math.nan
    zero_point_energy_error: float = math.nan


class GeometryResult(Structure, Excitation, Effort, Lowered, Estimate):
    molecule: str
    spin: int = 0
    spin_chosen: bool = False
    above_exact: float = math.nan
    projection: Projection | None = None
    casscf_energy: float = math.nan
    scf_converged: bool = False
    casscf_converged: bool = False
    active_space: list[int] | None = None
    determinants: int = 0
    reference: Reference | None = None
    coefficient: float = 1.0  # in a reaction
    states: list["GeometryResult"] = Field(default_factory=list)
    # In a relaxation. Only its last geometry has the two after the place.
    symbols: list[str] = Field(default_factory=list)
    coords: list[list[float]] = Field(default_factory=list)
    converged: bool = False
    trajectory: list["GeometryResult"] = Field(default_factory=list)


class Barrier(Lowered):
    energy: float
    energy_error: float
    bottom: int = Field(alias="from")
    top: int = Field(alias="to")


class ListedResult(Effort):
    listed_as = "results"
    results: list[GeometryResult]
    held_out: list[GeometryResult] = Field(default_factory=list)
    barrier: Barrier | None = None


class ReactionResult(Effort, Lowered):
    listed_as = "species"
    equation: str
    energy: float
    energy_error: float
    casscf_energy: float
    above_exact: float
    electrons_lost: float
    species: list[GeometryResult]


type Result = GeometryResult | ListedResult | ReactionResult


def summed_energies(terms: Iterable[tuple[float, GeometryResult]]) -> dict[str, Any]:
    """Σ coefficient · energy with its error, for each kind of energy that all the terms have."""
    coefficients, rows = zip(*terms, strict=True)
    sums: dict[str, Any] = {}
    for key in ("energy", "estimate", "projected_energy"):
        each = [Difference(getattr(x, key), getattr(x, f"{key}_error")) for x in rows]
        if math.isfinite((total := summed(coefficients, each)).value):
            sums |= {key: total.value, f"{key}_error": total.error}
    return sums


def result_from(stored: dict[str, Any]) -> Result:
    if "species" in stored:
        return ReactionResult(**stored)
    return ListedResult(**stored) if "results" in stored else GeometryResult(**stored)
