"""`relax`: following the forces to a minimum. Each new geometry joins the shared optimisation."""

from collections.abc import Callable
from typing import Unpack

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.optimize import BFGS
from jaxtyping import ArrayLike, Float, Int
from scipy import linalg, stats

from wfhub.calculation.planning import Plan, Source, plan
from wfhub.calculation.procedure import launch
from wfhub.calculation.stages import Calculation
from wfhub.errors import InputError, warn
from wfhub.files import to_json
from wfhub.molecules.bonds import fragments
from wfhub.molecules.geometry import BOHR_IN_ANGSTROM
from wfhub.molecules.molecule import Molecule, varied
from wfhub.orbitals.derivatives import sketched
from wfhub.progress import listener
from wfhub.reports.frames import ASE_FORCE, EV_PER_HARTREE, extended_xyz
from wfhub.results.models import GeometryResult
from wfhub.results.structure import structure
from wfhub.settings import layers
from wfhub.settings.layers import Request
from wfhub.settings.options import Callback, Options, PathText, given, given_layers, required
from wfhub.storage.folder import PROGRESS, RunFolder
from wfhub.storage.manifest import Manifest, RelaxationPlan
from wfhub.storage.run import Run
from wfhub.training.trainer import Stream
from wfhub.workflows.finetune import PROCEDURE

# The first geometry starts with fresh heads, and with weights that have not seen the molecule.
FIRST_GEOMETRY_FACTOR = 3
_STIFFNESS, _LONGEST_STEP = 50.0, 0.15  # eV/Å², Å
_FALSE_ALARMS = 0.1
# Far from the minimum, a glance shows the forces clearly, by this many standard errors.
_GLANCE_DIVISOR, _CLEAR = 8, 6
_NEAR_MINIMUM_FACTOR = 3
# In hartree/bohr. A wider bar would hide a bond that is a tenth of a bohr off.
_MOST_BIAS, _WIDEST_BAR = 0.003, 0.01


def relax(
    base: Source | None = None,
    molecule: PathText | Molecule | None = None,
    *,
    tolerance: float | None = None,
    max_geometries: int | None = None,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    geometry_only: bool = False,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """Moves the nuclei by ASE's BFGS, until each force is within its noise or `tolerance`.

    `tolerance` is in hartree/bohr. `steps`, `minutes` and `eval_samples` count for each geometry.
    The run's folder gains trajectory.xyz and relaxed.xyz.
    """
    first = Molecule.load(
        required(molecule), charge=charge, spin=spin, unit=unit, geometry_only=geometry_only
    )
    planned = planned_relaxation("relax", base, first, tolerance, max_geometries, options)
    return launch(complete_relaxation, planned, first.name, out, options)


def planned_relaxation(
    command: str,
    base: Source | None,
    first: Molecule,
    tolerance: float | None,
    max_geometries: int | None,
    options: Options,
) -> Plan:
    if len(first.symbols) == 1:
        raise InputError("A single atom has no geometry to relax. Use finetune.")
    asked = given(tolerance=tolerance, max_geometries=max_geometries)
    request = Request(
        command, layers.MINIMUM, [first], given_layers(options), required={"forces": True}
    )
    return plan(request, base, relaxation=RelaxationPlan.parse(asked, command))


def complete_relaxation(
    folder: RunFolder, manifest: Manifest, clock: Callable[[], float], callback: Callback | None
) -> Run:
    with PROCEDURE.opened(folder, manifest, clock, callback) as work:
        return PROCEDURE.conclude(folder, work, relaxed(folder, work))


def relaxed(folder: RunFolder, work: Calculation) -> GeometryResult:
    """A resumed relaxation replays its stored forces, which rebuilds the optimiser's Hessian."""
    limits, first = work.manifest.relaxation, work.manifest.geometries[0]
    assert limits
    points = [GeometryResult(**x) for x in folder.read_json(PROGRESS).get("trajectory", [])]
    atoms = Atoms(first.symbols, first.coords * BOHR_IN_ANGSTROM)
    optimizer = BFGS(atoms, logfile=None, alpha=_STIFFNESS, maxstep=_LONGEST_STEP)
    for index in range(limits.max_geometries):
        if index == len(points):
            listener().stage(f"Geometry {index + 1} of at most {limits.max_geometries}")
            points.append(_visit(folder, work, atoms, points, limits.tolerance))
            folder.write(PROGRESS, to_json({"trajectory": [x.as_dict() for x in points]}))
            folder.write("trajectory.xyz", extended_xyz(work.manifest.geometries, points))
        coords = np.array(points[index].coords)
        forces = internal(np.array(points[index].forces), coords)
        errors = np.array(points[index].forces_error)
        is_flat = is_settled(forces, errors, limits.tolerance)
        closer = _closer(first.numbers, points[: index + 1]) if is_flat else None
        is_blurred = is_flat and bool(errors.max() > _WIDEST_BAR)
        converged = is_flat and closer is None and not is_blurred
        if converged or is_blurred:
            break
        atoms.positions = coords * BOHR_IN_ANGSTROM
        if closer is not None:
            atoms.positions += closer
            optimizer.initialize()
            continue
        energy = points[index].energy * EV_PER_HARTREE
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces * ASE_FORCE)
        optimizer.step()

    if not converged:
        advice = "with more --eval-samples, " * is_blurred
        cause = "the forces are lost in noise" if is_flat else "the forces have not vanished"
        warn(
            f"No minimum is found after {len(points)} geometries: {cause}. To go on, relax "
            f"the run's relaxed.xyz {advice}with the run as its base."
        )
    last = work.manifest.geometries[-1:]
    folder.write("relaxed.xyz", extended_xyz(last, points[-1:]))
    listener().stage("Measuring the bonds")
    shape = structure(last, points[-1:], sketched(last))
    return points[-1].having(converged=converged, trajectory=points, seconds=work.clock(), **shape)


