"""An active space for several states: the valence orbitals, and the diffuse ones that they need."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from wfhub.orbitals.guesses import Orbitals, on_atoms
from wfhub.orbitals.problem import ActiveSpace

DEGENERATE = 2e-4  # hartree
# Koopmans' theorem may misplace a diffuse state against a valence state by this much.
_MARGIN = 0.04  # hartree
_SPARE = 2
# The share of a diffuse orbital that the others must lack, for it to be worth a place.
_NEW = 0.1
# Each iteration solves for every state.
_MOST_DETERMINANTS = 20_000
Energies = Float[np.ndarray, " n"]


def active_for_states(
    mean_field: Any,
    valence: ActiveSpace,
    count: int,
    levels: Callable[[ActiveSpace, Orbitals], Energies],
    is_fixed: bool,
) -> tuple[ActiveSpace, Orbitals]:
    """The space, and all orbitals in its order. `levels` gives the lowest states of a space."""
    order = np.argsort(-mean_field.mo_occ, kind="stable")
    occupied, empty = np.split(mean_field.mo_coeff[:, order], [valence.core + valence.up], axis=1)
    fock, promoted = _fock_and_promotion(mean_field, occupied)
    projections = on_atoms(mean_field.mol, empty)
    antibonding = np.linalg.svd(projections)[0][:, : max(projections.shape[1] - len(occupied.T), 0)]
    empty_fock = empty.T @ fock @ empty
    antibonding = antibonding @ np.linalg.eigh(antibonding.T @ empty_fock @ antibonding)[1]
    chosen = antibonding[:, : valence.orbitals - valence.up]

    def ordered(columns: Orbitals) -> Orbitals:
        rest = np.linalg.svd(columns)[0][:, columns.shape[1] :]
        return np.hstack([occupied, empty @ columns, empty @ rest])

    gaps, diffuse = np.linalg.eigh(empty.T @ promoted @ empty)
    if not is_fixed:
        found = levels(valence, ordered(chosen))
        reach = found[count - 1] - found[0] + _MARGIN if len(found) >= count else np.inf
        last = gaps[min(count - 2 + _SPARE, len(gaps) - 1)]
        diffuse = diffuse[:, gaps < min(reach, last) + DEGENERATE]
    for column in diffuse.T:
        lacking = column - chosen @ (chosen.T @ column)
        if lacking @ lacking > _NEW:
            chosen = np.column_stack([chosen, lacking / np.linalg.norm(lacking)])
    if is_fixed:
        return valence, ordered(chosen)
    space = ActiveSpace(valence.core, valence.up + chosen.shape[1], valence.up, valence.down)
    return _affordable(space, np.diag(occupied.T @ fock @ occupied)), ordered(chosen)


def _fock_and_promotion(mean_field: Any, occupied: Orbitals) -> tuple[Orbitals, Orbitals]:
    """The spin-up Fock matrix, and the cost of moving the loosest electron to an empty orbital."""
    mol, n_down = mean_field.mol, mean_field.mol.nelec[1]
    densities = np.array([x @ x.T for x in (occupied, occupied[:, :n_down])])
    coulomb, exchange = mean_field.get_jk(mol, densities)
    fock = mean_field.get_hcore() + coulomb.sum(0) - exchange[0]
    energies, vectors = np.linalg.eigh(occupied.T @ fock @ occupied)
    loosest = occupied @ vectors[:, energies > energies[-1] - DEGENERATE]
    coulomb, exchange = mean_field.get_jk(mol, loosest @ loosest.T / loosest.shape[1])
    return fock, fock - coulomb + exchange - energies[-1] * mean_field.get_ovlp()


def _affordable(space: ActiveSpace, energies: Energies) -> ActiveSpace:
    """Without its deepest shells, which low states do not excite."""
    while space.down > 1 and space.up > 1:
        core = space.core
        splits_shell = core > 0 and abs(energies[core] - energies[core - 1]) < DEGENERATE
        if space.determinants <= _MOST_DETERMINANTS and not splits_shell:
            break
        space = ActiveSpace(core + 1, space.orbitals - 1, space.up - 1, space.down - 1)
    return space
