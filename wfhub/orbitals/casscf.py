"""CASSCF with PySCF, held to the requested spin."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl
from jaxtyping import Float, Int
from pyscf import fci, lib, mcscf, scf

from wfhub.orbitals.degeneracy import Vector, paired_up
from wfhub.orbitals.guesses import (
    Orbitals,
    carried_orbitals,
    correlating_orbitals,
    valence_orbitals,
    valence_share,
)
from wfhub.orbitals.problem import ActiveSpace, Problem
from wfhub.orbitals.settings import MAX_KEPT_DETERMINANTS

_SIGNIFICANT_GAIN = 0.02  # hartree
_NEGLIGIBLE_GAIN = 5e-5  # hartree
_MOSTLY = 0.5


class Solution(NamedTuple):
    """The leading determinants, largest first, each as its occupied orbitals of either spin."""

    energy: float
    orbitals: Float[np.ndarray, "n_ao occupied"]
    amplitudes: Float[np.ndarray, " determinants"]
    up: Int[np.ndarray, "determinants n_up"]
    down: Int[np.ndarray, "determinants n_down"]
    scf_converged: bool
    casscf_converged: bool


def solve(problem: Problem, neighbour: Solution | None = None) -> Solution:
    """The lowest of several starts. A `neighbour` is the same molecule at a nearby geometry."""
    mol, active = problem.mol, problem.active
    # PySCF counts all of the process against its allowance, JAX's share too. Past it, it would
    # recompute the integrals in every iteration.
    mol.max_memory = lib.current_memory()[0] + lib.param.MAX_MEMORY
    # Threads gain little at these sizes, and their rounding would rotate degenerate orbitals.
    with threadpoolctl.threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what matters is reported through the two flags
        first = _mean_field(problem)
        # Across a broken bond, SCF can settle on a pair of ions, which CASSCF never leaves.
        # But a lower SCF solution may have broken a symmetry that CASSCF needs. So try both.
        stable = _stabilised(first)
        starts = [first] if stable is first else [first, stable]
        if active.determinants == 1 or mol.nelectron == 1:
            return _correlate(stable, active, None)
        ordered = [correlating_orbitals(start) for start in starts]
        best = _lowest([_correlate(x, active, y) for x, y in zip(starts, ordered, strict=True)])
        # With one orbital on each atom, there is no wrong state to be caught in.
        is_light = mol.atom_charges().max() <= 2 and not mol.has_ecp()
        if is_light and valence_share(mol, best.orbitals) > _MOSTLY:
            return best
        guesses = [valence_orbitals(mol, ordered[-1])]
        if neighbour is not None:
            guesses.append(carried_orbitals(mol, neighbour.orbitals, active.core, ordered[-1]))
        return _lowest([best, *(_correlate(stable, active, x, unbiased=True) for x in guesses)])


def _lowest(solutions: list[Solution]) -> Solution:
    """A failure to converge can mean the wrong spin, so it only counts if all have failed."""
    sound = [solution for solution in solutions if solution.casscf_converged] or solutions
    lowest = min(solution.energy for solution in sound)
    return next((x for x in sound if x.energy < lowest + _NEGLIGIBLE_GAIN), sound[0])


def _correlate(
    mean_field: Any, active: ActiveSpace, guess: Orbitals | None, unbiased: bool = False
) -> Solution:
    """Without a `guess`, the mean field itself."""
    if guess is None:
        energy, converged = mean_field.e_tot, bool(mean_field.converged)
        orbitals = mean_field.mo_coeff[:, np.argsort(-mean_field.mo_occ, kind="stable")]
        vector = np.eye(active.determinants, 1)
    else:
        solver = _casscf(mean_field, active, guess, unbiased, sturdy=False)
        if not _is_sound(solver, active):
            solver = _casscf(mean_field, active, solver.mo_coeff, unbiased, sturdy=True)
        energy, converged = solver.e_tot, _is_sound(solver, active)
        orbitals, vector = paired_up(solver.mo_coeff, np.asarray(solver.ci), active)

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


def _casscf(
    mean_field: Any, active: ActiveSpace, guess: Orbitals, unbiased: bool, sturdy: bool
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
    solver.kernel(guess, _unbiased_vector(solver, active, guess) if unbiased else None)
    return solver


def _unbiased_vector(solver: Any, active: ActiveSpace, guess: Orbitals) -> Vector:
    """The lowest state of any spatial symmetry. PySCF's start keeps that of one determinant."""
    electrons, orbitals = (active.up, active.down), active.orbitals
    one, two = solver.get_h1eff(guess)[0], solver.get_h2eff(guess)
    search = fci.addons.fix_spin_(fci.direct_spin1.FCI(solver.mol), 0.1, _spin_squared(active))
    diagonal = search.make_hdiag(one, two, orbitals, electrons)
    noise = np.random.default_rng(0).normal(size=diagonal.shape)
    start = noise * np.exp(-(diagonal - diagonal.min()) / 0.2)
    start /= np.linalg.norm(start)
    vector = search.kernel(one, two, orbitals, electrons, ci0=start, tol=1e-7)[1]
    if active.up == active.down:  # a singlet's vector is symmetric
        vector = vector + vector.T
    return np.asarray(vector / np.linalg.norm(vector))


def _spin_squared(active: ActiveSpace) -> float:
    spin = (active.up - active.down) / 2
    return spin * (spin + 1)


def _is_sound(solver: Any, active: ActiveSpace) -> bool:
    found = fci.spin_op.spin_square0(solver.ci, active.orbitals, (active.up, active.down))[0]
    return bool(solver.converged and abs(found - _spin_squared(active)) < 0.01)
