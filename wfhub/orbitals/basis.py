"""A basis as padded arrays, with the same shells on every atom."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from pyscf import gto

from wfhub.orbitals.cusps import cusp_radius, fit_cusp
from wfhub.orbitals.exponentials import Shells
from wfhub.orbitals.problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Basis:
    """Shells are ordered by angular momentum, and within it from the valence to the core.

    A primitive is exp(-exponent r²), or exp(-exponent r) if the basis is `exponential`. With
    `softening` a, that r is √(r² + a²) - a. An atom with a pseudopotential has a cusp radius of 0.
    """

    exponents: Float[Array, "primitives atoms"]
    contractions: Float[Array, "primitives shells atoms"]
    cusp_radii: Float[Array, " atoms"]
    cusp_polynomials: Float[Array, "4 shells atoms"]
    cusp_envelopes: Float[Array, "4 atoms"]
    momenta: tuple[int, ...] = field(metadata={"static": True})
    exponential: bool = field(default=False, metadata={"static": True})
    softening: Float[Array, " atoms"] | None = None


def tabulate(problem: Problem) -> tuple[Basis, Float[np.ndarray, "functions*atoms n_ao"]]:
    """The basis, and the matrix that takes PySCF's coefficients to its layout."""
    mol, exponentials = problem.mol, problem.exponentials
    atoms = [
        _exponential_shells(mol, atom, exponentials[atom]) if exponentials else _shells(mol, atom)
        for atom in range(mol.natm)
    ]
    momenta = tuple(
        momentum
        for momentum in range(max(max(shells) for shells in atoms) + 1)
        for _ in range(max(len(shells.get(momentum, [])) for shells in atoms))
    )
    exponent_sets = [
        sorted({a for group in shells.values() for shell in group for a in shell.exponents})
        for shells in atoms
    ]
    n_primitives = max(map(len, exponent_sets))
    exponents = np.ones((n_primitives, mol.natm))
    contractions = np.zeros((n_primitives, len(momenta), mol.natm))
    polynomials = np.zeros((4, len(momenta), mol.natm))
    envelopes, radii = np.zeros((4, mol.natm)), np.zeros(mol.natm)
    starts = np.cumsum([0, *(2 * momentum + 1 for momentum in momenta)])
    layout = np.zeros((starts[-1], mol.natm, mol.nao))

    for atom, (shells, known) in enumerate(zip(atoms, exponent_sets, strict=True)):
        charge, is_bare = mol.atom_charge(atom), not mol.atom_nelec_core(atom)
        radii[atom] = cusp_radius(charge) * is_bare
        exponents[: len(known), atom] = known
        envelopes[:, atom] = fit_cusp(charge, np.zeros(1), np.ones(1))
        for momentum, group in shells.items():
            for index, shell in enumerate(group, start=momenta.index(momentum)):
                contractions[np.searchsorted(known, shell.exponents), index, atom] = shell.weights
                if momentum == 0 and is_bare and not exponentials:
                    polynomials[:, index, atom] = fit_cusp(charge, shell.exponents, shell.weights)
                offsets = np.arange(2 * momentum + 1)
                layout[starts[index] + offsets, atom, shell.first_ao + offsets] = 1

    fields: list[Any] = [exponents, contractions, radii, polynomials, envelopes]
    fields += [momenta, bool(exponentials)]
    if exponentials and mol.has_ecp():
        fields.append(np.array([shells[0].softening for shells in exponentials]))
    return Basis(*fields), layout.reshape(-1, mol.nao)


@cache
def solid_harmonics(momentum: int) -> list[list[tuple[float, tuple[int, ...]]]]:
    """PySCF's real solid harmonics, each as terms (factor, axes whose coordinates multiply)."""
    monomials = [
        (0,) * x + (1,) * y + (2,) * (momentum - x - y)
        for x in range(momentum, -1, -1)
        for y in range(momentum - x, -1, -1)
    ]
    return [
        [(float(factor), axes) for factor, axes in zip(column, monomials, strict=True) if factor]
        for column in gto.cart2sph(momentum).T
    ]


@dataclass(frozen=True)
class _Shell:
    exponents: Float[np.ndarray, " primitives"]
    weights: Float[np.ndarray, " primitives"]
    first_ao: int


def _exponential_shells(
    mol: gto.Mole, atom: int, by_momentum: tuple[Shells, ...]
) -> dict[int, list[_Shell]]:
    return {
        momentum: [
            _Shell(exponents, column, mol.ao_loc[index] + k * (2 * momentum + 1))
            for k, column in enumerate(weights.T)
        ]
        for momentum, (index, (exponents, weights, _)) in enumerate(
            zip(mol.atom_shell_ids(atom), by_momentum, strict=True)
        )
    }


def _shells(mol: gto.Mole, atom: int) -> dict[int, list[_Shell]]:
    shells: dict[int, list[_Shell]] = {}
    for index in mol.atom_shell_ids(atom):
        momentum, exponents = int(mol.bas_angular(index)), mol.bas_exp(index)
        for k, column in enumerate(mol.bas_ctr_coeff(index).T):
            first_ao = mol.ao_loc[index] + k * (2 * momentum + 1)
            weights = column * gto.gto_norm(momentum, exponents)
            used = weights != 0
            shells.setdefault(momentum, []).append(_Shell(exponents[used], weights[used], first_ao))
    for group in shells.values():
        group.sort(key=lambda shell: shell.exponents.max())
    return shells
