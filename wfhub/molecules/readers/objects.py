"""Molecules as PySCF and ASE hold them."""

from collections.abc import Iterable
from typing import Any

from wfhub.errors import InputError, quoted
from wfhub.molecules.elements import ECP_NAME, atomic_number, core_electrons
from wfhub.molecules.frames import NO_GHOSTS, OTHER_ECP, PERIODIC, Frame
from wfhub.molecules.readers.statements import Statement, in_columns, in_fields, weighed


def pyscf_frame(mol: Any) -> Frame:
    if hasattr(mol, "lattice_vectors"):
        raise InputError(PERIODIC)
    if not getattr(mol, "natm", 0):
        raise InputError("Expected a pyscf.gto.Mole with atoms. Call its build() first.")
    if not mol.atom_charges().all():
        raise InputError(NO_GHOSTS)
    symbols = [mol.atom_pure_symbol(atom) for atom in range(mol.natm)]
    if ecp := bool(mol.has_ecp()):
        _check_potentials(mol, symbols)
    # Flipping every spin changes nothing.
    return Frame(symbols, mol.atom_coords(), "bohr", mol.charge, abs(mol.spin), ecp=ecp)


def _check_potentials(mol: Any, symbols: list[str]) -> None:
    """By their terms, since a name may stand for anything. PySCF's own H and He pass as bare."""
    from pyscf import gto  # here, so that reading a file does not wait for PySCF

    for atom, symbol in enumerate(symbols):
        label = mol.atom_symbol(atom)
        given = mol._ecp.get(label, mol._ecp.get(symbol))
        if given is None and not mol._pseudo:
            if core_electrons(atomic_number(symbol)):
                raise InputError(
                    f"{symbol} has all its electrons. Give ccECP to all atoms or none."
                )
        elif mol._pseudo or given != gto.basis.load_ecp(ECP_NAME, symbol):
            name = mol.pseudo or mol.ecp
            name = name.get(label, name.get(symbol)) if isinstance(name, dict) else name
            raise InputError(
                OTHER_ECP.format(quoted(name) if isinstance(name, str) else "this one")
            )


def ase_frame(atoms: Any, further: Iterable[Statement] = ()) -> Frame:
    if not hasattr(atoms, "get_chemical_symbols"):
        raise InputError(f"Expected an ase.Atoms, not {type(atoms).__name__}.")
    if atoms.pbc.any():
        raise InputError(PERIODIC)
    statements = [*further, *in_fields(atoms.info, "atoms.info"), *in_columns(atoms.arrays)]
    return Frame(atoms.get_chemical_symbols(), atoms.positions, **weighed(statements))
