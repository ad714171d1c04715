"""A calculation in memory: its orbitals, its state, and the stages that it goes through."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wfhub.ansatz.model import Weights, with_fresh_elements
from wfhub.ansatz.paths import check_shapes, replaced
from wfhub.calculation.baselines import solve_all
from wfhub.calculation.sample_budgets import goals
from wfhub.errors import WfhubError
from wfhub.molecules.checks import check_calculable
from wfhub.molecules.elements import ECP_NAME, atomic_number
from wfhub.molecules.molecule import Molecule, with_ecp
from wfhub.orbitals.system import Baseline
from wfhub.progress import listener
from wfhub.results.assembly import of_geometries, of_run, with_precision_checked
from wfhub.results.models import GeometryResult, Result, result_from
from wfhub.results.states import by_root, of_states
from wfhub.runtime.compilation import persistent_cache
from wfhub.storage.manifest import Manifest
from wfhub.storage.run import check_own_head
from wfhub.training.averaging import judged
from wfhub.training.compiling import TRAINING, compile_all
from wfhub.training.earlier import along_training
from wfhub.training.loop import MAX_REJECTIONS_IN_A_ROW, optimise
from wfhub.training.settings import Settings
from wfhub.training.state import Failure, Record, Site, State
from wfhub.training.stopping import StoppingRule
from wfhub.training.trainer import Stream, Trainer
from wfhub.vmc.evaluation import Estimate, estimate
from wfhub.vmc.overlaps import transitions
from wfhub.vmc.sampler import carried_along
from wfhub.vmc.statistics import Goal

_PROJECTED = {"projected_energy", "projected_energy_error", "projection"}
_TRANSITION_SAMPLES = 32_768
_FAILURES: dict[int, str] = {
    Failure.ORBITALS: "CASSCF failed.",
    Failure.TRAINING: f"{MAX_REJECTIONS_IN_A_ROW} updates in a row were not finite.",
}


class Calculation:
    """`settings` stand in for the manifest's, as when a finished run is evaluated.

    If `tolerant`, a geometry that fails is left out.
    """

    state: State

    def __init__(
        self,
        manifest: Manifest,
        baselines: list[Baseline],
        clock: Callable[[], float],
        settings: Settings | None = None,
        tolerant: bool = False,
    ) -> None:
        self.manifest, self.baselines, self.clock = manifest, baselines, clock
        self._tolerant = tolerant
        self.history: list[Record] = []
        self.trainer = trainer_of(
            manifest, baselines, settings or manifest.with_settings(manifest.this_call).settings
        )
        self.save: Callable[[State], None] = lambda state: None
        self.observe: Callable[[Record], bool] = lambda record: False
        self.has_callback = False
        self.last_result: dict[str, Any] = {}

    def begin(self, pretrained: Weights) -> None:
        """Starts from these weights and fresh ones for the rest, and burns the walkers in."""
        self._compile(lambda: self.trainer.start(adopting(self.manifest, pretrained)))
        listener().stage("Sampling: burn-in", len(self.baselines))
        for geometry, baseline in enumerate(self.baselines):
            if baseline.facts:
                self.state = self.trainer.burn_in(self.state, geometry)
            else:
                self.state = self.state.with_site(geometry, failure=Failure.ORBITALS)
            listener().advance(geometry + 1)

    def restore(self, state: State, history: list[Record], trains: bool = True) -> None:
        check_own_head(self.manifest, self.baselines, state)
        if trains and "optimizer" in self.manifest.code.given:
            learned = state.learned(0)
            fresh = self.trainer.parts(state).optimizer.start(learned.weights)
            check_shapes(learned.optimizer, fresh, "This optimizer is not the run's")
        self.history = history
        self._compile(lambda: state, trains)

    def join(self, molecule: Molecule) -> None:
        """Adds a geometry of the same molecule, with the last one's weights and walkers."""
        molecule = with_ecp(molecule, self.manifest.settings.ecp)
        check_calculable(molecule)
        last, guide = self.state.sites[-1], self.baselines[-1].system
        [baseline] = solve_all([molecule], self.manifest.settings, guide, tolerant=False)
        self.manifest = self.manifest.with_geometries([*self.manifest.geometries, molecule])
        self.baselines = [*self.baselines, baseline]
        self.trainer = trainer_of(self.manifest, self.baselines, self.trainer.settings)
        electrons: Any = carried_along(last.walkers.electrons, guide.nuclei, baseline.system.nuclei)
        site = Site(
            last.specific._replace(weights=last.specific.average),
            last.walkers._replace(electrons=electrons),
        )
        state = self.trainer.placed(self.state._replace(sites=(*self.state.sites, site)))
        self.state = self.trainer.burn_in(state, len(self.baselines) - 1)

    def keep_last(self, count: int) -> None:
        """Forgets the history, and all but these geometries."""
        self.manifest = self.manifest.with_geometries(self.manifest.geometries[-count:])
        self.baselines, self.history = self.baselines[-count:], []
        self.state = self.state._replace(sites=self.state.sites[-count:])
        self.trainer = trainer_of(self.manifest, self.baselines, self.trainer.settings)

    def train(self, until: int) -> None:
        if self.state.step < until:
            self.state = optimise(
                self.trainer,
                self.state,
                self.history,
                until=until,
                save=self.save,
                observe=self.observe,
                rule=StoppingRule(self._watched()),
                each_step=self.has_callback,
                drop_failures=self._tolerant,
            )
        elif self.state.step == until > 0:
            # An interruption at this very step left the choice of weights open.
            self.state = judged(self.trainer, self.state)
            self.save(self.state)

    @property
    def measured(self) -> range:
        """The geometries that a result is about."""
        sites = range(len(self.baselines))
        return sites[-1:] if self.manifest.relaxation else sites

    def measure(
        self,
        stream: Stream,
        earlier: dict[str, Estimate] | None = None,
        keep: Callable[[dict[str, Estimate]], None] = lambda _: None,
        samples: int | None = None,
    ) -> Result:
        """Between geometries, `keep` gets what a later call can take as `earlier`."""
        manifest, settings, geometries = self.manifest, self.trainer.settings, self.measured
        estimates, usual = dict(earlier or {}), goals(manifest, settings, self.history)
        listener().stage("Evaluating with frozen weights", len(geometries))
        for done, k in enumerate(geometries):
            if str(k) not in estimates:
                if estimates:
                    keep(estimates)
                estimates[str(k)] = self._estimate(
                    k, stream, Goal(samples) if samples else usual[k], done
                )
        common: dict[str, Any] = {"seed": settings.seed, "seconds": self.clock()}
        common |= {"device": self.trainer.team.name, "ecp": ECP_NAME if settings.ecp else None}
        chosen = {k: estimates[str(k)] for k in geometries}
        rows = of_geometries(
            manifest, self.baselines, self.history, chosen, self._projections, common
        )
        if (count := settings.orbitals.states) > 1:
            listener().stage("Measuring overlaps and transition dipoles")
            firsts = range(0, len(rows), count)
            rows = [self._spectrum(k, rows[k : k + count], usual[k]) for k in firsts]
        listed = self._tolerant or manifest.recipe is not None
        result = of_run(
            manifest, self.history, rows, common | {"stopped_by": self._ending()}, listed
        )
        if settings.precision and not samples:
            return with_precision_checked(result, settings.precision)
        return result

    def _estimate(self, geometry: int, stream: Stream, goal: Goal, done: int) -> Estimate:
        trainer, state = self.trainer, self.state
        try:
            if failure := state.sites[geometry].failure:
                raise WfhubError(_FAILURES[failure])
            found = estimate(
                trainer.frozen(state, geometry),
                goal,
                trainer.rng(stream, geometry, state.step),
                observables=stream is Stream.LATER_EVALUATION,
                forces=trainer.settings.force_estimator if trainer.settings.forces else None,
                report=lambda share, energy: listener().advance(done + share, energy),
            )
            return found.having(extrapolation=along_training(trainer, state, geometry, found))
        except WfhubError as error:
            if not self._tolerant:
                raise
            return Estimate(energy=math.nan, energy_error=math.nan, error=str(error))

    def _spectrum(self, first: int, rows: list[GeometryResult], goal: Goal) -> GeometryResult:
        if any(row.error for row in rows):
            return of_states(rows, None)
        states = [self.trainer.frozen(self.state, first + row.root) for row in rows]
        rng = self.trainer.rng(Stream.TRANSITIONS, first, self.state.step)
        return of_states(rows, transitions(states, min(goal.samples, _TRANSITION_SAMPLES), rng))

    @property
    def _projections(self) -> dict[int, dict[str, Any]]:
        """Those of the last result, if the weights are still the same."""
        if self.last_result.get("steps") != self.state.step:
            return {}
        rows = zip(self.measured, by_root(result_from(self.last_result).geometries), strict=False)
        return {k: x.model_dump(include=_PROJECTED) for k, x in rows if x.projection}

    def _watched(self) -> list[float]:
        """Each geometry's share in the energy that matters: a reaction's, the last, or the mean."""
        count, reaction = len(self.baselines), self.manifest.reaction
        if self.manifest.relaxation:
            return [0.0] * (count - 1) + [1.0]
        return reaction.coefficients if reaction else [1 / count] * count

    def _ending(self) -> str | None:
        """None unless the stopping rule or its cap ended training."""
        settings, step = self.manifest.settings, self.state.step
        if not (settings.auto_stop and step):
            return None
        return (
            "plateau" if self.state.plateau == step else "cap" if step >= settings.steps else None
        )

    def _compile(self, make_state: Callable[[], State], trains: bool = True) -> None:
        """Compiles what is still to do: a later evaluation, or the rest of training."""
        settings = self.trainer.settings
        listener().stage(f"Compiling for {self.trainer.team.name}", 1)
        with persistent_cache():
            self.state = self.trainer.placed(make_state())
            names = {"sample", "energy", "spin_squared", *["forces"] * settings.forces}
            names |= {"values", "overlap"} if settings.orbitals.states > 1 else set()
            if trains and settings.steps > (0 if self.manifest.relaxation else self.state.step):
                names |= TRAINING
            compile_all(self.trainer, self.state, names, listener().advance)


