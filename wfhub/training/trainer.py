"""The state of training, for one geometry or many, and the steps that carry it on."""

import enum
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from wfhub.ansatz.model import Weights
from wfhub.orbitals.system import System, cast
from wfhub.runtime.devices import Devices
from wfhub.training.optimizers.needs import Implicit, Positions
from wfhub.training.orthogonality import with_overlaps
from wfhub.training.readings import Reading, recorded
from wfhub.training.schedule import implicit_time, next_geometries, rates_and_blends
from wfhub.training.settings import Settings
from wfhub.training.state import Learned, Record, Site, State
from wfhub.training.step import Step
from wfhub.training.update import make_optimizer
from wfhub.training.user_code import NO_CODE, UserCode
from wfhub.vmc import sampler
from wfhub.vmc.paired import Difference, energy_differences, summed
from wfhub.vmc.walkers import Frozen, Walkers, kernels

_BLOCK_STEPS = 16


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
    PROJECTION = 10
    EXTRAPOLATION = 11
    TRANSITIONS = 12


class Inputs(NamedTuple):
    learned: Learned
    system: System
    walkers: Walkers
    implicit: Implicit
    rates: dict[str, Any]
    blends: dict[str, Any]


class Term(NamedTuple):
    """Two sets of weights of one geometry. The samples come from the first."""

    coefficient: float
    geometry: int
    own: Weights
    other: Weights


