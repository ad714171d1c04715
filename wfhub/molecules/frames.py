"""A geometry as its source states it, before the user's overrides."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wfhub.errors import InputError, warn
from wfhub.molecules.molecule import BOHR_IN_ANGSTROM, Molecule

BOHR_PER_UNIT = {"bohr": 1.0, "angstrom": 1 / BOHR_IN_ANGSTROM}


@dataclass(frozen=True)
class Frame:
    """`doubts` and `hints` are an error and a warning about charge, spin or unit, by that name.

    An override settles either.
    """

    symbols: list[str]
    coords: Any
    unit: str = "angstrom"
    charge: int | None = None
    spin: int | None = None
    name: str | None = None
    where: str = ""
    doubts: dict[str, str] = field(default_factory=dict)
    hints: dict[str, str] = field(default_factory=dict)

    def build(self, charge: int | None, spin: int | None, unit: str | None) -> Molecule:
        prefix = f"{self.where}: " if self.where else ""
        for key, override in (("charge", charge), ("spin", spin), ("unit", unit)):
            if override is None and key in self.doubts:
                raise InputError(f"{prefix}{self.doubts[key]}. Correct it, or give --{key}.")
            if override is None and key in self.hints:
                warn(f"{prefix}{self.hints[key]}. If that is meant, give --{key}.")
        charge = (self.charge or 0) if charge is None else charge
        # A stated spin and name belong to the stated charge, and may not fit another.
        same_species = self.charge in (None, charge)
        if spin is None and same_species:
            spin = self.spin
        with np.errstate(over="ignore"):
            coords = np.asarray(self.coords, float) * BOHR_PER_UNIT[unit or self.unit]
        try:
            return Molecule(self.symbols, coords, charge, spin, self.name if same_species else None)
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None
