"""The steps of a run, for one geometry or many: start, compile, burn in, update, evaluate."""

import enum
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np

from wfhub.ansatz.model import Ansatz, Electrons, Weights
from wfhub.orbitals.system import System, cast
from wfhub.runtime.devices import ELECTRONS, PER_WALKER, Devices
from wfhub.runtime.mappings import first_of
from wfhub.runtime.process import core_count
from wfhub.training.optimizers.responses import response_kernel
from wfhub.training.readings import Reading, fetched, recorded
from wfhub.training.schedule import implicit_time, next_geometries, rates_and_blends
from wfhub.training.settings import Settings
from wfhub.training.state import Learned, Record, Site, State
from wfhub.training.update import OPTIMIZERS, batch_kernel, make_optimizer, update_kernel
from wfhub.vmc import sampler
from wfhub.vmc.evaluation import estimate
from wfhub.vmc.paired import Difference, energy_differences
from wfhub.vmc.statistics import Goal
from wfhub.vmc.walkers import Walkers, kernels, move_arguments

_BLOCK_STEPS = 16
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
    POSITIONS = 7
    GAIN = 8
    YARDSTICK = 9


def ansatz_of(settings: Settings) -> Ansatz:
    return Ansatz(settings.ansatz, heads=settings.sharing != "all")


