"""`project`: fixed-node diffusion Monte Carlo on a stored run."""

from wfhub.calculation.procedure import Procedure
from wfhub.calculation.projecting import ProjectionPlan, with_projection
from wfhub.calculation.sample_budgets import precisions
from wfhub.calculation.stages import Calculation
from wfhub.errors import InputError
from wfhub.progress import listener, stopwatch
from wfhub.results.assembly import with_geometries
from wfhub.results.models import result_from
from wfhub.results.states import by_root
from wfhub.runtime.cluster import join_job
from wfhub.settings.layers import MEASURING
from wfhub.settings.options import PathText, given
from wfhub.storage.run import Run, code_of, finished, folder_of, trained
from wfhub.training.user_code import TO_OPEN
from wfhub.workflows import scan


def project(
    run: PathText | Run,
    *,
    samples: int | None = None,
    precision: float | None = None,
    time_step: float | None = None,
    time: float | None = None,
    seed: int | None = None,
) -> Run:
    """The lowest energy that the wavefunction's nodes allow, and a renewed `estimate`.

    Times are imaginary, in 1/hartree. Another call goes on with the paths of the last one.
    """
    clock, folder = stopwatch(), folder_of(run)
    asked = given(samples=samples, precision=precision, time_step=time_step, time=time, seed=seed)
    plan = ProjectionPlan.parse(asked, "project")
    if samples and precision:
        raise InputError("Give either samples or a precision.")
    folder.read_manifest()  # before the lock leaves a file in what may be no run
    join_job(f"{folder.path} {asked}")
    with folder.locked():
        stored, (manifest, baselines, state, history) = finished(folder)[2], trained(folder)
        manifest, result = manifest.with_code(code_of(run), TO_OPEN), result_from(stored)
        settings = manifest.with_settings(MEASURING | given(seed=seed)).settings
        work = Calculation(manifest, baselines, clock, settings)
        work.restore(state, history, trains=False)

        rows, bars = by_root(result.geometries), precisions(manifest, history, precision or 0)
        listener().stage("Projecting", len(rows))
        for done, (k, row) in enumerate(zip(work.measured, rows, strict=True)):

            def report(share: float, done: int = done) -> None:
                listener().advance(done + share)

            if not row.error:
                own = plan.model_copy(update={"precision": bars[k]})
                rows[done] = with_projection(folder, work, k, row, own, report)
        folder.archive(stored)
        seconds = folder.read_seconds() + clock()
        result = with_geometries(result, rows).having(seconds=seconds)
        is_scan = manifest.command == "scan"
        procedure = scan.PROCEDURE if is_scan else Procedure(lambda _, __, found: found)
        return procedure.conclude(folder, work, result)
