"""Orbitals from the user's own PySCF calculation, in its basis and active space."""

from typing import Any

import numpy as np
from pyscf import mcscf, scf

from wfhub.errors import InputError
from wfhub.orbitals.casscf import of_higher_spin, solution_of
from wfhub.orbitals.excitations import with_further_orbitals
from wfhub.orbitals.guesses import mp2_density
from wfhub.orbitals.meanfield import calculating
from wfhub.orbitals.problem import MAX_BASIS_FUNCTIONS, ActiveSpace, Problem
from wfhub.orbitals.solution import Solution


def checked_mol(method: Any) -> Any:
    """The molecule of a calculation that we can take. Raises InputError for any other."""
    is_cas = isinstance(method, mcscf.casci.CASBase) and not isinstance(
        method, mcscf.ucasci.UCASBase
    )
    mean_field = method._scf if is_cas else method
    if not isinstance(mean_field, scf.hf.RHF) or isinstance(method, scf.hf.KohnShamDFT):
        raise InputError(
            f"orbitals must be PySCF's RHF, ROHF or CASSCF, not {type(method).__name__}."
        )
    mol, orbitals = method.mol, method.mo_coeff
    if not method.converged:
        reason = "it has not converged. Run its kernel() until it has"
    elif any(
        getattr(x, y, None)
        for x in (method, mean_field)
        for y in ("with_x2c", "with_solvent", "mm_mol")
    ):
        reason = "it has relativity, a solvent or point charges in its Hamiltonian"
    elif mol.cart or mol.nao > MAX_BASIS_FUNCTIONS:
        reason = f"its basis must be spherical, with at most {MAX_BASIS_FUNCTIONS} functions"
    elif is_cas and not isinstance(method.ci, np.ndarray):
        reason = "it must hold one state, as a plain vector"
    elif (
        len(orbitals) != mol.nao
        or not _is_orthonormal(orbitals, mol)
        or _electrons(method) != mol.nelec
    ):
        reason = (
            "its orbitals or electrons are not those of its molecule. Was that changed afterwards?"
        )
    else:
        return mol
    raise InputError(
        f"This {type(method).__name__} cannot give the orbitals: {reason.rstrip('.')}"
        + "." * (reason[-1] != "?")
    )


def solved_by_user(method: Any) -> tuple[Problem, Solution]:
    """Of a calculation that `checked_mol` has passed. The user's objects stay as they are."""
    coords, (up, down) = method.mol.atom_coords(), method.mol.nelec
    mol = method.mol.copy()
    mol.verbose, mol.symmetry = 0, False
    mol.set_geom_(coords - coords.mean(0), unit="bohr")
    mean_field = getattr(method, "_scf", method).copy()
    mean_field.verbose = 0
    if hasattr(method, "ncas"):
        active = ActiveSpace(method.ncore, method.ncas, *map(int, method.nelecas))
        orbitals, vector = np.asarray(method.mo_coeff), np.asarray(method.ci)
    else:
        active, vector = ActiveSpace(down, up - down, up - down, 0), np.ones((1, 1))
        orbitals = np.asarray(method.mo_coeff)[:, np.argsort(-method.mo_occ, kind="stable")]
    solution = solution_of(method.e_tot, orbitals, vector, active, (True, True))
    with calculating(mol):
        solution = solution._replace(spin_gap=of_higher_spin(mean_field, active, solution))
        if mean_field.converged and not isinstance(mean_field, scf.hf.KohnShamDFT):
            solution = with_further_orbitals(
                solution, mol, mean_field.mo_coeff, mp2_density(mean_field)
            )
    return Problem(mol, active), solution


def _is_orthonormal(orbitals: np.ndarray, mol: Any) -> bool:
    overlap = orbitals.T @ mol.intor("int1e_ovlp") @ orbitals
    return np.isrealobj(orbitals) and np.allclose(overlap, np.eye(len(overlap)), atol=1e-6)


def _electrons(method: Any) -> tuple[int, ...]:
    if hasattr(method, "ncas"):
        return tuple(method.ncore + x for x in method.nelecas)
    return int((method.mo_occ == 1).sum() + (method.mo_occ == 2).sum()), int(
        (method.mo_occ == 2).sum()
    )
