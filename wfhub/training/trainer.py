"""The steps of a run, for one geometry or many: start, compile, burn in, update, evaluate."""

import enum
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from wfhub.ansatz.model import Ansatz, Weights
from wfhub.orbitals.system import System, cast
from wfhub.runtime.devices import ELECTRONS, PER_WALKER, Devices
from wfhub.training.averaging import judged
from wfhub.training.optimizers.responses import response_kernel
from wfhub.training.schedule import implicit_time, next_geometries, rates_and_blends
from wfhub.training.settings import Settings
from wfhub.training.state import Learned, Record, Site, State
from wfhub.training.update import OPTIMIZERS, batch_kernel, make_optimizer, update_kernel
from wfhub.vmc import sampler
from wfhub.vmc.evaluation import estimate
from wfhub.vmc.walkers import Walkers, kernels, sample_arguments

Call = tuple[Any, tuple[Any, ...]]


class Stream(enum.IntEnum):
    """Each use of randomness has its own stream, so that a resumed run draws the same numbers."""

    WEIGHTS = 0
    WALKERS = 1
    BURN_IN = 2
    STEP = 3
    FINAL_EVALUATION = 4
    LATER_EVALUATION = 5
    TRIAL = 6


def ansatz_of(settings: Settings) -> Ansatz:
    return Ansatz(settings.ansatz, heads=settings.sharing != "all")


