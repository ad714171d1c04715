"""Orbitals for a new geometry that the heads of an earlier one still fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from wfhub.orbitals.basis import tabulate
from wfhub.orbitals.extents import electron_extents
from wfhub.orbitals.problem import Problem
from wfhub.orbitals.solution import Solution
from wfhub.orbitals.system import System, smoothed

# The share by which the line between two atoms may stretch or turn.
_MOST_CHANGE = 0.35


def can_follow(old: Float[np.ndarray, "atoms 3"], new: Float[np.ndarray, "atoms 3"]) -> bool:
    """Heads act on atomic orbitals along fixed axes, and on one geometry's determinants."""
    before, after = (x[:, None] - x for x in (old, new))
    changes, lengths = (np.linalg.norm(x, axis=-1) for x in (after - before, before))
    return bool((changes <= _MOST_CHANGE * lengths).all())


def followed(guide: System, problem: Problem, solution: Solution) -> System:
    """The guide's determinants, over the new orbitals that are nearest to the guide's.

    CASSCF orders, signs and mixes orbitals at will. Only those of like occupation are mixed
    back here, so the leading determinant is still CASSCF's.
    """
    layout = tabulate(problem)[1]
    old, new = layout.T @ np.asarray(guide.orbitals), solution.orbitals
    if guide.excitations:
        new = np.hstack([new, solution.further])
    leading = [guide.up_strings[guide.up_of[0]], guide.down_strings[guide.down_of[0]]]
    old_counts = np.bincount(np.concatenate(leading), minlength=old.shape[1])
    new_counts = np.bincount(np.append(solution.up[0], solution.down[0]), minlength=new.shape[1])
    unmatched = np.argsort(-new_counts, kind="stable")
    overlap, aligned = new.T @ problem.mol.intor("int1e_ovlp") @ old, np.zeros_like(old)
    for count in (2, 1, 0):
        wanted = np.flatnonzero(old_counts == count)
        offered, unmatched = np.split(unmatched, [len(wanted) if count else len(unmatched)])
        left, _, right = np.linalg.svd(overlap[np.ix_(offered, wanted)], full_matrices=False)
        aligned[:, wanted] = new[:, offered] @ left @ right
    arrays: dict[str, Any] = {
        "nuclei": problem.mol.atom_coords(),
        "orbitals": layout @ aligned,
        "smooth_orbitals": layout @ smoothed(problem, aligned),
        "extents": electron_extents(problem.mol, solution),
    }
    return replace(guide, **arrays)
