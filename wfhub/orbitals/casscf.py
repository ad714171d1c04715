"""CASSCF with PySCF, held to the requested spin."""

import math
from typing import Any

import numpy as np
from jaxtyping import Int
from pyscf import fci, gto, mcscf

from wfhub.orbitals.degeneracy import Vector, paired_up
from wfhub.orbitals.excitations import with_further_orbitals
from wfhub.orbitals.expansion import STRONG
from wfhub.orbitals.guesses import (
    Orbitals,
    carried_orbitals,
    correlating_orbitals,
    mp2_density,
    valence_orbitals,
    valence_share,
)
from wfhub.orbitals.ions import in_lower_state, is_in_pieces
from wfhub.orbitals.meanfield import calculating, changed, is_large, restricted, stabilised
from wfhub.orbitals.problem import ActiveSpace, Problem
from wfhub.orbitals.settings import MAX_KEPT_DETERMINANTS
from wfhub.orbitals.solution import Solution
from wfhub.progress import listener

_NEGLIGIBLE_GAIN = 5e-5  # hartree
_MOSTLY = 0.5
_MANY_DETERMINANTS = 20_000


def solve(problem: Problem, neighbour: Solution | None = None) -> Solution:
    """A `neighbour` is the same molecule at a nearby geometry."""
    with calculating(problem.mol):
        _tell(problem.mol, f"Hartree-Fock in {problem.mol.nao} functions")
        first = restricted(problem.mol)
        density = mp2_density(first)
        solution = _best_start(first, density, problem.active, neighbour)
        solution = with_further_orbitals(solution, problem.mol, first.mo_coeff, density)
        return solution._replace(spin_gap=of_higher_spin(first, problem.active, solution))


def _best_start(
    first: Any, density: Orbitals, active: ActiveSpace, neighbour: Solution | None
) -> Solution:
    # Across a broken bond, SCF can settle on a pair of ions, which CASSCF never leaves.
    # But a lower SCF solution may have broken a symmetry that CASSCF needs. So try both.
    mol, stable = first.mol, stabilised(first)
    starts = [first] if stable is first else [first, stable]
    if active.determinants == 1 or mol.nelectron == 1:
        return uncorrelated(stable, active)
    ordered = [correlating_orbitals(x, density if x is first else mp2_density(x)) for x in starts]
    found = [_correlate(x, active, y) for x, y in zip(starts, ordered, strict=True)]
    # With one orbital on each atom, there is no wrong state to be caught in.
    is_light = mol.atom_charges().max() <= 2 and not mol.has_ecp()
    if is_light and valence_share(mol, _lowest(found).orbitals) > _MOSTLY:
        return _lowest(found)
    is_slow = is_large(mol) or (active.determinants > _MANY_DETERMINANTS and not is_in_pieces(mol))
    if is_slow and _is_one_closed_shell(_lowest(found), active):
        return _lowest(found)
    guesses = [valence_orbitals(mol, ordered[-1])]
    if neighbour is not None:
        guesses.append(carried_orbitals(mol, neighbour.orbitals, active.core, ordered[-1]))
    found += [_correlate(stable, active, x, unbiased=True) for x in guesses]
    if active.has_higher_spin and is_in_pieces(mol):
        # Parallel spins cannot pair up on one atom, so these orbitals are the neutral atoms'.
        unpaired = restricted(changed(mol, spin=mol.spin + 2))
        neutral = correlating_orbitals(unpaired, mp2_density(unpaired))
        found.append(_correlate(stable, active, neutral, unbiased=True))
        found = in_lower_state(found, first, unpaired)
    return _lowest(found)


def _is_one_closed_shell(solution: Solution, active: ActiveSpace) -> bool:
    """Other starts would then only swap weakly occupied orbitals, which the network never uses."""
    first, second = np.abs(solution.amplitudes[:2])
    return bool(solution.casscf_converged and active.up == active.down and second < STRONG * first)


def _tell(mol: gto.Mole, text: str) -> None:
    if is_large(mol):
        listener().note(f"  {text}")


def of_higher_spin(mean_field: Any, active: ActiveSpace, solution: Solution) -> float:
    """Its energy above the solution's, with one electron flipped and the orbitals left alone."""
    if not active.has_higher_spin:
        return solution.spin_gap
    flipped = ActiveSpace(active.core, active.orbitals, active.up + 1, active.down - 1)
    solver = mcscf.CASCI(mean_field, active.orbitals, (flipped.up, flipped.down))
    return _lowest_state(solver, flipped, solution.orbitals, None)[0] - solution.energy


def _lowest(solutions: list[Solution]) -> Solution:
    """A failure to converge can mean the wrong spin, so it only counts if all have failed."""
    sound = [solution for solution in solutions if solution.casscf_converged] or solutions
    lowest = min(solution.energy for solution in sound)
    return next((x for x in sound if x.energy < lowest + _NEGLIGIBLE_GAIN), sound[0])


