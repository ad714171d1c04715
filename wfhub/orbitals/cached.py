"""CASSCF results, kept in the user's cache folder."""

import contextlib
import hashlib
from typing import Any

import pyscf

from wfhub.cache import cache_folder
from wfhub.files import load_arrays, save_arrays
from wfhub.orbitals.casscf import solve
from wfhub.orbitals.problem import Problem
from wfhub.orbitals.solution import Solution

# Raise this whenever `solve` would give another answer.
_SOLVER_VERSION = 8


def solve_cached(problem: Problem, neighbour: Solution | None = None) -> Solution:
    folder = cache_folder("casscf")
    if folder is None:
        return solve(problem, neighbour)
    path = folder / f"{_key(problem, neighbour)}.safetensors"
    with contextlib.suppress(OSError, ValueError, TypeError):
        arrays: dict[str, Any] = load_arrays(path)
        return Solution(**{name: x if x.ndim else x.item() for name, x in arrays.items()})
    solution = solve(problem, neighbour)
    with contextlib.suppress(OSError):
        save_arrays(path, solution._asdict())
    return solution


def _key(problem: Problem, neighbour: Solution | None) -> str:
    mol = problem.mol
    facts = (_SOLVER_VERSION, pyscf.__version__, mol.atom, mol.basis, mol.nelec, problem.active)
    start = b"" if neighbour is None else neighbour.orbitals.tobytes()
    return hashlib.sha256(repr((facts, mol.ecp)).encode() + start).hexdigest()
