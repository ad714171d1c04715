"""The stages that every workflow goes through, from checks to a finished folder."""

import time
from collections.abc import Callable
from typing import Any

from wfhub.ansatz.model import Weights
from wfhub.errors import warn
from wfhub.files import write_atomically
from wfhub.molecules.checks import check_calculable
from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.cached import solve_cached
from wfhub.orbitals.problem import Problem, pose
from wfhub.orbitals.system import build_system, share_shapes
from wfhub.progress import listener
from wfhub.training.loop import optimise
from wfhub.training.memory import check_memory
from wfhub.training.state import Record, State
from wfhub.training.trainer import Stream, Trainer
from wfhub.vmc.compilation import persistent_cache
from wfhub.workflows.export import export_base
from wfhub.workflows.folder import BASE, PLOT, Baseline, Manifest, RunFolder
from wfhub.workflows.options import PathText
from wfhub.workflows.plots import convergence_plot
from wfhub.workflows.results import assemble
from wfhub.workflows.run import Run


def stopwatch(start: float = 0.0) -> Callable[[], float]:
    began = time.perf_counter() - start
    return lambda: time.perf_counter() - began


def launch(
    manifest: Manifest, label: str, out: PathText | None, adopt: Callable[[Weights], Weights]
) -> Run:
    """A new run. Whatever can be refused is refused before its folder is made."""
    clock, settings = stopwatch(), manifest.settings
    molecules = [manifest.molecule(index) for index in range(len(manifest.molecules))]
    for molecule in molecules:
        check_calculable(molecule)
    memory = check_memory(settings, molecules)
    problems = [pose(molecule, settings.orbitals) for molecule in molecules]
    folder = RunFolder.create(out, f"{manifest.command}-{label}", manifest)
    listener().stage(f"Starting {folder.path}, in about {memory / 1e9:.1f} GB of memory")

    with folder.locked():
        baselines = _solve(manifest, molecules, problems)
        folder.write_baselines(baselines)
        job = Job(folder, manifest, baselines, [], clock)
        state = job.compile(lambda: job.trainer.start(adopt))
        listener().stage("Sampling: burn-in", len(molecules))
        for geometry in range(len(molecules)):
            state = job.trainer.burn_in(state, geometry)
            listener().advance(geometry + 1)
        return job.finish(state)


def _solve(
    manifest: Manifest, molecules: list[Molecule], problems: list[Problem]
) -> list[Baseline]:
    active = problems[0].active
    what = f"({active.up + active.down},{active.orbitals}) for {molecules[0].name}"
    several = len(problems) > 1
    listener().stage(
        f"CASSCF for {len(problems)} geometries" if several else f"CASSCF{what}", len(problems)
    )
    systems, facts = [], []
    for molecule, problem in zip(molecules, problems, strict=True):
        solution, active = solve_cached(problem), problem.active
        if not (solution.scf_converged and solution.casscf_converged):
            failed = "SCF" if solution.casscf_converged else "CASSCF"
            warn(
                f"{molecule.name}: {failed} did not converge with the requested spin, even on a "
                "second try. The energy is still an upper bound, but may need longer training."
            )
        systems.append(build_system(problem, solution, manifest.settings.orbitals))
        facts.append(
            {
                "casscf_energy": solution.energy,
                "scf_converged": solution.scf_converged,
                "casscf_converged": solution.casscf_converged,
                "active_space": [active.up + active.down, active.orbitals],
                "determinants": len(systems[-1].amplitudes),
            }
        )
        listener().advance(len(systems))
    return [Baseline(*pair) for pair in zip(share_shapes(systems), facts, strict=True)]


class Job:
    """A run that has its orbitals."""

    def __init__(
        self,
        folder: RunFolder,
        manifest: Manifest,
        baselines: list[Baseline],
        history: list[Record],
        clock: Callable[[], float],
    ) -> None:
        self.folder, self.manifest, self.baselines = folder, manifest, baselines
        self.history, self.clock = history, clock
        systems = [baseline.system for baseline in baselines]
        self.trainer = Trainer(
            manifest.settings, systems, manifest.base.parts if manifest.base else ()
        )

    def compile(self, make_state: Callable[[], State], observables: bool = False) -> State:
        """Compiles what is still to do: a later evaluation, or the rest of training."""
        listener().stage(f"Compiling for {self.trainer.devices.name}")
        with persistent_cache():
            state = self.trainer.placed(make_state())
            names = {"sample", "energy"}
            if observables:
                names.add("spin_squared")
            elif state.step < self.manifest.settings.steps:
                names.add("update")
            self.trainer.compile(state, names)
        return state

    def finish(self, state: State) -> Run:
        """Trains to the budget, evaluates, and writes all that a finished run holds."""

        def save(state: State) -> None:
            self.folder.write_state(state, self.history)

        save(state)
        if state.step < self.manifest.settings.steps:
            state = optimise(self.trainer, state, self.history, self.clock, save)
        result = self.evaluate(state, Stream.FINAL_EVALUATION)
        if rejected := result["rejected_updates"]:
            warn(f"{rejected} of {state.step} updates were not finite, and were rejected.")
        if self.manifest.recipe:
            export_base(self.folder.path / BASE, self.manifest, state.shared.average, result)
            result["base"] = str(self.folder.path / BASE)
        self.folder.write_result(result)
        title = self.manifest.recipe["name"] if self.manifest.recipe else result["molecule"]
        plot = convergence_plot(title, self.history, result.get("results", [result]))
        write_atomically(self.folder.path / PLOT, plot)
        return Run(self.folder)

    def evaluate(self, state: State, stream: Stream) -> dict[str, Any]:
        settings, estimates = self.manifest.settings, list[dict[str, Any]]()
        listener().stage("Evaluating with frozen weights", settings.eval_samples * len(state.sites))

        def report(samples: int, energy: float) -> None:
            listener().advance(len(estimates) * settings.eval_samples + samples, energy)

        for geometry in range(len(state.sites)):
            estimates.append(self.trainer.evaluate(state, geometry, stream, report))
        common = {
            "seed": settings.seed,
            "seconds": self.clock(),
            "device": self.trainer.devices.name,
            "run": str(self.folder.path),
        }
        return assemble(self.manifest, self.baselines, self.history, estimates, common)
