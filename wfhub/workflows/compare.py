"""`compare`: runs from a base against runs from scratch, evaluated on the way."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

from wfhub.calculation.planning import Source, plan
from wfhub.calculation.procedure import launch
from wfhub.calculation.yardstick import differences
from wfhub.errors import WfhubWarning
from wfhub.files import to_json
from wfhub.molecules.elements import ECP_NAME
from wfhub.molecules.molecule import load_many
from wfhub.progress import Listener, listener, reporting_to, stopwatch
from wfhub.reports.curves import curve_plot, curve_table
from wfhub.results.comparison import ARMS, Point, mean_point, pooled, summary
from wfhub.settings import layers
from wfhub.settings.layers import Request
from wfhub.settings.options import (
    Callback,
    Molecules,
    Options,
    PathText,
    each_of,
    given,
    given_layers,
)
from wfhub.storage.folder import PROGRESS, RESULT, RunFolder
from wfhub.storage.manifest import ComparisonPlan, Manifest
from wfhub.training.trainer import Stream
from wfhub.workflows.finetune import PROCEDURE


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. `result` is what `--json` prints."""

    path: Path
    speedup: float | None
    result: dict[str, Any] = field(repr=False)


def compare(
    base: Source,
    molecule: Molecules,
    *,
    seeds: int | None = None,
    points: int | None = None,
    target: float | None = None,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    geometry_only: bool = False,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Comparison:
    """Trains each geometry from the base and from scratch, once for each of `seeds` seeds.

    Here `steps` count for each geometry. A run is evaluated at its start
    and at `points` budgets, each twice the last. The speed-up is in samples, to the mean energy
    `target`.
    """
    molecules = each_of(
        molecule,
        lambda x: load_many(x, charge=charge, spin=spin, unit=unit, geometry_only=geometry_only),
    )
    comparison = ComparisonPlan.parse(given(seeds=seeds, points=points, target=target), "compare")
    request = Request("compare", layers.RACE, molecules, given_layers(options))
    label = molecules[0].name.partition(":")[0]
    return launch(
        complete_comparison, plan(request, base, comparison=comparison), label, out, options
    )


def complete_comparison(
    folder: RunFolder, manifest: Manifest, clock: Callable[[], float], callback: Callback | None
) -> Comparison:
    design, measured = manifest.comparison, folder.read_json(PROGRESS)
    assert design and manifest.base
    steps, earlier = manifest.settings.steps, folder.read_seconds()
    marks = sorted({0} | {steps >> halvings for halvings in range(design.points)})
    curves: dict[str, list[list[Point]]] = {arm: [] for arm in ARMS}
    for index in range(design.seeds):
        for arm in ARMS:
            name = f"{arm}-{index}"
            points = measured.setdefault(name, {})
            # A run that was extended has passed the new marks below its old budget.
            todo = [mark for mark in marks if mark > max(map(int, points), default=-1)]
            listener().stage(f"From {arm}, seed {index + 1} of {design.seeds}", steps)
            for mark, point in _measure(folder, name, _arm(manifest, arm, index), todo, callback):
                points[str(mark)] = point.as_dict()
                folder.write(PROGRESS, to_json(measured))
                folder.write_seconds(earlier + clock())
                listener().advance(mark, point.energy)
    common = sorted(set.intersection(*map(set, measured.values())), key=int)
    listener().stage("Measuring the points against each other")
    plain = {(name, mark): Point(**measured[name][mark]) for name in measured for mark in common}
    with _quietly():
        sharp = pooled(plain, differences(folder, list(plain), yardstick=f"{ARMS[0]}-0"))
    for name in measured:
        curves[name.partition("-")[0]].append([sharp[name, mark] for mark in common])

    result = summary(curves, manifest.geometries, design.target)
    ecp = ECP_NAME if manifest.settings.ecp else None
    result = result.having(seconds=earlier + clock(), run=str(folder.path), ecp=ecp)
    folder.write("compare.csv", curve_table(result))
    folder.write("compare.png", curve_plot(manifest.molecules[0].name, manifest.base.name, result))
    folder.write(RESULT, to_json(result.as_dict()))
    return Comparison(folder.path, result.speedup, result.as_dict())


def _arm(manifest: Manifest, arm: str, index: int) -> Manifest:
    """One run for all the geometries, which share nothing unless the user has said so."""
    settings = manifest.settings
    changes: dict[str, Any] = {
        "seed": settings.seed + index,
        "steps": _total(manifest, settings.steps),
    }
    fields: dict[str, Any] = {"comparison": None, "command": "finetune"}
    if arm == "scratch":
        fields |= {"command": "train", "base": None}
    return manifest.with_settings(changes).model_copy(update=fields)


def _total(manifest: Manifest, steps_each: int) -> int:
    return steps_each * len(manifest.molecules) // manifest.settings.scheduler.group


def _measure(
    parent: RunFolder, name: str, manifest: Manifest, marks: list[int], callback: Callback | None
) -> Iterator[tuple[int, Point]]:
    if not marks:
        return
    folder = parent.inner(name, lambda: (manifest, parent.read_start(manifest)))
    with folder.locked(), contextlib.ExitStack() as stack:
        folder.write_manifest(manifest)
        with _quietly():
            work = stack.enter_context(PROCEDURE.opened(folder, manifest, stopwatch(), callback))
        for mark in marks:
            with _quietly():
                work.train(_total(manifest, mark))
                result = work.measure(Stream.FINAL_EVALUATION)
                best = [work.state.best(k) for k in range(len(work.state.sites))]
                folder.write_point(str(mark), best)
                if mark == marks[-1]:
                    PROCEDURE.conclude(folder, work, result)
            yield mark, mean_point(result)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with reporting_to(Listener()), warnings.catch_warnings():
        # Early points are meant to be unconverged.
        warnings.filterwarnings("ignore", ".* above CASSCF", WfhubWarning)
        yield