class Trainer:
    """Holds what is fixed in a run. States go in and come out."""

    def __init__(
        self,
        settings: Settings,
        systems: list[System],
        pretrained: Collection[str],
        devices: Callable[..., Devices] = Devices.for_walkers,
        code: UserCode = NO_CODE,
    ) -> None:
        self.settings, self.ansatz, self._pretrained = settings, code.ansatz(settings), pretrained
        self._heights = [0.0 if x.height is None else float(x.height) for x in systems]
        self._code, systems = code, [code.acting_on(system) for system in systems]
        self.devices = devices(settings.batch_size)
        self.kernels = kernels(self.ansatz, self.devices, settings.sampler.proposal)
        # An update's devices. For a group of one they are the same.
        self.team = devices(settings.batch_size, settings.scheduler.group)
        self._team_kernels = kernels(self.ansatz, self.team, settings.sampler.proposal)
        self.systems = [self.devices.put(cast(system, np.float32)) for system in systems]
        self.team_systems = self.systems
        if self.team.group > 1:
            self.team_systems = [self.team.put(cast(system, np.float32)) for system in systems]

    @property
    def block(self) -> int:
        """Steps between readings. A CPU loses nothing by waiting, and `std` needs each result."""
        is_each = self.team.target.is_cpu or self.settings.scheduler.name == "std"
        return 1 if is_each else _BLOCK_STEPS

    def rng(self, stream: Stream, *counters: int) -> np.random.Generator:
        return np.random.default_rng(
            np.random.SeedSequence(self.settings.seed, spawn_key=(stream, *counters))
        )

    def fresh(self, geometry: int) -> Weights:
        return self.ansatz.fresh_weights(self.systems[geometry], self.rng(Stream.WEIGHTS, geometry))

    def start(self, adopt: Callable[[Weights], Weights]) -> State:
        """The state before any sampling. `adopt` may swap fresh weights for pretrained ones."""
        optimizer = make_optimizer(self.ansatz, self.settings.optimizer, code=self._code)
        parts, common = self.settings.parts, self.settings.shared_parts

        def learned(geometry: int) -> Learned:
            weights = adopt(self.fresh(geometry))
            memory = jax.tree.map(_single_precision, optimizer.start(weights))
            return Learned(weights, weights, memory)

        sites, first, own = [], learned(0), [part for part in parts if part not in common]
        for index, system in enumerate(self.systems):
            rng = self.rng(Stream.WALKERS, index)
            electrons: Any = sampler.initial_electrons(system, self.settings.walkers, rng)
            specific = (learned(index) if index and own else first).only(own)
            sites.append(Site(specific, Walkers(electrons, sampler.START_STEP)))
        return State(0, first.only(common), tuple(sites))

    def placed(self, state: State) -> State:
        """The state on this run's devices."""
        put = self.team.put
        sites = tuple(
            site._replace(
                specific=put(site.specific),
                walkers=site.walkers.placed(self.team),
                level=put(np.float32(site.level)),
            )
            for site in state.sites
        )
        return state._replace(shared=put(state.shared), sites=sites)

    def frozen(self, state: State, geometry: int, weights: Weights | None = None) -> Frozen:
        """By default with the weights that the geometry's results belong to."""
        own = self.devices.put(weights or state.best(geometry))
        walkers = state.sites[geometry].walkers.placed(self.devices)
        return Frozen(self.kernels, own, self.systems[geometry], walkers, self.settings.sampler)

    def _current(self, state: State, geometry: int) -> Frozen:
        return self.frozen(state, geometry, state.learned(geometry).weights)

    def _lower(self, state: State, geometry: int) -> list[tuple[Frozen, float]]:
        """A geometry's states are neighbours, lowest first. Each comes with its gap to this one."""
        roots = range(geometry - geometry % self.settings.orbitals.states, geometry)
        return [
            (self._current(state, k), self._heights[geometry] - self._heights[k]) for k in roots
        ]

    def burn_in(self, state: State, geometry: int) -> State:
        current = self._current(state, geometry)
        how, rng = current.settings, self.rng(Stream.BURN_IN, geometry)
        walkers = self.kernels.burn_in(*current[1:4], how.burn_in, rng, how.guide)
        return state.with_site(geometry, walkers=walkers.placed(self.team))

    def parts(self, state: State) -> Step:
        pooled = state.common_parts if self.team.group > 1 else ()
        own = self.settings.optimizer
        if self._pretrained and own.pretrained_norm_limit:
            own = own.model_copy(update={"norm_limit": own.pretrained_norm_limit})
        patterns = tuple(x for x in self.settings.freeze if x not in self.settings.parts)
        optimizer = make_optimizer(self.ansatz, own, pooled, patterns, self._code)
        return Step(self._team_kernels, optimizer, self.settings.sampler)

    def inputs(self, state: State, group: list[int]) -> Inputs:
        """Those of one update of these geometries."""

        def of(k: int) -> Inputs:
            implicit = Implicit(implicit_time(self.settings, state, k), state.sites[k].level)
            schedule = rates_and_blends(self.settings, state, k, self._pretrained)
            own = state.learned(k), self.team_systems[k], state.sites[k].walkers
            return Inputs(*own, implicit, *schedule)

        return Inputs(*self.team.stack([of(k) for k in group]))

    def step(
        self, state: State, clock: Callable[[], float], count: int = 1
    ) -> tuple[State, list[Record]]:
        """`count` updates, and a record for each geometry that took part in each."""
        began = clock()
        state, block = self.launched(state, count)
        block = jax.device_get(block)  # the one transfer to the host that a block needs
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
        group, parts = next_geometries(settings, state), self.parts(state)
        old, system, walkers, implicit, *schedule = self.inputs(state, group)
        acceptances, turn = None, state.step % settings.batches
        if turn == 0:
            rng = self.rng(Stream.STEP, state.step)
            walkers, importance, acceptances = parts.sample(old.weights, system, walkers, rng)
        electrons = walkers.electrons
        if settings.batches > 1:
            electrons, importance = parts.batch(electrons, turn, settings.batches)
        measured = parts.measure(old.weights, Positions(system, electrons), implicit)
        if lower := self._lower(state, group[0]):
            own = self._current(state, group[0])._replace(walkers=walkers)
            measured = measured._replace(losses=with_overlaps(measured.losses, own, lower))
        outcome, energies = parts.update(old, measured, importance, *schedule), measured.energies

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

    def rises(self, state: State, stream: Stream, terms: list[Term]) -> Iterator[Difference]:
        """Σ coefficient · (the other energy less the own), after each further round of samples."""
        series = [
            energy_differences(
                self.frozen(state, k, own),
                [self.frozen(state, k, other)],
                self.rng(stream, k, state.step),
            )
            for _, k, own, other in terms
        ]
        for each in zip(*series, strict=True):
            yield summed([term.coefficient for term in terms], [x for [x] in each])


def _separated(state: State) -> State:
    """Gives each geometry its own copy of the shared weights, at their average."""
    copy = state.shared._replace(weights=state.shared.average)
    sites = (site._replace(specific=copy.joined(site.specific)) for site in state.sites)
    return state._replace(sites=tuple(sites))


def _single_precision(x: np.ndarray) -> np.ndarray:
    return x.astype(np.float32) if x.dtype.kind == "f" else x
