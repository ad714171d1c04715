"""`frequencies`: harmonic vibrations, from the forces at geometries around a minimum."""

from typing import Unpack

from wfhub.calculation.planning import Source
from wfhub.calculation.procedure import Clock, launch
from wfhub.calculation.stages import Calculation
from wfhub.errors import WfhubError, warn
from wfhub.molecules.molecule import Molecule, varied
from wfhub.orbitals.derivatives import sketched
from wfhub.progress import listener, stopwatch
from wfhub.results.models import GeometryResult, result_from
from wfhub.results.structure import displacements, structure
from wfhub.runtime.cluster import on_leader
from wfhub.settings.options import Callback, Options, PathText, required
from wfhub.storage.folder import RunFolder, Start
from wfhub.storage.lineage import parent_of
from wfhub.storage.manifest import Manifest
from wfhub.storage.run import Run
from wfhub.workflows import scan
from wfhub.workflows.finetune import PROCEDURE
from wfhub.workflows.relax import planned_relaxation, relaxed

_DISPLACED = "displaced"


def frequencies(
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
    """As `relax`, and then the wavenumbers in cm⁻¹ and the zero-point energy.

    The run's folder gains `displaced`, a scan of two geometries for each vibration.
    """
    first = Molecule.load(
        required(molecule), charge=charge, spin=spin, unit=unit, geometry_only=geometry_only
    )
    planned = planned_relaxation("frequencies", base, first, tolerance, max_geometries, options)
    return launch(complete_frequencies, planned, first.name, out, options)


def complete_frequencies(
    folder: RunFolder, manifest: Manifest, clock: Clock, callback: Callback | None
) -> Run:
    with PROCEDURE.opened(folder, manifest, clock, callback) as work:
        result = relaxed(folder, work)
        if not result.converged:
            PROCEDURE.conclude(folder, work, result)
            raise WfhubError(f"Without a minimum there are no frequencies. See {folder.path}.")
        molecules, rows = _around_minimum(folder, work, callback)
        listener().stage("Fitting the forces")
        result = result.having(**structure(molecules, rows, sketched(molecules)))
        if imaginary := sum(x < 0 for x in result.wavenumbers):
            warn(
                f"{imaginary} of the vibrations are imaginary. If that is more than noise, this is "
                "a saddle point: for a minimum, start from a geometry with less symmetry."
            )
        return PROCEDURE.conclude(folder, work, result.having(seconds=work.clock()))


def _around_minimum(
    folder: RunFolder, work: Calculation, callback: Callback | None
) -> tuple[list[Molecule], list[GeometryResult]]:
    """Scans the displaced geometries, from wherever that scan stands."""
    settings = work.manifest.settings
    inner = folder.inner(_DISPLACED, lambda: _planned_scan(work, folder.path.resolve().name))
    with inner.locked():
        stored = inner.read_manifest()
        # `resume` may have raised the budgets.
        budgets = settings.model_dump(include={"eval_samples", "precision", "most_eval_samples"})
        budgets["steps"] = max(settings.steps * len(stored.molecules), stored.settings.steps)
        minutes = work.trainer.settings.minutes
        manifest = stored.with_settings(budgets).model_copy(
            update={"this_call": {"minutes": minutes and minutes * len(stored.molecules)}}
        )
        inner.write_manifest(manifest)
        run = scan.PROCEDURE.complete(inner, manifest, stopwatch(), callback)
    rows = result_from(run.result).geometries
    for row in (x for x in rows if x.error):
        raise WfhubError(f"A displaced geometry failed, so there are no frequencies. {row.error}")
    return manifest.geometries, rows


def _planned_scan(work: Calculation, name: str) -> tuple[Manifest, Start]:
    """All its geometries start from the minimum's weights, heads included."""
    centre, last = work.manifest.geometries[-1], len(work.baselines) - 1
    moves = on_leader(lambda: displacements(centre, sketched([centre]).hessians[0]).tolist())
    start = Start(work.state.best(last), work.baselines[last].system)
    parent = parent_of(work.manifest, start.weights, name)
    manifest = work.manifest.with_settings({"scheduler.name": "shuffled"})
    manifest = manifest.model_copy(update={"command": "scan", "relaxation": None, "base": parent})
    molecules = [varied(centre, coords=centre.coords + x, name=None) for x in moves]
    manifest = manifest.with_geometries(molecules)
    # The spin was settled for the minimum.
    fixed = [x.model_copy(update={"spin_chosen": False}) for x in manifest.molecules]
    return manifest.model_copy(update={"molecules": fixed}), start
