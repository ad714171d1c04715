"""The steps of a run, for one geometry or many: start, compile, burn in, update, evaluate."""

import enum
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from wfhub.ansatz.model import Ansatz, Weights
from wfhub.orbitals.system import System, cast
from wfhub.training.settings import Settings
from wfhub.training.state import Learned, Record, Site, State
from wfhub.training.update import make_optimizer, update_kernel
from wfhub.vmc import sampler
from wfhub.vmc.devices import ELECTRONS, PER_WALKER, Devices
from wfhub.vmc.evaluation import estimate
from wfhub.vmc.walkers import Walkers, kernels, sample_arguments

HEADS = "heads"


class Stream(enum.IntEnum):
    """Each use of randomness has its own stream, so that a resumed run draws the same numbers."""

    WEIGHTS = 0
    WALKERS = 1
    BURN_IN = 2
    STEP = 3
    FINAL_EVALUATION = 4
    LATER_EVALUATION = 5


def ansatz_of(settings: Settings) -> Ansatz:
    return Ansatz(settings.ansatz, heads=settings.sharing != "all")


class Trainer:
    """Holds what is fixed in a run. States go in and come out."""

    def __init__(
        self, settings: Settings, systems: list[System], pretrained: Collection[str]
    ) -> None:
        self.settings, self.ansatz, self._pretrained = settings, ansatz_of(settings), pretrained
        self.devices = Devices.for_walkers(settings.walkers)
        self.systems = [self.devices.put(cast(system, np.float32)) for system in systems]
        self.kernels = kernels(self.ansatz, self.devices)
        self.update = update_kernel(self.ansatz, self.devices, settings.optimizer)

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
            zeros = jax.tree.map(lambda x: np.zeros(x.shape, np.float32), shapes)
            learned = Learned(weights, weights, zeros)
            shared = shared or learned.only(weights.keys() - {HEADS})
            specific = learned.only(weights.keys() & {HEADS})
            sites.append(Site(specific, Walkers(electrons, sampler.START_STEP), 0))
        assert shared is not None
        return State(0, shared, tuple(sites))

    def placed(self, state: State) -> State:
        """The state on this run's devices."""
        put = self.devices.put
        sites = tuple(
            Site(put(specific), Walkers(put(electrons, ELECTRONS), step_size), visits)
            for specific, (electrons, step_size), visits in state.sites
        )
        return State(state.step, put(state.shared), sites)

    def calls(self, state: State, geometry: int) -> dict[str, tuple[Any, tuple[Any, ...]]]:
        """Each compiled function, with arguments of the kind that it will get."""
        learned, walkers = state.learned(geometry), state.sites[geometry].walkers
        system, rng = self.systems[geometry], self.rng(Stream.STEP)
        sample = sample_arguments(
            learned.weights, system, walkers, self.settings.sampler.moves, rng
        )
        energies = self.devices.put(np.zeros(self.settings.walkers, np.float32), PER_WALKER)
        update = (learned, system, walkers.electrons, energies, *self._schedule(state, geometry))
        return {
            "update": (self.update, update),
            "energy": (self.kernels.energy, sample[:3]),
            "sample": (self.kernels.sample, sample),
            "spin_squared": (self.kernels.spin_squared, sample[:3]),
        }

    def compile(self, state: State, names: Collection[str]) -> None:
        """Compiles these of `calls` side by side, once for each shape of geometry."""
        shapes = {str(jax.tree.map(np.shape, system)): k for k, system in enumerate(self.systems)}
        with ThreadPoolExecutor() as pool:
            jobs = [
                pool.submit(kernel.lower(*arguments).compile)
                for geometry in shapes.values()
                for name, (kernel, arguments) in self.calls(state, geometry).items()
                if name in names
            ]
        for job in jobs:
            job.result()

    def burn_in(self, state: State, geometry: int) -> State:
        site, moves = state.sites[geometry], self.settings.sampler.burn_in
        weights, rng = state.learned(geometry).weights, self.rng(Stream.BURN_IN, geometry)
        walkers = self.kernels.burn_in(weights, self.systems[geometry], site.walkers, moves, rng)
        return state._replace(sites=_with(state.sites, geometry, site._replace(walkers=walkers)))

    def step(self, state: State, clock: Callable[[], float]) -> tuple[State, Record]:
        geometry = state.step % len(state.sites)
        site, system, old = state.sites[geometry], self.systems[geometry], state.learned(geometry)
        moves, rng = self.settings.sampler.moves, self.rng(Stream.STEP, state.step)
        electrons, acceptance = self.kernels.advance(old.weights, system, site.walkers, moves, rng)
        energies = self.kernels.energy(old.weights, system, electrons)
        new, finite = self.update(
            old, system, electrons, energies, *self._schedule(state, geometry)
        )

        walkers = Walkers(electrons, sampler.adapted(site.walkers.step_size, acceptance))
        site = Site(new.only(site.specific.weights), walkers, site.visits + 1)
        state = State(
            state.step + 1, new.only(state.shared.weights), _with(state.sites, geometry, site)
        )
        values, rejected = np.asarray(energies, float), not finite
        with np.errstate(invalid="ignore"):
            mean, std = float(values.mean()), float(values.std())
        return state, Record(state.step, geometry, clock(), mean, std, acceptance, rejected)

    def evaluate(
        self, state: State, geometry: int, stream: Stream, report: Callable[[int, float], None]
    ) -> dict[str, Any]:
        """Measures the averaged weights. The state is left as it is."""
        return estimate(
            self.kernels,
            state.learned(geometry).average,
            self.systems[geometry],
            state.sites[geometry].walkers,
            self.settings.sampler,
            self.settings.eval_samples,
            self.rng(stream, geometry, state.step),
            observables=stream is Stream.LATER_EVALUATION,
            report=report,
        )

    def _schedule(self, state: State, geometry: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """Each part's rate and blend. Neither depends on the budget, so a run can be extended."""
        settings, site = self.settings.optimizer, state.sites[geometry]
        updates = dict.fromkeys(state.shared.weights, state.step)
        updates |= dict.fromkeys(site.specific.weights, site.visits)
        rates, blends = {}, {}
        for part, count in updates.items():
            rate = settings.pretrained_rate if part in self._pretrained else settings.rate
            rates[part] = np.float32(rate / (1 + count / settings.decay_steps))
            blends[part] = np.float32(1 / (1 + settings.averaging * count))
        return rates, blends


def _with(sites: tuple[Site, ...], index: int, site: Site) -> tuple[Site, ...]:
    return (*sites[:index], site, *sites[index + 1 :])
