"""Of the equally good choices of degenerate orbitals, the one with the shortest expansion.

CASSCF may turn a triple bond's π* pair by any angle against its π pair. That spreads the two
excitations that matter over many determinants, each too weak to be kept. In a diradical such as
twisted ethene, dropping the weak ones even mixes in another state.
"""

import itertools

import numpy as np
from jaxtyping import Float
from pyscf import fci

from wfhub.orbitals.guesses import Orbitals
from wfhub.orbitals.problem import ActiveSpace

Vector = Float[np.ndarray, "up_strings down_strings"]
_Turn = Float[np.ndarray, "active active"]
_TwoBody = Float[np.ndarray, "active active active active"]

# Of the distance from empty or full. CASSCF is not converged far enough for less.
_SAME_OCCUPATION = 0.01
# A quarter turn only swaps two orbitals.
_ANGLES = np.radians(np.arange(-45, 45))
_NEGLIGIBLE_GAIN = 1e-7


def paired_up(orbitals: Orbitals, vector: Vector, active: ActiveSpace) -> tuple[Orbitals, Vector]:
    """The same state, in natural orbitals between which whole pairs of electrons move most."""
    size, electrons = active.orbitals, (active.up, active.down)
    one_body, two_body = fci.direct_spin1.make_rdm12(vector, size, electrons)
    occupations = np.diag(one_body)
    margins = _SAME_OCCUPATION * np.minimum(occupations, 2 - occupations)
    alike = [
        (p, q)
        for p, q in itertools.combinations(range(size), 2)
        if abs(occupations[p] - occupations[q]) < margins[p]
    ]
    if not alike:
        return orbitals, vector
    turn = np.eye(size)
    # Three degenerate orbitals need several sweeps.
    for p, q in alike * 3:
        trials = [turn @ _in_plane(size, p, q, angle) for angle in _ANGLES]
        best = max(trials, key=lambda trial: _pairing(two_body, trial))
        if _pairing(two_body, best) > _pairing(two_body, turn) + _NEGLIGIBLE_GAIN:
            turn = best
    turned, columns = np.array(orbitals), slice(active.core, active.core + size)
    turned[:, columns] = orbitals[:, columns] @ turn
    return turned, fci.addons.transform_ci(vector, electrons, turn)


def _in_plane(size: int, p: int, q: int, angle: float) -> _Turn:
    turn, cos, sin = np.eye(size), np.cos(angle), np.sin(angle)
    turn[np.ix_([p, q], [p, q])] = [[cos, -sin], [sin, cos]]
    return turn


def _pairing(two_body: _TwoBody, turn: _Turn) -> float:
    """The squared density-matrix elements that move both electrons of one orbital to another."""
    doubled = (turn[:, None] * turn).reshape(-1, len(turn))
    moves = doubled.T @ two_body.swapaxes(1, 2).reshape(len(doubled), -1) @ doubled
    return float(np.sum(np.triu(moves, 1) ** 2))
