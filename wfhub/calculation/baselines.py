"""The orbitals of a run's geometries."""

from typing import Any

import numpy as np

from wfhub.ansatz.settings import HEADS
from wfhub.errors import WfhubError, warn
from wfhub.molecules.molecule import Molecule, species
from wfhub.orbitals.cached import solve_cached
from wfhub.orbitals.expansion import needs_whole
from wfhub.orbitals.problem import Problem, pose
from wfhub.orbitals.settings import OrbitalSettings
from wfhub.orbitals.solution import Solution
from wfhub.orbitals.system import (
    NEARBY_SPIN,
    Baseline,
    System,
    build_system,
    holding_spin,
    share_shapes,
)
from wfhub.orbitals.tracking import followed
from wfhub.progress import listener
from wfhub.runtime.cluster import on_leader
from wfhub.training.settings import Settings


def solve_all(
    molecules: list[Molecule], settings: Settings, guide: System | None, tolerant: bool
) -> list[Baseline]:
    """With a `guide`, the orbitals follow its own. If `tolerant`, some geometries may fail."""
    return baselines_of(
        molecules, solutions(molecules, settings.orbitals, tolerant), settings, guide
    )


def baselines_of(
    molecules: list[Molecule],
    solved: dict[int, tuple[Problem, Solution]],
    settings: Settings,
    guide: System | None,
) -> list[Baseline]:
    # All geometries of a molecule get the same treatment, so that its curve has no step.
    whole = {
        species(molecules[index])
        for index, (_, solution) in solved.items()
        if _may_be_whole(molecules[index], settings) and needs_whole(solution, settings.orbitals)
    }
    held = {species(molecules[k]) for k, (_, x) in solved.items() if x.spin_gap < NEARBY_SPIN}
    # Only dense heads have weights for excitations.
    is_unused = not _has_dense_heads(settings) or HEADS not in settings.parts
    kept = settings.orbitals.model_copy(update={"virtuals": 0} if is_unused else {})
    found: dict[int, Baseline] = {}
    for index, (problem, solution) in solved.items():
        if guide is None:
            is_whole = species(molecules[index]) in whole
            system = build_system(problem, solution, kept, is_whole)
        else:
            system = followed(guide, problem, solution)
        if species(molecules[index]) in held:
            system = holding_spin(system, solution.spin_gap)
        found[index] = Baseline(system, _facts(problem, solution, system))
    # A failed geometry keeps its place, with orbitals that are never used.
    filler = Baseline(next(iter(found.values())).system, {})
    baselines = [found.get(index, filler) for index in range(len(molecules))]
    systems = share_shapes([baseline.system for baseline in baselines])
    return [Baseline(system, b.facts) for system, b in zip(systems, baselines, strict=True)]


def _may_be_whole(molecule: Molecule, settings: Settings) -> bool:
    """The first generation stays as it was trained, and so do the bases for hydrogen."""
    return _has_dense_heads(settings) and bool(molecule.numbers.max() > 2)


def _has_dense_heads(settings: Settings) -> bool:
    return (settings.ansatz.preset, settings.ansatz.heads) == ("default", "dense")


def solutions(
    molecules: list[Molecule], settings: OrbitalSettings, tolerant: bool, quiet: bool = False
) -> dict[int, tuple[Problem, Solution]]:
    """By the index of each geometry that did not fail."""
    active = pose(molecules[0], settings).active
    what = f"({active.up + active.down},{active.orbitals}) for {molecules[0].name}"
    several = len(molecules) > 1
    listener().stage(
        f"CASSCF for {len(molecules)} geometries" if several else f"CASSCF{what}", len(molecules)
    )
    found: dict[int, tuple[Problem, Solution]] = {}
    latest: dict[tuple, Solution] = {}
    for index, molecule in enumerate(molecules):
        try:
            kind, problem = species(molecule), pose(molecule, settings)
            latest[kind] = agreed_solution(molecule.name, problem, latest.get(kind))
            found[index] = problem, latest[kind]
            if not quiet:
                _warn_if_unconverged(molecule.name, latest[kind])
        except WfhubError as error:
            if not tolerant or (not found and index == len(molecules) - 1):
                raise
            if not quiet:
                warn(f"{error} The other geometries go on.")
        listener().advance(index + 1)
    return found


def _warn_if_unconverged(name: str, solution: Solution) -> None:
    if not (solution.scf_converged and solution.casscf_converged):
        failed = "SCF" if solution.casscf_converged else "CASSCF"
        warn(
            f"{name}: {failed} did not converge with the requested spin, even on a "
            "second try. The energy is still an upper bound, but may need longer training."
        )


def _facts(problem: Problem, solution: Solution, system: System) -> dict[str, Any]:
    active = problem.active
    return {
        "casscf_energy": solution.energy,
        "scf_converged": solution.scf_converged,
        "casscf_converged": solution.casscf_converged,
        "active_space": [active.up + active.down, active.orbitals],
        "determinants": int(np.count_nonzero(system.amplitudes)),
    }


def agreed_solution(name: str, problem: Problem, neighbour: Solution | None) -> Solution:
    """Solved once for all processes, since two might pick different orbitals."""

    def solve() -> list[Any]:
        try:
            solution = solve_cached(problem, neighbour)
            if not all(np.isfinite(field).all() for field in solution):
                raise ValueError("its result is not finite")
        except (ArithmeticError, AssertionError, RuntimeError, ValueError) as error:
            raise WfhubError(
                f"{name}: CASSCF failed ({error}). Try another orbitals.basis or active space."
            ) from error
        return [(np.asarray(x).tolist(), np.asarray(x).dtype.name) for x in solution]

    fields: list[Any] = [np.array(x, kind) if np.ndim(x) else x for x, kind in on_leader(solve)]
    return Solution(*fields)
