"""Hartree-Fock solutions, from which the other methods start."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import threadpoolctl
from jaxtyping import Float
from pyscf import gto, lib, scf

_SIGNIFICANT_GAIN = 0.02  # hartree
_MANY_FUNCTIONS = 100
_ALL_THREADS = lib.num_threads()  # asked before `calculating` limits them


@contextlib.contextmanager
def calculating(mol: gto.Mole) -> Iterator[None]:
    # PySCF counts all of the process against its allowance, JAX's share too. Past it, it would
    # recompute the integrals in every iteration.
    mol.max_memory = lib.current_memory()[0] + lib.param.MAX_MEMORY
    # Threads gain little at these sizes, and their rounding would rotate degenerate orbitals.
    with threadpoolctl.threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what matters is reported through flags
        yield


def converged(mean_field: Any) -> Any:
    mean_field.chkfile = None
    mean_field.kernel()
    return mean_field if mean_field.converged else _second_order(mean_field, mean_field.mo_coeff)


def restricted(mol: gto.Mole) -> Any:
    """Open-shell where the spin asks for it."""
    mean_field = scf.RHF(mol)
    if is_large(mol) and mean_field._is_mem_enough():
        # Each integral is one thread's work, so their number changes no digit.
        with lib.with_omp_threads(_ALL_THREADS):
            mean_field._eri = mol.intor("int2e", aosym="s8")
    return converged(mean_field)


def is_large(mol: gto.Mole) -> bool:
    """Whether its orbitals take long enough to keep a user waiting."""
    return bool(mol.nao > _MANY_FUNCTIONS)


def stabilised(mean_field: Any) -> Any:
    """Follows instabilities downhill, as long as each gains much."""
    if mean_field.mol.nelectron == 1 or len(set(mean_field.mo_occ)) == 1:
        return mean_field
    for _ in range(mean_field.mol.natm - 1):
        downhill, _, stable, _ = mean_field.stability(return_status=True)
        if stable:
            break
        lower = _second_order(mean_field, downhill)
        if lower.e_tot > mean_field.e_tot - _SIGNIFICANT_GAIN:
            break
        mean_field = lower
    return mean_field


def changed(mol: gto.Mole, **fields: Any) -> gto.Mole:
    other = mol.copy()
    vars(other).update(fields)
    return other.build(parse_arg=False)


def _second_order(mean_field: Any, guess: Float[np.ndarray, "n_ao n_ao"]) -> Any:
    solver = mean_field.newton()
    solver.kernel(guess, mean_field.mo_occ)
    return solver.undo_soscf()
