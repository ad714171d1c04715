"""Results as extended XYZ."""

import io

import ase.io
import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator

from wfhub.molecules.geometry import BOHR_IN_ANGSTROM
from wfhub.molecules.molecule import Molecule
from wfhub.results.models import GeometryResult

EV_PER_HARTREE = units.Hartree
ASE_FORCE = EV_PER_HARTREE / BOHR_IN_ANGSTROM


def extended_xyz(molecules: list[Molecule], results: list[GeometryResult]) -> str:
    """In ASE's units: eV and ångström. Geometries that failed are left out."""
    frames = []
    for index, (molecule, result) in enumerate(zip(molecules, results, strict=True)):
        if result.error:
            continue
        atoms = Atoms(molecule.symbols, molecule.coords * BOHR_IN_ANGSTROM)
        atoms.info = {"geometry": index, "charge": molecule.charge, "spin": molecule.spin}
        # Other programs take `spin` for the multiplicity.
        atoms.info["multiplicity"] = molecule.spin + 1
        atoms.info["energy_error"] = result.energy_error * EV_PER_HARTREE
        if result.ecp:
            atoms.info["ecp"] = result.ecp
        measured: dict[str, float | np.ndarray] = {"energy": result.energy * EV_PER_HARTREE}
        if result.forces:
            measured["forces"] = np.array(result.forces) * ASE_FORCE
            atoms.new_array("forces_error", np.array(result.forces_error) * ASE_FORCE)
        atoms.calc = SinglePointCalculator(atoms, **measured)
        frames.append(atoms)
    text = io.StringIO()
    ase.io.write(text, frames, format="extxyz")
    return text.getvalue()