def _visit(
    folder: RunFolder,
    work: Calculation,
    atoms: Atoms,
    points: list[GeometryResult],
    tolerance: float,
) -> GeometryResult:
    if len(work.state.sites) == len(points):
        coords = atoms.positions / BOHR_IN_ANGSTROM
        work.join(varied(work.manifest.geometries[0], coords=coords, name=None))
        folder.write_manifest(work.manifest)
        folder.write_baselines(work.baselines)
        work.save(work.state)
    steps = work.manifest.settings.steps
    until = points[-1].steps + steps if points else FIRST_GEOMETRY_FACTOR * steps
    place = work.manifest.molecules[-1].model_dump(include={"symbols", "coords"})
    if work.state.step <= until:
        work.train(until)
        glance = work.manifest.settings.eval_samples // _GLANCE_DIVISOR
        [found] = work.measure(Stream.FINAL_EVALUATION, samples=glance).geometries
        forces = internal(np.array(found.forces), np.array(place["coords"]))
        needed = np.maximum(_MOST_BIAS + 2 * tolerance, _CLEAR * np.array(found.forces_error))
        if (np.abs(forces) > needed).any():
            return found.having(**place)
    # What training has left undone biases the forces, which matters only where they are small.
    work.train(until + _NEAR_MINIMUM_FACTOR * steps)
    return work.measure(Stream.FINAL_EVALUATION).geometries[0].having(**place)


def _closer(
    numbers: Int[np.ndarray, " atoms"], points: list[GeometryResult]
) -> Float[np.ndarray, "atoms 3"] | None:
    """A step, in ångström, that brings loose pieces together, unless they were seen to repel.

    Far apart, the forces vanish too.
    """
    coords = np.array(points[-1].coords)
    pieces = fragments(numbers, coords)
    if not pieces.any():
        return None
    apart = np.array([coords[pieces == piece].mean(0) for piece in pieces]) - coords.mean(0)
    for point in points:
        # One atom's noise is the opposite of another's, so the bars do not add in squares.
        if np.vdot(apart, point.forces) > 3 * np.vdot(np.abs(apart), point.forces_error):
            return None
    return -_LONGEST_STEP * apart / max(np.linalg.norm(apart, axis=1).max(), 1e-9)


def internal(
    forces: Float[np.ndarray, "atoms 3"], coords: Float[np.ndarray, "atoms 3"]
) -> Float[np.ndarray, "atoms 3"]:
    """The forces without their net pull and torque, which are noise."""
    shifts = [np.broadcast_to(axis, coords.shape) for axis in np.eye(3)]
    turns = [np.cross(axis, coords - coords.mean(0)) for axis in np.eye(3)]
    rigid = linalg.orth(np.reshape(shifts + turns, (6, -1)).T, rcond=1e-6)
    return forces - (rigid @ (rigid.T @ forces.ravel())).reshape(forces.shape)


def is_settled(
    forces: Float[np.ndarray, "atoms 3"], errors: Float[ArrayLike, "atoms 3"], tolerance: float
) -> bool:
    """The more components there are, the further noise alone takes one of them."""
    deviations = stats.norm.isf(_FALSE_ALARMS / 2 / (forces.size - 3))
    return bool((np.abs(forces) <= np.maximum(tolerance, deviations * np.array(errors))).all())