def uncorrelated(mean_field: Any, active: ActiveSpace) -> Solution:
    orbitals = mean_field.mo_coeff[:, np.argsort(-mean_field.mo_occ, kind="stable")]
    vector = np.eye(active.determinants, 1).reshape(math.comb(active.orbitals, active.up), -1)
    converged = bool(mean_field.converged)
    return solution_of(mean_field.e_tot, orbitals, vector, active, (converged, converged))


def _correlate(
    mean_field: Any, active: ActiveSpace, guess: Orbitals, unbiased: bool = False
) -> Solution:
    solver = _casscf(mean_field, active, guess, unbiased, sturdy=False)
    if not _is_sound(solver, active):
        solver = _casscf(mean_field, active, solver.mo_coeff, unbiased, sturdy=True)
    converged = bool(mean_field.converged), _is_sound(solver, active)
    orbitals, vector = paired_up(solver.mo_coeff, np.asarray(solver.ci), active)
    return solution_of(solver.e_tot, orbitals, vector, active, converged)


def solution_of(
    energy: float,
    orbitals: Orbitals,
    vector: Vector,
    active: ActiveSpace,
    converged: tuple[bool, bool],
) -> Solution:
    # Rounding lets the index break ties, so that noise does not.
    order = np.argsort(-np.abs(vector.ravel()).round(6), kind="stable")[:MAX_KEPT_DETERMINANTS]
    up, down = np.unravel_index(order, vector.shape)
    return Solution(
        float(energy),
        orbitals[:, : active.core + active.orbitals],
        vector.ravel()[order],
        _occupied(active, active.up)[up],
        _occupied(active, active.down)[down],
        *converged,
    )


def _occupied(active: ActiveSpace, electrons: int) -> Int[np.ndarray, "strings n_spin"]:
    strings = np.asarray(fci.cistring.gen_occslst(range(active.orbitals), electrons), int)
    return np.hstack([np.tile(np.arange(active.core), (len(strings), 1)), strings + active.core])


def _casscf(
    mean_field: Any, active: ActiveSpace, guess: Orbitals, unbiased: bool, sturdy: bool
) -> Any:
    solver = mcscf.CASSCF(mean_field, active.orbitals, (active.up, active.down))
    solver.chkfile = None
    solver.natorb = True
    # The orbitals only start the network, so the last microhartree is not worth its time.
    solver.conv_tol, solver.max_cycle_macro = 1e-5, 25
    if is_large(mean_field.mol):
        solver.conv_tol = 1e-3
    _tell(mean_field.mol, "Optimising the orbitals" + " again, with the spin held" * sturdy)
    if sturdy:
        solver.fix_spin_(shift=0.5, ss=active.spin_squared)
        solver.ah_level_shift, solver.max_cycle_macro = 1e-3, 50
    elif active.up == active.down:
        solver.fcisolver = fci.direct_spin0.FCI(mean_field.mol)
    solver.kernel(guess, _unbiased_vector(solver, active, guess) if unbiased else None)
    return solver


def _unbiased_vector(solver: Any, active: ActiveSpace, guess: Orbitals) -> Vector:
    vector = _lowest_state(solver, active, guess, active.spin_squared)[1]
    if active.up == active.down:  # a singlet's vector is symmetric
        vector = vector + vector.T
    return np.asarray(vector / np.linalg.norm(vector))


def _lowest_state(
    solver: Any, active: ActiveSpace, guess: Orbitals, spin_squared: float | None
) -> tuple[float, Vector]:
    """Of any spatial symmetry. PySCF's start keeps that of one determinant."""
    electrons, orbitals = (active.up, active.down), active.orbitals
    (one, constant), two = solver.get_h1eff(guess), solver.get_h2eff(guess)
    search, tolerance = fci.direct_spin1.FCI(solver.mol), 1e-4
    if spin_squared is not None:
        search, tolerance = fci.addons.fix_spin_(search, 0.1, spin_squared), 1e-7
    diagonal = search.make_hdiag(one, two, orbitals, electrons)
    noise = np.random.default_rng(0).normal(size=diagonal.shape)
    start = noise * np.exp(-(diagonal - diagonal.min()) / 0.2)
    start /= np.linalg.norm(start)
    energy, vector = search.kernel(one, two, orbitals, electrons, ci0=start, tol=tolerance)
    return float(energy + constant), vector


def _is_sound(solver: Any, active: ActiveSpace) -> bool:
    found = fci.spin_op.spin_square0(solver.ci, active.orbitals, (active.up, active.down))[0]
    return bool(solver.converged and abs(found - active.spin_squared) < 0.01)
