"""State-averaged CASSCF: the lowest states of one spin, each in the orbitals that suit it."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import fci, mcscf
from scipy import linalg

from wfhub.errors import InputError
from wfhub.orbitals.casscf import of_higher_spin, solution_of, uncorrelated
from wfhub.orbitals.degeneracy import Vector
from wfhub.orbitals.guesses import Orbitals
from wfhub.orbitals.ions import is_in_pieces, with_ion_pair
from wfhub.orbitals.meanfield import calculating, is_large, restricted
from wfhub.orbitals.problem import ActiveSpace, Problem
from wfhub.orbitals.rydberg import DEGENERATE, Energies, active_for_states
from wfhub.orbitals.solution import Solution

# States so near the last one join the average, since better orbitals may put them below it.
_NEAR, _SPARE = 0.04, 4  # hartree, states
_SPIN_SHIFT = 0.3  # hartree
_TURNS, _SETTLED = 200, 1e-4


class Roots(NamedTuple):
    """`beyond` is how far the next state that is not degenerate with the last lies above it."""

    solutions: list[Solution]
    active: ActiveSpace
    beyond: float


def solve_states(problem: Problem) -> Roots:
    count = problem.states
    with calculating(problem.mol):
        mean_field = restricted(problem.mol)
        active, orbitals = active_for_states(
            mean_field,
            problem.active,
            count,
            lambda space, orbitals: _lowest(mean_field, space, orbitals, count)[0],
            problem.is_chosen,
        )
        energies, vectors = _at_least(count, mean_field, active, orbitals)
        near = int((energies < energies[count - 1] + _NEAR).sum())
        orbitals, converged = _averaged(mean_field, active, orbitals, vectors[:near])
        energies, vectors = _at_least(count, mean_field, active, orbitals)
        _refuse_ionised(energies[:count], _ionised(mean_field, active, orbitals))
        flags = bool(mean_field.converged), converged
        roots = [
            solution_of(energy, *_concentrated(orbitals, vector, active), active, flags)
            for energy, vector in zip(energies, vectors, strict=True)
        ]
        lowest = roots[0]._replace(orbitals=orbitals)
        higher_spin = lowest.energy + of_higher_spin(mean_field, active, lowest)
        ranked = [(x.energy, x) for x in roots]
        if active.has_higher_spin and is_in_pieces(problem.mol):
            ranked = with_ion_pair(roots, mean_field, uncorrelated(mean_field, active))
    later = np.array([energy for energy, _ in ranked[count:]]) - ranked[count - 1][0]
    return Roots(
        [x._replace(spin_gap=higher_spin - energy) for energy, x in ranked[:count]],
        active,
        float(later[later > DEGENERATE].min(initial=1)),
    )


def _solver(mean_field: Any, active: ActiveSpace) -> Any:
    solver = fci.direct_spin1.FCI(mean_field.mol)
    return fci.addons.fix_spin_(solver, _SPIN_SHIFT, active.spin_squared)


def _lowest(
    mean_field: Any, active: ActiveSpace, orbitals: Orbitals, count: int
) -> tuple[Energies, list[Vector]]:
    """Up to `count` states of this spin, of any spatial symmetry."""
    size, electrons = active.orbitals, (active.up, active.down)
    space = mcscf.CASCI(mean_field, size, electrons)
    (one, constant), two = space.get_h1eff(orbitals), space.get_h2eff(orbitals)
    solver, count = _solver(mean_field, active), min(count, active.states)
    # A search keeps to the symmetries of its starts, and PySCF takes only one for each state.
    lowest = np.argsort(solver.make_hdiag(one, two, size, electrons))[: 6 * count]
    starts = list(1.0 * (np.arange(active.determinants) == lowest[:, None]))
    energies, vectors = solver.kernel(
        one, two, size, electrons, starts, nroots=count, tol=1e-7, max_space=len(starts) + 12
    )
    vectors = vectors if count > 1 else [vectors]
    spins = np.array([fci.spin_op.spin_square0(x, size, electrons)[0] for x in vectors])
    is_pure = np.abs(spins - active.spin_squared) < 0.01
    kept = [np.asarray(x) for x, wanted in zip(vectors, is_pure, strict=True) if wanted]
    return np.atleast_1d(energies)[is_pure] + constant, kept


def _at_least(
    count: int, mean_field: Any, active: ActiveSpace, orbitals: Orbitals
) -> tuple[Energies, list[Vector]]:
    energies, vectors = _lowest(mean_field, active, orbitals, count + _SPARE)
    if len(energies) < count:
        raise InputError(f"CASSCF finds {len(energies)} states of this spin. Ask for no more.")
    return energies, vectors


def _averaged(
    mean_field: Any, active: ActiveSpace, orbitals: Orbitals, vectors: list[Vector]
) -> tuple[Orbitals, bool]:
    solver = mcscf.CASSCF(mean_field, active.orbitals, (active.up, active.down))
    solver.fcisolver = _solver(mean_field, active)
    solver = solver.state_average_(np.full(len(vectors), 1 / len(vectors)))
    solver.chkfile, solver.max_cycle_macro = None, 30
    solver.conv_tol = 1e-3 if is_large(mean_field.mol) else 1e-4
    solver.kernel(orbitals, vectors)
    return solver.mo_coeff, bool(solver.converged)


def _ionised(mean_field: Any, active: ActiveSpace, orbitals: Orbitals) -> float:
    """The energy with one electron less, in the same orbitals."""
    fewer = (active.up - 1, active.down) if active.up > active.down else (active.up, active.up - 1)
    space = mcscf.CASCI(mean_field, active.orbitals, (active.up, active.down))
    (one, constant), two = space.get_h1eff(orbitals), space.get_h2eff(orbitals)
    if not any(fewer):
        return float(constant)
    return float(constant + fci.direct_spin1.kernel(one, two, active.orbitals, fewer, tol=1e-6)[0])


def _refuse_ionised(energies: Energies, ionised: float) -> None:
    bound = max(int((energies < ionised).sum()), 1)
    if bound < len(energies):
        raise InputError(
            f"State {bound} lies above ionisation, so it has no energy of its own. "
            f"Ask for --states {bound}."
        )


def _concentrated(
    orbitals: Orbitals, vector: Vector, active: ActiveSpace
) -> tuple[Orbitals, Vector]:
    """The same state in the fewest determinants: the orbitals are turned to raise Σ amplitude⁴."""
    size, electrons = active.orbitals, (active.up, active.down)
    # An even mixture of degenerate states is a stationary point, which the noise leaves.
    slope = 0.02 * np.random.default_rng(0).normal(size=(size, size))
    whole = np.eye(size)
    for _ in range(_TURNS):
        turn = linalg.expm(slope - slope.T)
        whole, vector = whole @ turn, fci.addons.transform_ci(vector, electrons, turn)
        slope = fci.direct_spin1.trans_rdm1(vector**3, vector, size, electrons)
        slope /= 3 * (vector**4).sum()
        if np.abs(slope - slope.T).max() < _SETTLED:
            break
    turned, columns = np.array(orbitals), slice(active.core, active.core + size)
    turned[:, columns] = orbitals[:, columns] @ whole
    return turned, vector
