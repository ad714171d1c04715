"""A calculation in its folder. A new run and a resumed one take the same path through here."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, cast

from wfhub.ansatz.paths import check_patterns, matching
from wfhub.calculation.held_out import measure_held_out, unseen_manifest
from wfhub.calculation.observers import check_observers, observing
from wfhub.calculation.planning import Plan
from wfhub.calculation.preparation import prepared, refuse_unbound
from wfhub.calculation.stages import Calculation
from wfhub.errors import InputError, warn
from wfhub.files import to_json
from wfhub.molecules.checks import check_calculable
from wfhub.molecules.molecule import species
from wfhub.orbitals.problem import pose
from wfhub.orbitals.system import outline
from wfhub.progress import listener, stopwatch
from wfhub.reports.plots import convergence_plot
from wfhub.reports.spectrum import spectrum_plot
from wfhub.results.models import GeometryResult, Result
from wfhub.results.states import by_root
from wfhub.runtime.cluster import join_job, on_leader
from wfhub.runtime.devices import unused_card
from wfhub.settings.layers import explained
from wfhub.settings.options import Callback, Options, PathText
from wfhub.storage.folder import ORBITALS, PLOT, PROGRESS, RESULT, STATE, RunFolder
from wfhub.storage.manifest import Manifest
from wfhub.storage.run import Run, trained
from wfhub.training.memory import check_memory
from wfhub.training.state import State
from wfhub.training.trainer import Stream
from wfhub.vmc.evaluation import Estimate
from wfhub.vmc.forces import check_estimator

Clock = Callable[[], float]
# Takes a locked folder from wherever it stands to its end.
type Completion[Outcome] = Callable[[RunFolder, Manifest, Clock, Callback | None], Outcome]
# Writes the files beside the result, and returns it with whatever it gains.
Report = Callable[[RunFolder, Calculation, Any], Result]


def check(manifest: Manifest) -> float:
    """Refuses whatever can be refused without calculating. Returns the memory needed."""
    settings, molecules = manifest.settings, manifest.geometries
    for molecule in molecules:
        check_calculable(molecule)
    if settings.forces:
        check_estimator(settings.force_estimator, molecules)
    group, kinds = settings.scheduler.group, set(map(species, molecules))
    if group > 1 and (group > len(molecules) or len(kinds) > 1):
        raise InputError(f"scheduler.group={group} needs as many geometries, all of one molecule.")
    if settings.auto_stop and (manifest.comparison or manifest.relaxation):
        raise InputError("auto_stop does not fit compare and relax, which count steps.")
    if settings.extrapolate and manifest.relaxation:
        raise InputError(
            "extrapolate does not fit relax, whose geometries have no earlier weights."
        )
    if manifest.comparison and (settings.minutes or settings.steps < group):
        raise InputError("compare gives each run the same steps, at least one, and no minutes.")
    check_observers(settings)
    manifest.code.check_given(settings.user_code, settings.user_code)
    _check_patterns(manifest)
    memory = check_memory(settings, molecules)
    for molecule in molecules:
        pose(molecule, settings.orbitals)
    return max(memory, check(unseen_manifest(manifest))) if manifest.held_out else memory


def _check_patterns(manifest: Manifest) -> None:
    settings = manifest.settings
    if set(settings.freeze + settings.reinit) <= set(settings.parts):
        return
    shapes = manifest.code.ansatz(settings).shapes(
        outline(manifest.geometries[0], settings.orbitals)
    )
    check_patterns(shapes, settings.freeze, settings.reinit)
    if settings.steps and matching(shapes, settings.freeze) == matching(shapes, ["*"]):
        raise InputError("freeze: every weight is frozen, so there is nothing to train.")


def launch[Outcome](
    complete: Completion[Outcome], plan: Plan, label: str, out: PathText | None, options: Options
) -> Outcome:
    """`label` goes into the name of a folder that `out` does not give."""
    (manifest, start, layers), callback = plan, options.get("callback")
    clock, memory = stopwatch(), check(manifest)
    if manifest.code.given:
        molecule, ansatz = manifest.geometries[0], manifest.code.ansatz(manifest.settings)
        system = (
            start.baseline.system
            if start.baseline
            else outline(molecule, manifest.settings.orbitals)
        )
        manifest.code.check_calls(ansatz.shapes(system), molecule.n_electrons)
    if options.get("explain"):
        base = manifest.base and manifest.base.name
        return cast(Any, {"base": base, "settings": explained(manifest.settings, layers)})
    if card := unused_card():
        warn(card)
    join_job(hashlib.sha256(manifest.model_dump_json().encode()).hexdigest())
    everything = manifest.once(manifest.molecules) + manifest.held_out
    refuse_unbound([molecule.opened(manifest.settings.ecp) for molecule in everything])
    folder = RunFolder.create(out, f"{manifest.command}-{label}", manifest, start)
    listener().stage(f"Starting {folder.path}, in about {memory / 1e9:.1f} GB of memory")
    with folder.locked():
        return complete(folder, manifest, clock, callback)


def with_convergence_plot(folder: RunFolder, work: Calculation, result: Result) -> Result:
    manifest = work.manifest
    title = manifest.recipe["name"] if manifest.recipe else manifest.molecules[0].name
    folder.write(PLOT, convergence_plot(title, work.history, by_root(result.geometries)))
    if isinstance(result, GeometryResult) and result.states:
        folder.write("spectrum.png", spectrum_plot(result))
    return result


@dataclass(frozen=True)
class Procedure:
    """What differs between commands. If `tolerant`, a geometry that fails is left out."""

    report: Report = with_convergence_plot
    tolerant: bool = False

    def complete(
        self, folder: RunFolder, manifest: Manifest, clock: Clock, callback: Callback | None
    ) -> Run:
        """Trains to the budget, evaluates, and writes all that a finished run holds."""
        with self.opened(folder, manifest, clock, callback) as work:
            work.train(work.manifest.settings.steps)
            result = _measure_resumably(folder, work)
            if manifest.held_out:
                result = result.having(held_out=measure_held_out(work))
            return self.conclude(folder, work, result)

    @contextlib.contextmanager
    def opened(
        self, folder: RunFolder, manifest: Manifest, clock: Clock, callback: Callback | None
    ) -> Iterator[Calculation]:
        """That of a locked folder, brought up to its last checkpoint or to its first."""
        earlier = folder.read_seconds()

        def elapsed() -> float:
            return earlier + clock()

        def save(state: State) -> None:
            folder.write_state(state, work.history)
            folder.write_seconds(elapsed())

        if folder.has(STATE):
            stored, baselines, state, history = trained(folder)
            manifest = manifest.with_geometries(stored.geometries)
            earlier = max(earlier, history[-1].seconds if history else 0)
            work = Calculation(manifest, baselines, elapsed, tolerant=self.tolerant)
            work.restore(state, history)
            work.last_result = folder.read_json(RESULT)
        else:
            start = folder.read_start(manifest)
            if folder.has(ORBITALS):
                baselines = folder.read_baselines()
            else:
                manifest, start, baselines = prepared(manifest, start, self.tolerant)
                folder.write_manifest(manifest)
                folder.write_baselines(baselines)
                folder.write_seconds(elapsed())
            work = Calculation(manifest, baselines, elapsed, tolerant=self.tolerant)
            work.begin(start.weights)
            save(work.state)
        work.save, work.has_callback = save, callback is not None
        with observing(folder.path, manifest.settings, work.state.step, callback) as work.observe:
            yield work

    def conclude(self, folder: RunFolder, work: Calculation, result: Result) -> Run:
        rejected, steps = result.rejected_updates, work.state.step
        if rejected:
            warn(f"{rejected} of {steps} updates were not finite, and were rejected.")

        def write() -> None:
            whole = self.report(folder, work, result.stored_in(str(folder.path)))
            folder.write(RESULT, to_json(whole.as_dict()))

        on_leader(write)
        return Run(folder, code=work.manifest.code.given)


def _measure_resumably(folder: RunFolder, work: Calculation) -> Result:
    """Evaluating many geometries can take longer than training them."""
    settings = work.manifest.settings
    key = f"step {work.state.step}, {settings.eval_samples} samples"
    key += f", to {settings.precision}" * bool(settings.precision)

    def keep(estimates: dict[str, Estimate]) -> None:
        folder.write(PROGRESS, to_json({key: {k: x.as_dict() for k, x in estimates.items()}}))
        folder.write_seconds(work.clock())

    earlier = {k: Estimate(**x) for k, x in folder.read_json(PROGRESS).get(key, {}).items()}
    return work.measure(Stream.FINAL_EVALUATION, earlier, keep)