class Trainer:
    """Holds what is fixed in a run. States go in and come out."""

    def __init__(
        self,
        settings: Settings,
        systems: list[System],
        pretrained: Collection[str],
        devices: Callable[..., Devices] = Devices.for_walkers,
    ) -> None:
        self.settings, self.ansatz, self._pretrained = settings, ansatz_of(settings), pretrained
        self.devices = devices(settings.batch_size)
        self.kernels = kernels(self.ansatz, self.devices, settings.sampler.proposal)
        # An update's devices. For a group of one they are the same.
        self.team = devices(settings.batch_size, settings.scheduler.group)
        self._team_kernels = kernels(self.ansatz, self.team, settings.sampler.proposal)
        self._needs_rows = OPTIMIZERS[settings.optimizer.name].needs_rows
        self.systems = [self.devices.put(cast(system, np.float32)) for system in systems]
        self._team_systems = self.systems
        if self.team.group > 1:
            self._team_systems = [self.team.put(cast(system, np.float32)) for system in systems]
        self._one_of_each_shape = list(
            {str(jax.tree.map(np.shape, system)): k for k, system in enumerate(systems)}.values()
        )

    @property
    def block(self) -> int:
        """Steps between readings. A CPU loses nothing by waiting, and `std` needs each result."""
        is_each = self.team.target.is_cpu or self.settings.scheduler.name == "std"
        return 1 if is_each else _BLOCK_STEPS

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
        put = self.team.put
        sites = tuple(
            site._replace(
                specific=put(site.specific),
                walkers=_placed(site.walkers, self.team),
                level=put(np.float32(site.level)),
            )
            for site in state.sites
        )
        return state._replace(shared=put(state.shared), sites=sites)

    def calls(self, state: State, geometry: int) -> dict[str, Call]:
        """Each compiled function, with arguments of the kind that it will get."""
        weights, system = self.devices.put(state.learned(geometry).weights), self.systems[geometry]
        walkers, rng = _placed(state.sites[geometry].walkers, self.devices), self.rng(Stream.STEP)
        how = self.settings.sampler
        sample = (weights, system, walkers, *move_arguments(how.moves, how.guide, rng))
        measure = (weights, system, walkers.electrons)
        size = self.settings.batch_size
        batch = self.team.put(np.zeros((3, system.n_electrons, size), np.float32), ELECTRONS)
        energies = self.team.put(np.zeros(size, np.float32), PER_WALKER)
        schedule = rates_and_blends(self.settings, state, geometry, self._pretrained)
        learned, system = state.learned(geometry), self._team_systems[geometry]
        own = (
            learned,
            system,
            batch,
            energies,
            *schedule,
            np.float32(0),
            state.sites[geometry].level,
        )
        old, system, batch, energies, rates, blends, *scalars = self.team.stack(
            [own] * self.team.group
        )
        update: tuple[Any, ...] = (old, system, batch, energies, energies, rates, blends)
        learning: dict[str, Call] = {}
        if system.spin_penalty is not None:
            held = (old.weights, system, batch, energies)
            learning["penalised"] = self._team_kernels.penalised, held
        if self._needs_rows:
            respond = response_kernel(self.ansatz, self.team)
            learning["respond"] = respond, (old.weights, system, batch, *scalars)
            rows = self.team.per_walker(respond.eval_shape(*learning["respond"][1])[1])
            update = (old, None, None, energies, energies, rates, blends, rows)
        learning["update"] = self._update(state), update
        return learning | {
            "forces": (self.kernels.forces[self.settings.force_estimator], measure),
            "energy": (self.kernels.energy, measure),
            "sample": (self.kernels.sample, sample),
            "spin_squared": (self.kernels.spin_squared, measure),
        }

    def compile(
        self, state: State, names: Collection[str], report: Callable[[float], None] = lambda _: None
    ) -> None:
        """Compiles these of `calls` side by side, once for each shape of geometry.

        `report` hears the share of them that is done.
        """
        first, *others = self._one_of_each_shape
        share = 1 / (1 + len(others))
        with first_of(1 + len(others)):
            self._compile(state, names, [first], lambda done: report(share * done))
        self._compile(state, names, others, lambda done: report(share + (1 - share) * done))

    def _compile(
        self,
        state: State,
        names: Collection[str],
        geometries: list[int],
        report: Callable[[float], None],
    ) -> None:
        # More at once would be no faster, and each takes up to two gigabytes.
        with ThreadPoolExecutor(core_count()) as pool:
            jobs = [
                pool.submit(kernel.lower(*arguments).compile)
                for geometry in geometries
                for name, (kernel, arguments) in self.calls(state, geometry).items()
                if name in names
            ]
            for done, job in enumerate(as_completed(jobs), 1):
                job.result()
                report(done / len(jobs))

    def burn_in(self, state: State, geometry: int) -> State:
        weights = self.devices.put(state.learned(geometry).weights)
        walkers = _placed(state.sites[geometry].walkers, self.devices)
        moves, rng = self.settings.sampler, self.rng(Stream.BURN_IN, geometry)
        system = self.systems[geometry]
        walkers = self.kernels.burn_in(weights, system, walkers, moves.burn_in, rng, moves.guide)
        return state.with_site(geometry, walkers=_placed(walkers, self.team))

    def step(
        self, state: State, clock: Callable[[], float], count: int = 1
    ) -> tuple[State, list[Record]]:
        """`count` updates, and a record for each geometry that took part in each."""
        began = clock()
        state, block = self.launched(state, count)
        block = fetched(block)
        return recorded(state, block, began, clock())

    def launched(self, state: State, count: int) -> tuple[State, list[list[Reading]]]:
        """Hands the devices `count` updates, and waits for none of them."""
        block = []
        for _ in range(count):
            state, readings = self._launched_one(state)
            block.append(readings)
        return state, block

    def _launched_one(self, state: State) -> tuple[State, list[Reading]]:
        settings, team = self.settings, self.team
        if state.step == settings.polish_after:
            state = _separated(state)
        group = next_geometries(settings, state)
        old = team.stack([state.learned(k) for k in group])
        system = team.stack([self._team_systems[k] for k in group])
        walkers = team.stack([state.sites[k].walkers for k in group])
        acceptances = None
        if state.step % settings.batches == 0:
            rng, how = self.rng(Stream.STEP, state.step), settings.sampler
            arguments = team.stack([move_arguments(how.moves, how.guide, rng) for _ in group])
            walkers, importance, acceptances = self._team_kernels.sample(
                old.weights, system, walkers, *arguments
            )
        electrons = walkers.electrons
        if settings.batches > 1:
            alike = team.put(np.ones(settings.batch_size, np.float32), PER_WALKER)
            importance = team.stack([alike] * len(group))
            index = team.stack([np.int32(state.step % settings.batches)] * len(group))
            electrons = batch_kernel(team, settings.batches)(electrons, index)
        if self._needs_rows:
            scalars = team.stack(
                [(implicit_time(settings, state, k), state.sites[k].level) for k in group]
            )
            respond = response_kernel(self.ansatz, team)
            energies, *rows = respond(old.weights, system, electrons, *scalars)
        else:
            energies, rows = self._team_kernels.energy(old.weights, system, electrons).energy, []
        losses = energies
        if system.spin_penalty is not None:
            losses = self._team_kernels.penalised(old.weights, system, electrons, energies)
        if self._needs_rows:
            # Without these, molecules of different shapes share the update's compilation.
            system = electrons = None
        schedule = team.stack(
            [rates_and_blends(settings, state, k, self._pretrained) for k in group]
        )
        outcome = self._update(state)(old, system, electrons, losses, importance, *schedule, *rows)

        state, readings = state._replace(step=state.step + 1), []
        for geometry, ((new, finite, level), moved, values, counts, acceptance) in zip(
            group, team.unstack((outcome, walkers, energies, importance, acceptances)), strict=True
        ):
            site = state.sites[geometry]
            polishing = bool(state.shared.weights.keys() & site.specific.weights.keys())
            state = state.with_site(
                geometry,
                specific=new.only(site.specific.weights),
                walkers=moved,
                level=level,
                visits=site.visits + 1,
                polishing_visits=site.polishing_visits + polishing,
                last_step=state.step,
            )
            if not polishing:
                state = state._replace(shared=new.only(state.shared.weights))
            readings.append(Reading(state.step, geometry, values, counts, finite, acceptance))
        return state, readings

    def differences(
        self,
        state: State,
        geometry: int,
        stream: Stream,
        weights: Weights,
        others: list[Weights],
        systems: list[System] | None = None,
    ) -> Iterator[list[Difference]]:
        """The energy of each of the `others` less that of `weights`, ever more precisely.

        Others that come from another run need its `systems`.
        """
        system = self.systems[geometry]
        theirs = [cast(x, np.float32) for x in systems] if systems else [system] * len(others)
        return energy_differences(
            self.kernels,
            self.devices.put(weights),
            self.devices.put(list(zip(others, theirs, strict=True))),
            system,
            _placed(state.sites[geometry].walkers, self.devices),
            self.settings.sampler.moves,
            self.rng(stream, geometry, state.step),
        )

    def evaluate(
        self,
        state: State,
        geometry: int,
        stream: Stream,
        goal: Goal,
        report: Callable[[float, float], None],
    ) -> dict[str, Any]:
        """Measures the best weights. The state is left as it is."""
        return estimate(
            self.kernels,
            self.devices.put(state.best(geometry)),
            self.systems[geometry],
            _placed(state.sites[geometry].walkers, self.devices),
            self.settings.sampler,
            goal,
            self.rng(stream, geometry, state.step),
            observables=stream is Stream.LATER_EVALUATION,
            forces=self.settings.force_estimator if self.settings.forces else None,
            report=report,
        )

    def positions(self, state: State, geometry: int) -> Iterator[Electrons]:
        """Endless batches of samples from the best weights."""
        weights, system = self.devices.put(state.best(geometry)), self.systems[geometry]
        walkers, moves = _placed(state.sites[geometry].walkers, self.devices), self.settings.sampler
        rng = self.rng(Stream.POSITIONS, geometry)
        walkers = self.kernels.burn_in(weights, system, walkers, moves.burn_in, rng)
        while True:
            walkers = self.kernels.advance(weights, system, walkers, moves.eval_moves, rng).walkers
            yield walkers.electrons

    def _update(self, state: State) -> Any:
        pooled = state.common_parts if self.team.group > 1 else ()
        optimizer = self.settings.optimizer
        if self._pretrained and optimizer.pretrained_norm_limit:
            optimizer = optimizer.model_copy(update={"norm_limit": optimizer.pretrained_norm_limit})
        return update_kernel(self.ansatz, self.team, optimizer, pooled)


def _placed(walkers: Walkers, devices: Devices) -> Walkers:
    electrons, *scalars = walkers
    singles = [np.float32(x) if isinstance(x, float) else x for x in scalars]
    return Walkers(devices.put(electrons, ELECTRONS), *devices.put(singles))


def _separated(state: State) -> State:
    """Gives each geometry its own copy of the shared weights, at their average."""
    copy = state.shared._replace(weights=state.shared.average)
    sites = (site._replace(specific=copy.joined(site.specific)) for site in state.sites)
    return state._replace(sites=tuple(sites))


def _single_precision(x: np.ndarray) -> np.ndarray:
    return x.astype(np.float32) if x.dtype.kind == "f" else x
