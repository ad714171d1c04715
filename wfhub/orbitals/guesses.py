"""Orbitals to start CASSCF from, ordered from the core to the least occupied."""

from typing import Any

import numpy as np
from jaxtyping import Float
from pyscf import gto, mp

from wfhub.orbitals.problem import ECP_BASIS

type Orbitals = Float[np.ndarray, "n_ao n_mo"]


def mp2_density(mean_field: Any) -> Float[np.ndarray, "n_mo n_mo"]:
    """Of both spins, in the mean field's orbitals."""
    density = np.diag(mean_field.mo_occ)
    if not (mean_field.mo_occ == 2).any():
        return density
    with np.errstate(all="ignore"):
        perturbed = np.asarray(mp.MP2(mean_field).run().make_rdm1())
    return perturbed.reshape(-1, *density.shape).sum(0) if np.isfinite(perturbed).all() else density


def correlating_orbitals(mean_field: Any, density: Float[np.ndarray, "n_mo n_mo"]) -> Orbitals:
    """MP2 natural orbitals, which put the most correlated ones next to the Fermi level.

    Occupied and virtual ones are kept apart, since MP2 occupations diverge in a stretched bond.
    """
    occupations, orbitals = mean_field.mo_occ, mean_field.mo_coeff
    blocks = []
    for members in (occupations == 2, occupations == 1, occupations == 0):
        rotation = np.linalg.eigh(-density[np.ix_(members, members)])[1]
        blocks.append(orbitals[:, members] @ rotation)
    return np.hstack(blocks)


def valence_orbitals(mol: gto.Mole, ordered: Orbitals) -> Orbitals:
    """The span of the atoms' core and valence orbitals, and then the rest, each in that order.

    Across a stretched bond, MP2 can rank an orbital of the next shell above a valence one.
    """
    projections = on_atoms(mol, ordered)
    basis, ranks = np.linalg.svd(projections)[0], np.arange(ordered.shape[1])
    blocks = np.split(basis, [projections.shape[1]], axis=1)
    return ordered @ np.hstack([x @ np.linalg.eigh(x.T * ranks @ x)[1] for x in blocks])


def valence_share(mol: gto.Mole, orbitals: Orbitals) -> float:
    """How much of the worst mixture of `orbitals` is made of the atoms' own, from 0 to 1."""
    return float(np.linalg.svd(on_atoms(mol, orbitals), compute_uv=False).min() ** 2)


def carried_orbitals(mol: gto.Mole, neighbours: Orbitals, core: int, whole: Orbitals) -> Orbitals:
    """Another geometry's core and active orbitals, moved with their atoms and completed."""
    moved = whole.T @ mol.intor("int1e_ovlp") @ neighbours
    inner = _orthonormal(moved[:, :core])
    active = _orthonormal(moved[:, core:] - inner @ (inner.T @ moved[:, core:]))
    rest = np.linalg.svd(moved)[0][:, moved.shape[1] :]
    return whole @ np.hstack([inner, active, rest])


def on_atoms(mol: gto.Mole, orbitals: Orbitals) -> Float[np.ndarray, "n_mo minimal"]:
    """Overlaps with an orthonormal minimal basis, which has a p shell on Li and Be too."""
    shells = {x: f"{ECP_BASIS}@1s1p" if x in mol.ecp else "sto-6g" for x in mol.elements}
    minimal = mol.copy().build(parse_arg=False, basis=shells)
    sizes, vectors = np.linalg.eigh(minimal.intor("int1e_ovlp"))
    return orbitals.T @ gto.intor_cross("int1e_ovlp", mol, minimal) @ (vectors / np.sqrt(sizes))


def _orthonormal(columns: Float[np.ndarray, "n m"]) -> Float[np.ndarray, "n m"]:
    left, _, right = np.linalg.svd(columns, full_matrices=False)
    return left @ right
