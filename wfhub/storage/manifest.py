"""What a run is to do: the content of its settings.json."""

from collections.abc import Iterable
from typing import Any

from pydantic import Field, InstanceOf

from wfhub.hub.base import Parent
from wfhub.molecules.molecule import Molecule, describe
from wfhub.schema import Schema, merged
from wfhub.training.settings import Settings
from wfhub.training.user_code import NO_CODE, UserCode

FORMAT_VERSION = 4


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
    own_orbitals: bool = False
    # Never stored: the user's code, and the settings of one call of `resume`.
    code: InstanceOf[UserCode] = Field(default_factory=lambda: NO_CODE, exclude=True)
    this_call: dict[str, Any] = Field(default_factory=dict, exclude=True)

    @property
    def geometries(self) -> list[Molecule]:
        return [stored.opened(self.settings.ecp) for stored in self.molecules]

    def once[Item](self, of_each_state: list[Item]) -> list[Item]:
        """The first state's item of each geometry."""
        return of_each_state[:: self.settings.orbitals.states]

    def with_settings(self, changes: dict[str, Any]) -> "Manifest":
        settings = Settings.parse(merged(self.settings.model_dump(), changes), "Settings")
        return self.model_copy(update={"settings": settings})

    def with_code(self, given: dict[str, Any], needed: Iterable[str]) -> "Manifest":
        """With the user's code again, of which the `needed` kinds may not be missing."""
        code = UserCode.of(given, self.geometries[0].coords)
        code.check_given(self.settings.user_code, needed)
        return self.model_copy(update={"code": code})

    def with_geometries(self, molecules: list[Molecule]) -> "Manifest":
        return self.model_copy(update={"molecules": stored(molecules)})


def each_state(geometries: list[Molecule], states: int) -> list[Molecule]:
    """A run trains each state as a geometry of its own."""
    return [molecule for molecule in geometries for _ in range(states)]


def stored(molecules: list[Molecule]) -> list[StoredMolecule]:
    return [StoredMolecule(**describe(m), spin_chosen=m.spin_chosen) for m in molecules]