class Trainer:
    """Holds what is fixed in a run. States go in and come out."""

    def __init__(
        self, settings: Settings, systems: list[System], pretrained: Collection[str]
    ) -> None:
        self.settings, self.ansatz, self._pretrained = settings, ansatz_of(settings), pretrained
        self.devices = Devices.for_walkers(settings.batch_size)
        self.kernels = kernels(self.ansatz, self.devices, settings.sampler.proposal)
        # An update's devices. For a group of one they are the same.
        self.team = Devices.for_walkers(settings.batch_size, settings.scheduler.group)
        self._team_kernels = kernels(self.ansatz, self.team, settings.sampler.proposal)
        self._needs_rows = OPTIMIZERS[settings.optimizer.name].needs_rows
        self.systems = [self.devices.put(cast(system, np.float32)) for system in systems]
        self._one_of_each_shape = list(
            {str(jax.tree.map(np.shape, system)): k for k, system in enumerate(systems)}.values()
        )

    def rng(self, stream: Stream, *counters: int) -> np.random.Generator:
        return np.random.default_rng(
            np.random.SeedSequence(self.settings.seed, spawn_key=(stream, *counters))
        )

    def start(self, adopt: Callable[[Weights], Weights]) -> State:
        """The state before any sampling. `adopt` may swap fresh weights for pretrained ones."""
        optimizer = make_optimizer(self.ansatz, self.settings.optimizer)
        sites, shared = [], None
        for index, system in enumerate(self.systems):
            weights = adopt(self.ansatz.fresh_weights(system, self.rng(Stream.WEIGHTS, index)))
            rng = self.rng(Stream.WALKERS, index)
            electrons: Any = sampler.initial_electrons(system, self.settings.walkers, rng)
            shapes = jax.eval_shape(optimizer.init, weights)
            zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
            learned = Learned(weights, weights, jax.tree.map(_single_precision, zeros))
            shared = shared or learned.only(self.settings.shared_parts)
            specific = learned.only(weights.keys() - self.settings.shared_parts)
            sites.append(Site(specific, Walkers(electrons, sampler.START_STEP)))
        assert shared is not None
        return State(0, shared, tuple(sites))

    def placed(self, state: State) -> State:
        """The state on this run's devices."""
        put = self.devices.put
        sites = tuple(
            site._replace(specific=put(site.specific), walkers=self._placed_walkers(site))
            for site in state.sites
        )
        return State(state.step, put(state.shared), sites)

    def calls(self, state: State, geometry: int) -> dict[str, Call]:
        """Each compiled function, with arguments of the kind that it will get."""
        weights, system = self.devices.put(state.learned(geometry).weights), self.systems[geometry]
        walkers, rng = self._placed_walkers(state.sites[geometry]), self.rng(Stream.STEP)
        sample = sample_arguments(weights, system, walkers, self.settings.sampler.moves, rng)
        size = self.settings.batch_size
        batch = self.devices.put(np.asarray(walkers.electrons)[..., :size], ELECTRONS)
        energies = self.devices.put(np.zeros(size, np.float32), PER_WALKER)
        schedule = rates_and_blends(self.settings, state, geometry, self._pretrained)
        own = (state.learned(geometry), system, batch, energies, *schedule, np.float32(0))
        old, system, batch, energies, rates, blends, time = self.team.stack([own] * self.team.group)
        update: tuple[Any, ...] = (old, system, batch, energies, rates, blends)
        learning: dict[str, Call] = {}
        if self._needs_rows:
            respond = response_kernel(self.ansatz, self.team)
            learning["respond"] = respond, (old.weights, system, batch, time)
            rows = self.team.per_walker(respond.eval_shape(*learning["respond"][1])[1])
            update = (old, None, None, energies, rates, blends, rows)
        learning["update"] = self._update(state), update
        return learning | {
            "forces": (self.kernels.forces[self.settings.force_estimator], sample[:3]),
            "energy": (self.kernels.energy, sample[:3]),
            "sample": (self.kernels.sample, sample),
            "spin_squared": (self.kernels.spin_squared, sample[:3]),
        }

    def compile(self, state: State, names: Collection[str]) -> None:
        """Compiles these of `calls` side by side, once for each shape of geometry."""
        with ThreadPoolExecutor() as pool:
            jobs = [
                pool.submit(kernel.lower(*arguments).compile)
                for geometry in self._one_of_each_shape
                for name, (kernel, arguments) in self.calls(state, geometry).items()
                if name in names
            ]
        for job in jobs:
            job.result()

    def burn_in(self, state: State, geometry: int) -> State:
        weights, rng = state.learned(geometry).weights, self.rng(Stream.BURN_IN, geometry)
        walkers, moves = state.sites[geometry].walkers, self.settings.sampler.burn_in
        walkers = self.kernels.burn_in(weights, self.systems[geometry], walkers, moves, rng)
        return state.with_site(geometry, walkers=walkers)

    def step(self, state: State, clock: Callable[[], float]) -> tuple[State, list[Record]]:
        """One update, and a record for each geometry that took part."""
        settings, team = self.settings, self.team
        if state.step == settings.polish_after:
            state = _separated(state)
        group = next_geometries(settings, state)
        if state.step % settings.batches == 0:
            state = self._moved(state, group)
        old = team.stack([state.learned(k) for k in group])
        system = team.stack([self.systems[k] for k in group])
        electrons = team.stack([state.sites[k].walkers.electrons for k in group])
        if settings.batches > 1:
            index = team.stack([np.int32(state.step % settings.batches)] * len(group))
            electrons = batch_kernel(team, settings.batches)(electrons, index)
        if self._needs_rows:
            time = team.stack([implicit_time(settings, state, k) for k in group])
            respond = response_kernel(self.ansatz, team)
            energies, *rows = respond(old.weights, system, electrons, time)
            # Without these, molecules of different shapes share the update's compilation.
            system = electrons = None
        else:
            energies, rows = self._team_kernels.energy(old.weights, system, electrons), []
        if team.group > 1:
            # The update was compiled for arguments from the host.
            electrons, energies = jax.device_get((electrons, energies))
        schedule = team.stack(
            [rates_and_blends(settings, state, k, self._pretrained) for k in group]
        )
        outcome = self._update(state)(old, system, electrons, energies, *schedule, *rows)

        state, records = state._replace(step=state.step + 1), []
        others_at_fault = team.group > 1 and not np.isfinite(energies).all()
        for geometry, ((new, finite), values) in zip(
            group, team.unstack((outcome, energies)), strict=True
        ):
            site, values, rejected = state.sites[geometry], np.asarray(values, float), not finite
            with np.errstate(invalid="ignore"):
                mean, std = float(values.mean()), float(values.std())
            at_fault = rejected and not (others_at_fault and np.isfinite(mean))
            polishing = bool(state.shared.weights.keys() & site.specific.weights.keys())
            state = state.with_site(
                geometry,
                specific=new.only(site.specific.weights),
                visits=site.visits + 1,
                polishing_visits=site.polishing_visits + polishing,
                last_step=state.step,
                local_energy_std=site.local_energy_std if rejected else std,
                rejections_in_a_row=(site.rejections_in_a_row + 1) * at_fault,
            )
            if not polishing:
                state = state._replace(shared=new.only(state.shared.weights))
            records.append(
                Record(state.step, geometry, clock(), mean, std, site.acceptance, rejected)
            )
        return state, records

    def judged(self, state: State) -> State:
        """The state, with its choice between the averaged and the last weights."""

        def trial(weights: Weights, geometry: int, rounds: int) -> np.ndarray:
            weights, system = self.devices.put(weights), self.systems[geometry]
            walkers, moves = (
                self._placed_walkers(state.sites[geometry]),
                self.settings.sampler.moves,
            )
            rng, energies = self.rng(Stream.TRIAL, geometry, state.step), []
            for count in [3 * moves] + [moves] * (rounds - 1):
                electrons = self.kernels.advance(weights, system, walkers, count, rng)[0]
                walkers = walkers._replace(electrons=electrons)
                energies.append(self.kernels.energy(weights, system, electrons))
            return np.array(energies, float)

        return judged(state, trial) if self.settings.optimizer.averaging else state

    def evaluate(
        self,
        state: State,
        geometry: int,
        stream: Stream,
        samples: int,
        report: Callable[[int, float], None],
    ) -> dict[str, Any]:
        """Measures the best weights. The state is left as it is."""
        return estimate(
            self.kernels,
            self.devices.put(state.best(geometry)),
            self.systems[geometry],
            self._placed_walkers(state.sites[geometry]),
            self.settings.sampler,
            samples,
            self.rng(stream, geometry, state.step),
            observables=stream is Stream.LATER_EVALUATION,
            forces=self.settings.force_estimator if self.settings.forces else None,
            report=report,
        )

    def _moved(self, state: State, group: list[int]) -> State:
        moves, rng = self.settings.sampler.moves, self.rng(Stream.STEP, state.step)
        arguments = [
            sample_arguments(
                state.learned(k).weights, self.systems[k], state.sites[k].walkers, moves, rng
            )
            for k in group
        ]
        moved = self._team_kernels.sample(*self.team.stack(arguments))
        for geometry, (electrons, accepted) in zip(group, self.team.unstack(moved), strict=True):
            acceptance = float(np.mean(np.asarray(accepted)))
            before = state.sites[geometry].walkers.step_size
            step_size = sampler.adapted(before, acceptance, self.settings.sampler.proposal)
            walkers = Walkers(electrons, step_size)
            state = state.with_site(geometry, walkers=walkers, acceptance=acceptance)
        return state

    def _update(self, state: State) -> Any:
        pooled = state.common_parts if self.team.group > 1 else ()
        return update_kernel(self.ansatz, self.team, self.settings.optimizer, pooled)

    def _placed_walkers(self, site: Site) -> Walkers:
        return site.walkers._replace(electrons=self.devices.put(site.walkers.electrons, ELECTRONS))


def _separated(state: State) -> State:
    """Gives each geometry its own copy of the shared weights, at their average."""
    copy = state.shared._replace(weights=state.shared.average)
    sites = (site._replace(specific=copy.joined(site.specific)) for site in state.sites)
    return state._replace(sites=tuple(sites))


def _single_precision(x: np.ndarray) -> np.ndarray:
    return x.astype(np.float32) if x.dtype.kind == "f" else x
