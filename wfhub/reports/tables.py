"""Results as CSV and as extended XYZ."""

import csv
import io
from collections.abc import Iterable
from typing import Any

import ase.io
import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator

from wfhub.molecules.geometry import BOHR_IN_ANGSTROM
from wfhub.molecules.molecule import Molecule

EV_PER_HARTREE = units.Hartree
ASE_FORCE = EV_PER_HARTREE / BOHR_IN_ANGSTROM


def csv_text(header: list[str], rows: Iterable[list[Any]]) -> str:
    def cell(value: Any) -> Any:
        # A spreadsheet would run such text as a formula.
        risky = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
        return f"'{value}" if risky else value

    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows([header, *(map(cell, row) for row in rows)])
    return table.getvalue()


def extended_xyz(molecules: list[Molecule], results: list[dict[str, Any]]) -> str:
    """In ASE's units: eV and ångström. Geometries that failed are left out."""
    frames = []
    for index, (molecule, result) in enumerate(zip(molecules, results, strict=True)):
        if result["energy"] is None:
            continue
        atoms = Atoms(molecule.symbols, molecule.coords * BOHR_IN_ANGSTROM)
        atoms.info = {"geometry": index, "charge": molecule.charge, "spin": molecule.spin}
        # Other programs take `spin` for the multiplicity.
        atoms.info["multiplicity"] = molecule.spin + 1
        atoms.info["energy_error"] = result["energy_error"] * EV_PER_HARTREE
        if result.get("ecp"):
            atoms.info["ecp"] = result["ecp"]
        measured = {"energy": result["energy"] * EV_PER_HARTREE}
        if "forces" in result:
            measured["forces"] = np.array(result["forces"]) * ASE_FORCE
            atoms.new_array("forces_error", np.array(result["forces_error"]) * ASE_FORCE)
        atoms.calc = SinglePointCalculator(atoms, **measured)
        frames.append(atoms)
    text = io.StringIO()
    ase.io.write(text, frames, format="extxyz")
    return text.getvalue()
