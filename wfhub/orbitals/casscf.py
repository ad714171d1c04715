"""CASSCF with PySCF, held to the requested spin."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl
from jaxtyping import Float, Int
from pyscf import fci, mcscf, mp, scf

from wfhub.orbitals.problem import ActiveSpace, Problem
from wfhub.orbitals.settings import MAX_KEPT_DETERMINANTS

_SIGNIFICANT_GAIN = 0.02  # hartree


class Solution(NamedTuple):
    """The leading determinants, largest first, each as its occupied orbitals of either spin."""

    energy: float
    orbitals: Float[np.ndarray, "n_ao occupied"]
    amplitudes: Float[np.ndarray, " determinants"]
    up: Int[np.ndarray, "determinants n_up"]
    down: Int[np.ndarray, "determinants n_down"]
    scf_converged: bool
    casscf_converged: bool


def solve(problem: Problem) -> Solution:
    # Threads gain little at these sizes, and their rounding would rotate degenerate orbitals.
    with threadpoolctl.threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what matters is reported through the two flags
        first = _mean_field(problem)
        # Across a broken bond, SCF can settle on a pair of ions, which CASSCF never leaves.
        # But a lower SCF solution may have broken a symmetry that CASSCF needs. So try both.
        stable = _stabilised(first)
        starts = [first] if stable is first else [first, stable]
        solutions = [_correlate(start, problem.active) for start in starts]
    return min(solutions, key=lambda solution: solution.energy)


def _correlate(mean_field: Any, active: ActiveSpace) -> Solution:
    if active.determinants == 1 or mean_field.mol.nelectron == 1:
        energy, converged = mean_field.e_tot, bool(mean_field.converged)
        orbitals = mean_field.mo_coeff[:, np.argsort(-mean_field.mo_occ, kind="stable")]
        vector = np.eye(active.determinants, 1)
    else:
        solver = _casscf(mean_field, active, _correlating_orbitals(mean_field), sturdy=False)
        if not _is_sound(solver, active):
            solver = _casscf(mean_field, active, solver.mo_coeff, sturdy=True)
        energy, converged = solver.e_tot, _is_sound(solver, active)
        orbitals, vector = solver.mo_coeff, np.asarray(solver.ci)

    # Rounding lets the index break ties, so that noise does not.
    order = np.argsort(-np.abs(vector.ravel()).round(6), kind="stable")[:MAX_KEPT_DETERMINANTS]
    up, down = np.unravel_index(order, vector.shape)
    return Solution(
        float(energy),
        orbitals[:, : active.core + active.orbitals],
        vector.ravel()[order],
        _occupied(active, active.up)[up],
        _occupied(active, active.down)[down],
        bool(mean_field.converged),
        converged,
    )


def _occupied(active: ActiveSpace, electrons: int) -> Int[np.ndarray, "strings n_spin"]:
    strings = np.asarray(fci.cistring.gen_occslst(range(active.orbitals), electrons), int)
    return np.hstack([np.tile(np.arange(active.core), (len(strings), 1)), strings + active.core])


def _mean_field(problem: Problem) -> Any:
    mean_field = scf.RHF(problem.mol)  # restricted open-shell where the spin asks for it
    mean_field.chkfile = None
    mean_field.kernel()
    return mean_field if mean_field.converged else _second_order(mean_field, mean_field.mo_coeff)


def _stabilised(mean_field: Any) -> Any:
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


def _second_order(mean_field: Any, guess: Float[np.ndarray, "n_ao n_ao"]) -> Any:
    solver = mean_field.newton()
    solver.kernel(guess, mean_field.mo_occ)
    return solver.undo_soscf()


def _correlating_orbitals(mean_field: Any) -> Float[np.ndarray, "n_ao n_ao"]:
    """MP2 natural orbitals, which put the most correlated ones next to the Fermi level.

    Occupied and virtual ones are kept apart, since MP2 occupations diverge in a stretched bond.
    """
    occupations, orbitals = mean_field.mo_occ, mean_field.mo_coeff
    density = np.diag(occupations)
    if (occupations == 2).any():
        with np.errstate(all="ignore"):
            perturbed = np.asarray(mp.MP2(mean_field).run().make_rdm1())
        if np.isfinite(perturbed).all():
            density = perturbed.reshape(-1, *density.shape).sum(0)
    blocks = []
    for members in (occupations == 2, occupations == 1, occupations == 0):
        rotation = np.linalg.eigh(-density[np.ix_(members, members)])[1]
        blocks.append(orbitals[:, members] @ rotation)
    return np.hstack(blocks)


def _casscf(
    mean_field: Any, active: ActiveSpace, guess: Float[np.ndarray, "n_ao n_ao"], sturdy: bool
) -> Any:
    solver = mcscf.CASSCF(mean_field, active.orbitals, (active.up, active.down))
    solver.chkfile = None
    solver.natorb = True
    # The orbitals only start the network, so the last microhartree is not worth its time.
    solver.conv_tol, solver.max_cycle_macro = 1e-5, 25
    if sturdy:
        solver.fix_spin_(shift=0.5, ss=_spin_squared(active))
        solver.ah_level_shift, solver.max_cycle_macro = 1e-3, 50
    elif active.up == active.down:
        solver.fcisolver = fci.direct_spin0.FCI(mean_field.mol)
    solver.kernel(guess)
    return solver


def _spin_squared(active: ActiveSpace) -> float:
    spin = (active.up - active.down) / 2
    return spin * (spin + 1)


def _is_sound(solver: Any, active: ActiveSpace) -> bool:
    found = fci.spin_op.spin_square0(solver.ci, active.orbitals, (active.up, active.down))[0]
    return bool(solver.converged and abs(found - _spin_squared(active)) < 0.01)
