"""The spin of molecules whose input states none: that of the lowest state."""

from dataclasses import replace

from wfhub.calculation.baselines import agreed_solution, solutions
from wfhub.molecules.molecule import Molecule, with_spin
from wfhub.orbitals.settings import OrbitalSettings
from wfhub.orbitals.system import NEARBY_SPIN
from wfhub.progress import listener

_TIE = 1e-3  # hartree


def with_lowest_spins(molecules: list[Molecule], settings: OrbitalSettings) -> list[Molecule]:
    """All geometries of a molecule get one spin: the one whose lowest point is lowest."""
    kinds: dict[tuple, list[Molecule]] = {}
    for molecule in molecules:
        if molecule.spin_chosen:
            kinds.setdefault((molecule.symbols, molecule.charge), []).append(molecule)
    spins = {kind: _lowest_spin(geometries, settings) for kind, geometries in kinds.items()}
    for kind, spin in spins.items():
        if spin > 1 or spin != kinds[kind][0].spin:
            name = kinds[kind][0].name
            listener().note(f"{name}: no spin was given, and the lowest state has spin {spin}")
    return [with_spin(m, spins[m.symbols, m.charge]) if m.spin_chosen else m for m in molecules]


def _lowest_spin(geometries: list[Molecule], settings: OrbitalSettings) -> int:
    if len(geometries[0].symbols) == 1:  # Hund's rule holds up to argon
        return geometries[0].spin
    best = spin = geometries[0].n_electrons % 2
    solved = solutions([with_spin(m, spin) for m in geometries], settings, True, quiet=True)
    lowest = min(solution.energy for _, solution in solved.values())
    index = min(solved, key=lambda k: solved[k][1].energy + solved[k][1].spin_gap)
    problem, solution = solved[index]
    while solution.energy + solution.spin_gap < lowest + NEARBY_SPIN:
        # In the same active space, since a larger one would win by correlating more.
        active = replace(problem.active, up=problem.active.up + 1, down=problem.active.down - 1)
        spin += 2
        mol = problem.mol.copy().build(parse_arg=False, spin=spin)
        problem = replace(problem, mol=mol, active=active)
        solution = agreed_solution(geometries[index].name, problem, None)
        if solution.energy < lowest - _TIE:
            best, lowest = spin, solution.energy
    return best