def trainer_of(
    manifest: Manifest, baselines: list[Baseline], settings: Settings | None = None
) -> Trainer:
    pretrained, systems = (
        manifest.base.parts if manifest.base else (),
        [x.system for x in baselines],
    )
    return Trainer(settings or manifest.settings, systems, pretrained, code=manifest.code)


def adopting(manifest: Manifest, pretrained: Weights) -> Callable[[Weights], Weights]:
    """From fresh weights to those that a run starts with."""
    settings, known = manifest.settings, manifest.base.elements if manifest.base else []
    symbols = {symbol for molecule in manifest.molecules for symbol in molecule.symbols}
    unseen = [atomic_number(symbol) for symbol in sorted(symbols.difference(known))]

    def adopt(fresh: Weights) -> Weights:
        check_shapes(fresh | pretrained, fresh, "The starting weights do not fit")
        return replaced(
            with_fresh_elements(fresh | pretrained, fresh, unseen), fresh, settings.reinit
        )

    return adopt


def with_walkers(state: State, count: int) -> State:
    """Copies of a walker part ways during an evaluation's burn-in."""
    sites = []
    for site in state.sites:
        electrons: Any = np.take(site.walkers.electrons, np.arange(count), axis=-1, mode="wrap")
        sites.append(site._replace(walkers=site.walkers._replace(electrons=electrons)))
    return state._replace(sites=tuple(sites))
