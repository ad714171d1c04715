"""Patterns of double excitations, whose weighted sum a base takes for a new molecule's amplitudes.

What a network misses is about CISD's amplitudes, less those of the correlation that it holds
itself. The latter resemble integrals of a few functions of the distance between two electrons.
"""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from pyscf import ao2mo, ci, df, gto, scf

from wfhub.orbitals.basis import tabulate
from wfhub.orbitals.excitations import PATTERNS, SPIN_PAIRS
from wfhub.orbitals.expansion import STRONG
from wfhub.orbitals.meanfield import calculating
from wfhub.orbitals.problem import Problem
from wfhub.orbitals.system import System

_Doubles = Float[np.ndarray, "virtual valence virtual valence"]
_Integrals = Float[np.ndarray, "orbital orbital orbital orbital"]
_Indices = list[Int[np.ndarray, " _"]]  # for each spin
# Of erf(ω r) / r, per bohr.
_RANGES = (1.0, 0.4)
# Where the leading term weighs less, its excitations say little, and must not be blown up.
_LEAST_LEADING = 0.7
_LEAST_SCALE = 1e-4


def patterns_of(
    problem: Problem, system: System
) -> dict[str, Float[np.ndarray, "patterns excitations excitations"]]:
    """For each pair of spins, in the units of the scaled virtuals."""
    assert system.excitations
    mol, core = problem.mol, system.excitations.core
    strings = [system.up_strings[system.up_of], system.down_strings[system.down_of]]
    occupied = [np.asarray(x[0]) for x in strings]
    virtuals = [np.asarray(x) for x in system.excitations.virtuals]
    size = 1 + max(x.max() for x in occupied + virtuals)
    orbitals = tabulate(problem)[1].T @ np.asarray(system.orbitals)[:, :size]
    with calculating(mol):
        ranged = _integrals(mol, orbitals)
        amplitudes = _cisd(mol, orbitals, ranged[0], occupied, virtuals, core)
    shells = [inner - outer for inner, outer in itertools.pairwise(ranged)] + ranged[-1:]

    is_strong = np.abs(system.amplitudes) > STRONG
    holes = np.concatenate([np.setdiff1d(s[0], row) for s in strings for row in s[is_strong]])
    filled = np.concatenate([np.setdiff1d(row, s[0]) for s in strings for row in s[is_strong]])
    scales = np.maximum(np.asarray(system.excitations.scales), _LEAST_SCALE)
    found = {}
    for name, spins in SPIN_PAIRS.items():
        indices = np.ix_(*(x for k in spins for x in (virtuals[k], occupied[k][core:])))
        a, i, b, j = indices
        # Strong determinants are terms of their own.
        is_kept = np.isin(a, filled) & np.isin(b, filled) & np.isin(i, holes) & np.isin(j, holes)
        own, integrals = np.where(is_kept, 0, amplitudes[name]), [-x[indices] for x in shells]
        stack = np.stack([own, _squared(own), *integrals])
        if spins[0] == spins[1]:  # each excitation comes twice
            stack = (stack - stack.swapaxes(2, 4)) / 4
            stack[2:] *= 2
        stack /= scales[spins[0]][:, None, None, None] * scales[spins[1]][:, None]
        found[name] = stack.reshape(PATTERNS, a.size * i.size, b.size * j.size)
    return found


def _integrals(mol: gto.Mole, orbitals: Float[np.ndarray, "n_ao orbital"]) -> list[_Integrals]:
    """Of 1/r and then of each range, from fitted densities. Exact ones would take minutes."""
    auxiliary = df.addons.make_auxmol(mol, df.addons.aug_etb(mol, 2.5))
    overlaps = np.einsum(
        "mnx,mp,nq->xpq", df.incore.aux_e2(mol, auxiliary), orbitals, orbitals, optimize=True
    )
    metrics = []
    for omega in (0.0, *_RANGES):
        with auxiliary.with_range_coulomb(omega):
            metrics.append(auxiliary.intor("int2c2e"))
    fitted = np.linalg.solve(metrics[0], overlaps.reshape(len(overlaps), -1))
    return [(fitted.T @ metric @ fitted).reshape(2 * overlaps.shape[1:]) for metric in metrics]


def _cisd(
    mol: gto.Mole,
    orbitals: Float[np.ndarray, "n_ao orbital"],
    integrals: _Integrals,
    occupied: _Indices,
    virtuals: _Indices,
    core: int,
) -> dict[str, _Doubles]:
    """Among these orbitals alone. Unlike coupled cluster, it has a solution at any geometry."""
    size, model = orbitals.shape[1], gto.M(verbose=0)
    model.nelec, model.incore_anyway = mol.nelec, True
    mean_field: Any = scf.UHF(model)
    one_body = orbitals.T @ scf.hf.get_hcore(mol) @ orbitals
    mean_field.get_hcore, mean_field.get_ovlp = lambda *_: one_body, lambda *_: np.eye(size)
    mean_field._eri = ao2mo.restore(8, integrals, size)
    used = [np.r_[x, y] for x, y in zip(occupied, virtuals, strict=True)]
    columns = [np.eye(size)[:, np.r_[x, np.setdiff1d(np.arange(size), x)]] for x in used]
    frozen = [[*range(core), *range(len(x), size)] for x in used]
    filling = [1.0 * (np.arange(size) < len(x)) for x in occupied]
    mean_field.mo_coeff, mean_field.mo_occ = np.array(columns), np.array(filling)
    solver = ci.UCISD(mean_field, frozen).run(conv_tol=1e-7)
    leading, _, (up, mixed, down) = solver.cisdvec_to_amplitudes(solver.ci)
    norm = np.copysign(max(abs(leading), _LEAST_LEADING), leading)
    doubles = {"mixed": mixed, "up": up, "down": down}
    return {name: x.transpose(2, 0, 3, 1) / norm for name, x in doubles.items()}


def _squared(doubles: _Doubles) -> _Doubles:
    """With each singular value squared. A network holds less of a strong channel than of a weak."""
    matrix = doubles.reshape(doubles.shape[0] * doubles.shape[1], -1)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray((left * values**2 @ right).reshape(doubles.shape))
