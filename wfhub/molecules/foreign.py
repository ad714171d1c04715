"""Molecules from PySCF and ASE, and files in the formats that ASE reads."""

import dataclasses
import io
import re
import warnings
from typing import Any

import numpy as np

from wfhub.errors import InputError, quoted
from wfhub.molecules.frames import Frame
from wfhub.molecules.molecule import Molecule

# A fixed list: some of ASE's other readers run code or open further files.
ASE_FORMATS = {
    ".sdf": "sdf",
    ".sd": "sdf",
    ".mol": "sdf",
    ".pdb": "proteindatabank",
    ".com": "gaussian-in",
    ".gjf": "gaussian-in",
    ".gen": "gen",
    ".gro": "gromacs",
    ".xsf": "xsf",
    ".cif": "cif",
    ".vasp": "vasp",
}
_PERIODIC = "Periodic cells are not supported: give an isolated molecule."
_NO_ECP = "Effective core potentials are not supported: wfhub treats all electrons."


def from_pyscf(mol: Any) -> Molecule:
    if hasattr(mol, "lattice_vectors"):
        raise InputError(_PERIODIC)
    if not getattr(mol, "natm", 0):
        raise InputError("Expected a pyscf.gto.Mole with atoms. Call its build() first.")
    if mol.has_ecp():
        raise InputError(_NO_ECP)
    if not mol.atom_charges().all():
        raise InputError("Ghost atoms are not supported: remove them.")
    # Flipping every spin changes nothing.
    return Molecule(mol.atom_charges(), mol.atom_coords(), mol.charge, abs(mol.spin))


def frame_from_ase(atoms: Any) -> Frame:
    if not hasattr(atoms, "get_chemical_symbols"):
        raise InputError(f"Expected an ase.Atoms, not {type(atoms).__name__}.")
    if atoms.pbc.any():
        raise InputError(_PERIODIC)
    stated: dict[str, Any] = {"doubts": {}}
    for key, array in (("charge", "initial_charges"), ("spin", "initial_magmoms")):
        if key in atoms.info:
            stated[key] = atoms.info[key]
        elif key == "spin" and (names := atoms.info.keys() & {"multiplicity", "mult"}):
            stated[key] = atoms.info[names.pop()] - 1
        elif atoms.has(array) and atoms.arrays[array].any():
            total = float(atoms.arrays[array].sum())
            if abs(total - np.rint(total)) < 0.01:
                stated[key] = abs(round(total)) if key == "spin" else round(total)
            else:
                stated["doubts"][key] = (
                    f"The atoms' {array} add up to {total:g}, not a whole number"
                )
    return Frame(atoms.get_chemical_symbols(), atoms.positions, **stated)


def foreign_frames(text: str, suffix: str, source: str) -> list[Frame]:
    """ASE reads the atoms. It drops the charge, spin and unit, so those are recovered here."""
    kind = ASE_FORMATS[suffix]
    if kind == "sdf":
        # ASE would stop after the first record.
        records = [record for record in re.split(r"\$\$\$\$.*\n?", text) if record.strip()]
        return [_molfile(record, source) for record in records]
    if kind == "gaussian-in":
        return [_gaussian(text, source)]
    stated: dict[str, Any] = {}
    if kind == "proteindatabank":
        # A cube of side 1 is how PDB files say that there is no cell.
        text = re.sub(r"(?m)^CRYST1( +[01]\.0+){3} .*\n", "", text)
        if re.search(r"(?m)^(ATOM  |HETATM).{72}[1-9][+-]", text):
            first_model = re.findall(
                r"(?m)^(?:ATOM  |HETATM).{72}([1-9])([+-])", text.split("ENDMDL")[0]
            )
            stated["charge"] = sum(int(sign + size) for size, sign in first_model)
    return [_frame(atoms, source, **stated) for atoms in _read(text, kind, source) if len(atoms)]


def _molfile(record: str, source: str) -> Frame:
    lines = record.split("\n")
    if "V3000" in record:
        raise InputError(f"{source} is a V3000 molfile, which ASE cannot read. Save it as V2000.")
    [atoms] = _read(record, "sdf", source)
    if lines[3][:3].strip() != str(len(atoms)):
        raise InputError(f"{source} ends before its last atom.")
    if lines[1][20:22] == "2D":
        raise InputError(
            f"{source} is a 2D drawing, not a geometry. Add hydrogens and 3D coordinates."
        )
    if listed := [line.split()[4::2] for line in lines if line.startswith("M  CHG")]:
        charges = [value for values in listed for value in values]
        charge = sum(int(value) for value in charges if re.fullmatch("[+-]?[0-9]{1,2}", value))
    else:
        codes = [line[36:39].strip() for line in lines[4 : 4 + len(atoms)]]
        charge = sum(4 - int(code) for code in codes if re.fullmatch("[1-7]", code))
    hints = (
        {"spin": "it marks radicals, but no spin was read from it"} if "M  RAD" in record else {}
    )
    return _frame(atoms, source, charge=charge, hints=hints)


def _gaussian(text: str, source: str) -> Frame:
    route = re.search(r"(?ms)^\s*#.*?\n\s*\n", text.lower())
    keywords = route[0] if route else ""
    if re.search(r"pseudo|genecp|lanl|sdd|\bcep-", keywords):
        raise InputError(f"{source}: {_NO_ECP}")
    units = re.search(r"\bunits?\s*[=(]\s*\(?([\w, ]+)", keywords)
    unit = "bohr" if units and re.search(r"\b(au|bohrs?)\b", units[1]) else "angstrom"
    if units and "rad" in units[1]:
        raise InputError(f"{source}: ASE reads angles in degrees only. Remove Units=Rad.")
    [atoms] = _read(text, "gaussian-in", source, attach_calculator=True)
    stated = atoms.calc.parameters
    if "charge" not in stated or "mult" not in stated:
        raise InputError(f"{source} has no line of charge and multiplicity.")
    return _frame(atoms, source, unit=unit, charge=stated["charge"], spin=stated["mult"] - 1)


def _read(text: str, kind: str, source: str, **options: Any) -> list[Any]:
    import ase.io  # slow to import, and names and XYZ files do without it

    stream = io.BytesIO(text.encode()) if kind == "cif" else io.StringIO(text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return list(ase.io.read(stream, index=":", format=kind, **options))
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise InputError(
            f"ASE cannot read {source} as {kind}: {quoted(str(error) or repr(error), 200)}. "
            "Correct it, or convert it to XYZ."
        ) from None


def _frame(atoms: Any, source: str, **stated: Any) -> Frame:
    try:
        return dataclasses.replace(frame_from_ase(atoms), where=source, **stated)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
