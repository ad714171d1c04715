"""What a run is to do: the content of its settings.json."""

from typing import Any

from pydantic import Field

from wfhub.hub.base import Parent
from wfhub.molecules.molecule import Molecule, describe
from wfhub.schema import Schema, merged
from wfhub.training.settings import Settings

FORMAT_VERSION = 3


class StoredMolecule(Schema):
    symbols: list[str]
    coords: list[list[float]]
    charge: int
    spin: int
    name: str
    spin_chosen: bool = False

    def opened(self, ecp: bool) -> Molecule:
        molecule = Molecule(**self.model_dump(exclude={"spin_chosen"}), ecp=ecp)
        vars(molecule)["spin_chosen"] = self.spin_chosen
        return molecule


class ComparisonPlan(Schema):
    seeds: int = Field(default=3, ge=1, le=100)
    points: int = Field(default=6, ge=1, le=30)
    target: float | None = Field(default=None, lt=0)


class RelaxationPlan(Schema):
    tolerance: float = Field(default=5e-4, ge=0)
    max_geometries: int = Field(default=20, ge=1, le=1000)


class ReactionPlan(Schema):
    equation: str
    coefficients: list[float]  # of each molecule, negative for reactants
    electrons_lost: float


class Manifest(Schema):
    format_version: int = FORMAT_VERSION
    command: str
    settings: Settings
    molecules: list[StoredMolecule] = Field(min_length=1)
    base: Parent | None = None
    recipe: dict[str, Any] | None = None  # its keys beyond the settings
    held_out: list[StoredMolecule] = Field(default_factory=list)
    comparison: ComparisonPlan | None = None
    relaxation: RelaxationPlan | None = None
    reaction: ReactionPlan | None = None
    # Settings that take over if CASSCF finds that several bonds break.
    if_bonds_break: dict[str, Any] = Field(default_factory=dict)
    # Settings of one call of `resume`, which are never stored.
    this_call: dict[str, Any] = Field(default_factory=dict, exclude=True)

    @property
    def geometries(self) -> list[Molecule]:
        return [stored.opened(self.settings.ecp) for stored in self.molecules]

    def with_settings(self, changes: dict[str, Any]) -> "Manifest":
        settings = Settings.parse(merged(self.settings.model_dump(), changes), "Settings")
        return self.model_copy(update={"settings": settings})

    def with_geometries(self, molecules: list[Molecule]) -> "Manifest":
        return self.model_copy(update={"molecules": stored(molecules)})


def stored(molecules: list[Molecule]) -> list[StoredMolecule]:
    return [StoredMolecule(**describe(m), spin_chosen=m.spin_chosen) for m in molecules]
