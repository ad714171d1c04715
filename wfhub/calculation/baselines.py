"""The orbitals of a run's geometries."""

from collections.abc import Callable
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from wfhub.ansatz.settings import HEADS
from wfhub.errors import InputError, WfhubError, warn
from wfhub.molecules.molecule import Molecule, species
from wfhub.orbitals.averaged import solve_states
from wfhub.orbitals.cached import solve_cached
from wfhub.orbitals.expansion import needs_whole
from wfhub.orbitals.patterns import patterns_of
from wfhub.orbitals.problem import ActiveSpace, Problem, pose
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

# CASSCF may put two states that are this close in the wrong order.
_IN_DOUBT = 0.02  # hartree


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
    kept = _kept_orbitals(settings)
    found: dict[int, Baseline] = {}
    for index, (problem, solution) in solved.items():
        if guide is None:
            is_whole = species(molecules[index]) in whole
            system = build_system(problem, solution, kept, is_whole)
        else:
            system = followed(guide, problem, solution)
        if settings.ansatz.predicts_excitations and system.excitations:
            system = with_patterns(problem, system)
        if species(molecules[index]) in held:
            system = holding_spin(system, solution.spin_gap)
        if problem.states > 1:
            height: Any = np.array(
                solution.energy - solved[index - index % problem.states][1].energy
            )
            system = replace(system, height=height)
        found[index] = Baseline(system, _facts(problem, solution, system))
    # A failed geometry keeps its place, with orbitals that are never used.
    filler = Baseline(next(iter(found.values())).system, {})
    baselines = [found.get(index, filler) for index in range(len(molecules))]
    systems = share_shapes([baseline.system for baseline in baselines])
    return [Baseline(system, b.facts) for system, b in zip(systems, baselines, strict=True)]


def _kept_orbitals(settings: Settings) -> OrbitalSettings:
    """Without excitations that nothing would give amplitudes. Only dense heads can train them."""
    orbitals = settings.orbitals
    trains = orbitals.train_excitations and _has_dense_heads(settings) and HEADS in settings.parts
    virtuals = orbitals.virtuals if trains or settings.ansatz.predicts_excitations else 0
    return orbitals.model_copy(update={"virtuals": virtuals, "train_excitations": trains})


def with_patterns(problem: Problem, system: System) -> System:
    def as_json() -> dict[str, Any]:
        return {name: x.tolist() for name, x in patterns_of(problem, system).items()}

    assert system.excitations
    patterns: Any = {name: np.array(x) for name, x in on_leader(as_json).items()}
    return replace(system, excitations=replace(system.excitations, patterns=patterns))


def _may_be_whole(molecule: Molecule, settings: Settings) -> bool:
    """The first generation stays as it was trained, and so do the bases for hydrogen.

    An excited state has many strong determinants without any broken bond.
    """
    is_heavy = bool(molecule.numbers.max() > 2)
    return _has_dense_heads(settings) and is_heavy and settings.orbitals.states == 1


def _has_dense_heads(settings: Settings) -> bool:
    return (settings.ansatz.preset, settings.ansatz.heads) == ("default", "dense")


def solutions(
    molecules: list[Molecule], settings: OrbitalSettings, tolerant: bool, quiet: bool = False
) -> dict[int, tuple[Problem, Solution]]:
    """By the index of each geometry that did not fail."""
    active = pose(molecules[0], settings).active
    what = f"({active.up + active.down},{active.orbitals}) for {molecules[0].name}"
    count = len(molecules) // settings.states
    what = f" for {settings.states} states" if settings.states > 1 else what
    listener().stage(
        f"CASSCF for {count} geometries" if count > 1 else f"CASSCF{what}", len(molecules)
    )
    found: dict[int, tuple[Problem, Solution]] = {}
    latest: dict[tuple, Solution] = {}
    for index, molecule in list(enumerate(molecules))[:: settings.states]:
        try:
            kind, problem = species(molecule), pose(molecule, settings)
            if settings.states > 1:
                found |= enumerate(_agreed_states(molecule.name, problem), index)
            else:
                found[index] = problem, agreed_solution(molecule.name, problem, latest.get(kind))
            latest[kind] = found[index][1]
            if not quiet:
                _warn_if_unconverged(molecule.name, latest[kind])
        except WfhubError as error:
            if not tolerant or (not found and index == len(molecules) - settings.states):
                raise
            if not quiet:
                warn(f"{error} The other geometries go on.")
        listener().advance(index + settings.states)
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
    return _agreed(name, lambda: ([solve_cached(problem, neighbour)], None))[0][0]


def _agreed_states(name: str, problem: Problem) -> list[tuple[Problem, Solution]]:
    def solve() -> tuple[list[Solution], Any]:
        found, active, beyond = solve_states(problem)
        return found, (astuple(active), beyond)

    found, (active, beyond) = _agreed(name, solve)
    if beyond < _IN_DOUBT:
        listener().note(
            f"{name}: CASSCF has another state {1000 * beyond:.0f} mHa above the last. "
            "It may really be the lower one, which more --states would show"
        )
    return [(replace(problem, active=ActiveSpace(*active)), solution) for solution in found]


def _agreed(
    name: str, solve: Callable[[], tuple[list[Solution], Any]]
) -> tuple[list[Solution], Any]:
    """Solved once for all processes, since two might pick different orbitals."""

    def as_json() -> tuple[list[Any], Any]:
        try:
            found, rest = solve()
            if not all(np.isfinite(field).all() for solution in found for field in solution):
                raise ValueError("its result is not finite")
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except (ArithmeticError, AssertionError, RuntimeError, ValueError) as error:
            raise WfhubError(
                f"{name}: CASSCF failed ({error}). Try another orbitals.basis or active space."
            ) from error
        return [[(x.tolist(), x.dtype.name) for x in map(np.asarray, own)] for own in found], rest

    def solution(fields: list[Any]) -> Solution:
        values: list[Any] = [np.array(x, kind) if np.ndim(x) else x for x, kind in fields]
        return Solution(*values)

    found, rest = on_leader(as_json)
    return list(map(solution, found)), rest
