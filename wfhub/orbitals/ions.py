"""Across a broken bond, neutral atoms and a pair of ions are separate minima of CASSCF."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from pyscf import gto, mp, scf
from pyscf.data import elements

from wfhub.molecules.bonds import fragments
from wfhub.molecules.geometry import distances
from wfhub.orbitals.meanfield import changed, converged, restricted
from wfhub.orbitals.solution import Solution, occupations

# CASSCF misses so much of an electron affinity that it may misjudge minima this close.
_UNCERTAIN = 0.05  # hartree
_SAME_DIPOLE = 2.0  # e bohr
_MOSTLY, _WHOLE_CHARGE = 0.4, 0.85


def is_in_pieces(mol: gto.Mole) -> bool:
    return bool(_pieces(mol).any())


def in_lower_state(solutions: list[Solution], paired: Any, unpaired: Any) -> list[Solution]:
    """Those with the charges of the lower of two mean fields, if CASSCF has found both kinds.

    `paired` has the spin that was asked for, and `unpaired` the next, which keeps atoms neutral.
    """
    lowest = min(solution.energy for solution in solutions)
    close = [solution for solution in solutions if solution.energy < lowest + _UNCERTAIN]

    def like(mean_field: Any) -> list[Solution]:
        dipole = mean_field.dip_moment(unit="au", verbose=0)
        return [x for x in close if np.linalg.norm(_dipole(paired.mol, x) - dipole) < _SAME_DIPOLE]

    ionic, neutral = like(paired), like(unpaired)
    if not (ionic and neutral) or {id(x) for x in ionic} & {id(x) for x in neutral}:
        return solutions
    return ionic if _perturbed(paired) < _perturbed(unpaired) else neutral


def with_ion_pair(
    roots: list[Solution], paired: Any, ionic: Solution
) -> list[tuple[float, Solution]]:
    """Several states in ascending order, each with its likely energy. `ionic` is `paired` itself.

    Orbitals that are averaged over neutral states put a pair of ions an electronvolt too high, or
    lose it. So it keeps its own orbitals, and MP2 finds its place.
    """
    ranked = [(x.energy, x) for x in roots]
    unpaired = restricted(changed(paired.mol, spin=paired.mol.spin + 2))
    own, other = (x.dip_moment(unit="au", verbose=0) for x in (paired, unpaired))
    pieces, coords = _pieces(paired.mol), paired.mol.atom_coords()
    gap = distances(coords)[pieces[:, None] != pieces].min()
    # A partial transfer mixes ions and atoms, which CASSCF's own states describe better.
    if np.linalg.norm(own - other) < _WHOLE_CHARGE * gap:
        return ranked
    shares = [(_dipole(paired.mol, x) - other) @ (own - other) for x in roots]
    if max(shares) > _MOSTLY * (own - other) @ (own - other):
        del ranked[int(np.argmax(shares))]
    place = ranked[0][0] + _perturbed(paired) - _perturbed(unpaired)
    return sorted([*ranked, (place, ionic)], key=lambda pair: pair[0])


def _pieces(mol: gto.Mole) -> Int[np.ndarray, " atoms"]:
    return fragments(np.array([elements.charge(x) for x in mol.elements]), mol.atom_coords())


def _dipole(mol: gto.Mole, solution: Solution) -> Float[np.ndarray, "3"]:
    density = solution.orbitals * occupations(solution).sum(0) @ solution.orbitals.T
    return np.asarray(scf.hf.dip_moment(mol, density, unit="au", verbose=0))


def _perturbed(mean_field: Any) -> float:
    """MP2 of the same state, in a basis that gives halogens their affinities to 6 mHa."""
    start, own = mean_field.to_uhf(), mean_field.mol
    mol = changed(own, basis={x: "ccecp-" * (x in own.ecp) + "aug-cc-pvtz" for x in own.elements})
    larger = scf.UHF(mol)
    larger.init_guess = np.array(scf.addons.project_dm_nr2nr(start.mol, start.make_rdm1(), mol))
    return float(mp.UMP2(converged(larger)).run().e_tot)
