"""A calculation in memory: its orbitals, its state, and the stages that it goes through."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wfhub.ansatz.model import Weights, with_fresh_elements
from wfhub.errors import WfhubError
from wfhub.molecules.checks import check_calculable
from wfhub.molecules.elements import atomic_number
from wfhub.molecules.molecule import Molecule, with_ecp
from wfhub.progress import listener
from wfhub.runs.baselines import Baseline, solve_all
from wfhub.runs.budgets import precisions, stopped_by, stopping_rule, watched
from wfhub.runs.manifest import Manifest
from wfhub.runs.results import assemble, check_precision
from wfhub.runtime.compilation import persistent_cache
from wfhub.training.averaging import judged
from wfhub.training.loop import MAX_REJECTIONS_IN_A_ROW, optimise
from wfhub.training.settings import Settings
from wfhub.training.state import Failure, Record, Site, State
from wfhub.training.trainer import Stream, Trainer
from wfhub.vmc.sampler import carried_along
from wfhub.vmc.statistics import Goal

_FAILURES: dict[int, str] = {
    Failure.ORBITALS: "CASSCF failed.",
    Failure.TRAINING: f"{MAX_REJECTIONS_IN_A_ROW} updates in a row were not finite.",
}


class Job:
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
        self.trainer = self._trainer(
            settings or manifest.with_settings(manifest.this_call).settings
        )
        self.save: Callable[[State], None] = lambda state: None
        self.observe: Callable[[Record], bool] = lambda record: False
        self.has_callback = False

    def begin(self, pretrained: Weights) -> None:
        """Starts from these weights and fresh ones for the rest, and burns the walkers in."""
        known = self.manifest.base.elements if self.manifest.base else []
        symbols = {symbol for molecule in self.manifest.molecules for symbol in molecule.symbols}
        unseen = [atomic_number(symbol) for symbol in sorted(symbols.difference(known))]
        self._compile(
            lambda: self.trainer.start(
                lambda own: with_fresh_elements(own | pretrained, own, unseen)
            )
        )
        listener().stage("Sampling: burn-in", len(self.baselines))
        for geometry, baseline in enumerate(self.baselines):
            if baseline.facts:
                self.state = self.trainer.burn_in(self.state, geometry)
            else:
                self.state = self.state.with_site(geometry, failure=Failure.ORBITALS)
            listener().advance(geometry + 1)

    def restore(self, state: State, history: list[Record], trains: bool = True) -> None:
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
        self.trainer = self._trainer(self.trainer.settings)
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
        self.trainer = self._trainer(self.trainer.settings)

    def train(self, until: int) -> None:
        if self.state.step < until:
            self.state = optimise(
                self.trainer,
                self.state,
                self.history,
                until=until,
                save=self.save,
                observe=self.observe,
                rule=stopping_rule(self.manifest),
                each_step=self.has_callback,
                drop_failures=self._tolerant,
                coefficients=self._watched(),
            )
        elif self.state.step == until > 0:
            # An interruption at this very step left the choice of weights open.
            self.state = judged(self.trainer, self.state)
            self.save(self.state)

    def measure(
        self,
        stream: Stream,
        earlier: dict[str, Any] | None = None,
        keep: Callable[[dict[str, Any]], None] = lambda _: None,
        samples: int | None = None,
    ) -> dict[str, Any]:
        """The result. Between geometries, `keep` gets what a later call can take as `earlier`."""
        settings, sites = self.trainer.settings, range(len(self.state.sites))
        geometries = sites[-1:] if self.manifest.has_one_result else sites
        estimates = dict(earlier or {})
        goals = [Goal(samples or settings.eval_samples)] * len(sites)
        if settings.precision and not samples:
            bars = precisions(self.manifest, self.history, settings.precision)
            goals = [Goal(settings.most_eval_samples or math.inf, bar) for bar in bars]
        listener().stage("Evaluating with frozen weights", len(geometries))
        for done, geometry in enumerate(geometries):
            if str(geometry) not in estimates:
                if estimates:
                    keep(estimates)
                estimates[str(geometry)] = self._estimate(geometry, stream, goals[geometry], done)
        common = {"seed": settings.seed, "seconds": self.clock(), "device": self.trainer.team.name}
        chosen = {geometry: estimates[str(geometry)] for geometry in geometries}
        ending = stopped_by(self.manifest.settings, self.state)
        result = assemble(self.manifest, self.baselines, self.history, chosen, common, ending)
        if settings.precision and not samples:
            check_precision(result, settings.precision)
        return result

    def _estimate(self, geometry: int, stream: Stream, goal: Goal, done: int) -> dict[str, Any]:
        def report(share: float, energy: float) -> None:
            listener().advance(done + share, energy)

        try:
            if failure := self.state.sites[geometry].failure:
                raise WfhubError(_FAILURES[failure])
            return self.trainer.evaluate(self.state, geometry, stream, goal, report)
        except WfhubError as error:
            if not self._tolerant:
                raise
            return {"energy": None, "energy_error": None, "error": str(error)}

    def _watched(self) -> list[float]:
        """A scan's mean is over the geometries that have orbitals."""
        shares = np.array(watched(self.manifest)) * [not x.failure for x in self.state.sites]
        return list(shares if self.manifest.reaction else shares / shares.sum())

    def _trainer(self, settings: Settings) -> Trainer:
        pretrained = self.manifest.base.parts if self.manifest.base else ()
        return Trainer(settings, [baseline.system for baseline in self.baselines], pretrained)

    def _compile(self, make_state: Callable[[], State], trains: bool = True) -> None:
        """Compiles what is still to do: a later evaluation, or the rest of training."""
        settings = self.trainer.settings
        listener().stage(f"Compiling for {self.trainer.team.name}", 1)
        with persistent_cache():
            self.state = self.trainer.placed(make_state())
            names = {"sample", "energy", "spin_squared", *["forces"] * settings.forces}
            if trains and settings.steps > (0 if self.manifest.relaxation else self.state.step):
                names |= {"respond", "penalised", "update"}
            self.trainer.compile(self.state, names, listener().advance)


def with_walkers(state: State, count: int) -> State:
    """Copies of a walker part ways during an evaluation's burn-in."""
    sites = []
    for site in state.sites:
        electrons: Any = np.take(site.walkers.electrons, np.arange(count), axis=-1, mode="wrap")
        sites.append(site._replace(walkers=site.walkers._replace(electrons=electrons)))
    return state._replace(sites=tuple(sites))
