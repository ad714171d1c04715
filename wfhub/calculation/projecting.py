"""One geometry's projection, whose paths the run's folder keeps."""

import functools
import math
from collections.abc import Callable

import numpy as np
from pydantic import Field

from wfhub.calculation.stages import Calculation
from wfhub.results.exact import with_estimate
from wfhub.results.models import GeometryResult
from wfhub.schema import Schema
from wfhub.storage.folder import RunFolder
from wfhub.training.trainer import Stream
from wfhub.vmc.diffusion import Paths, extended, local_values_of, usual_time_step
from wfhub.vmc.evaluation import estimate
from wfhub.vmc.paired import Difference
from wfhub.vmc.projection import fewest_blocks, projected
from wfhub.vmc.statistics import Goal, growth_needed

_MOST_GROWTH = 4  # of the paths, from one look at the bar to the next
_OWN_SHARE = 0.7  # of a precision
_RENEWED = {"energy", "energy_error", "local_energy_std", "eval_samples"}


class ProjectionPlan(Schema):
    """Times are in 1/hartree."""

    time_step: float | None = Field(default=None, ge=1e-4, le=0.25)
    time: float | None = Field(default=None, ge=0.1, le=1000)
    samples: int | None = Field(default=None, ge=1, le=10**9)
    precision: float | None = Field(default=None, ge=1e-6, le=1)
    seed: int | None = Field(default=None, ge=0, lt=2**63)


def with_projection(
    folder: RunFolder,
    work: Calculation,
    geometry: int,
    row: GeometryResult,
    plan: ProjectionPlan,
    report: Callable[[float], None],
) -> GeometryResult:
    """`report` hears the share that is done."""
    trainer, psi = work.trainer, work.trainer.frozen(work.state, geometry)
    rng = functools.partial(trainer.rng, Stream.PROJECTION, geometry, work.state.step)
    if plan.precision and row.energy_error > (bar := _OWN_SHARE * plan.precision):
        # An evaluation's moves are much longer than a path's, so it finds ψ's own energy sooner.
        fresh = estimate(psi, Goal(math.inf, bar), rng(0, 0), report=lambda x, _: report(x / 2))
        row, report = row.having(**fresh.model_dump(include=_RENEWED)), _second_half(report)
    energy = Difference(row.energy, row.energy_error)
    time_step = plan.time_step or usual_time_step(work.baselines[geometry].system)
    label = np.array([work.state.step, trainer.settings.seed])
    paths = folder.read_paths(geometry, label)
    if paths is None or paths.time_step != time_step:
        paths = Paths.starting_at(psi.burnt_in(rng()).electrons, time_step)

    def planned(paths: Paths) -> int:
        """In blocks. As in an evaluation, the bar is looked at only a few times."""
        done, each = len(paths.energies), paths.block_steps * paths.electrons.shape[-1]
        samples = plan.samples or (0 if plan.precision else row.eval_samples)
        fewest = max(fewest_blocks(paths, plan.time), math.ceil(samples / each))
        if done < fewest or not plan.precision:
            return fewest
        error = projected(paths, energy, plan.time)[0].error
        return math.ceil(done * growth_needed(error, plan.precision, _MOST_GROWTH))

    longer, saved_at = extended(paths, local_values_of(psi), row.energy, rng), work.clock()
    try:
        while len(paths.energies) < (blocks := planned(paths)):
            while len(paths.energies) < blocks:
                paths = next(longer)
                report(len(paths.energies) / blocks)
                if work.clock() - saved_at >= trainer.settings.checkpoint_seconds:
                    folder.write_paths(geometry, label, paths)
                    saved_at = work.clock()
    finally:
        folder.write_paths(geometry, label, paths)
    (value, error), projection = projected(paths, energy, plan.time)
    row = row.having(projected_energy=value, projected_energy_error=error, projection=projection)
    return with_estimate(row, trainer.settings, work.manifest.geometries[geometry])


def _second_half(report: Callable[[float], None]) -> Callable[[float], None]:
    return lambda share: report((1 + share) / 2)
