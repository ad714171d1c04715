"""Molecules as PySCF and ASE hold them."""

from collections.abc import Iterable
from typing import Any

from wfhub.errors import InputError
from wfhub.molecules.frames import NO_ECP, NO_GHOSTS, PERIODIC, Frame
from wfhub.molecules.readers.statements import Statement, in_columns, in_fields, weighed


def pyscf_frame(mol: Any) -> Frame:
    if hasattr(mol, "lattice_vectors"):
        raise InputError(PERIODIC)
    if not getattr(mol, "natm", 0):
        raise InputError("Expected a pyscf.gto.Mole with atoms. Call its build() first.")
    if mol.has_ecp():
        raise InputError(NO_ECP)
    if not mol.atom_charges().all():
        raise InputError(NO_GHOSTS)
    # Flipping every spin changes nothing.
    return Frame(mol.atom_charges(), mol.atom_coords(), "bohr", mol.charge, abs(mol.spin))


def ase_frame(atoms: Any, further: Iterable[Statement] = ()) -> Frame:
    if not hasattr(atoms, "get_chemical_symbols"):
        raise InputError(f"Expected an ase.Atoms, not {type(atoms).__name__}.")
    if atoms.pbc.any():
        raise InputError(PERIODIC)
    statements = [*further, *in_fields(atoms.info, "atoms.info"), *in_columns(atoms.arrays)]
    return Frame(atoms.get_chemical_symbols(), atoms.positions, **weighed(statements))
