"""A wavefunction, as users hold it."""

import itertools
import math
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from pydantic import Field

from wfhub.ansatz.model import Amplitude, Ansatz, Electrons, Weights
from wfhub.ansatz.paths import check_shapes
from wfhub.errors import InputError
from wfhub.hub.saving import save_unmeasured
from wfhub.orbitals.system import cast
from wfhub.runtime.compilation import persistent_cache
from wfhub.runtime.devices import ELECTRONS, PER_WALKER, Devices
from wfhub.schema import Schema
from wfhub.vmc import sampler
from wfhub.vmc.energy import local_energy
from wfhub.vmc.evaluation import estimate
from wfhub.vmc.paired import Difference, energy_differences
from wfhub.vmc.statistics import Goal
from wfhub.vmc.walkers import Frozen, Kernels, Walkers, kernels
from wfhub.wavefunction.origin import Origin

_amplitude = jax.jit(Ansatz.amplitude, static_argnums=0)
_local_energy = jax.jit(local_energy, static_argnums=0)
_embeddings = jax.jit(lambda ansatz, *given: ansatz.expansion(*given).embeddings, static_argnums=0)
_FEWEST_ROUNDS = 8


class _Sampling(Schema):
    n: int = Field(default=1, ge=1, le=10**7)
    seed: int = Field(ge=0, lt=2**63)
    precision: float = Field(default=1, ge=1e-6, le=1)


class Wavefunction:
    """Positions are in bohr and in the input's axes, with the spin-up electrons first.

    It computes in float32, or in float64 if JAX allows it and the positions are float64.
    Get one from `Base.attach` or from a `Run`. It never changes.
    """

    def __init__(self, origin: Origin, weights: Weights, first: Weights | None = None) -> None:
        self.molecule = origin.molecule
        self._origin, self._weights, self._first = origin, weights, first or weights
        self._ansatz = origin.code.ansatz(origin.settings)
        self._system = origin.code.acting_on(origin.baseline.system)

    @property
    def weights(self) -> Weights:
        """A copy, as nested dicts of arrays by part and layer."""
        return dict(jax.tree.map(np.array, self._weights))

    def with_weights(self, weights: Weights) -> "Wavefunction":
        check_shapes(weights, self._weights, "weights")
        own = jax.tree.map(lambda _, x: np.array(x, np.float32), self._weights, weights)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(own)):
            raise InputError("weights: some are not finite.")
        return Wavefunction(self._origin, own, self._first)

    def __call__(self, electrons: Float[ArrayLike, "n_el 3"]) -> Amplitude:
        """The sign and log|ψ| of one configuration. ψ is not normalised."""
        sign, log_abs = self._pure(_amplitude, *self._arguments(None, electrons, batched=False))
        return Amplitude(sign[0], log_abs[0])

    def log_abs(
        self, weights: Weights, electrons: Float[ArrayLike, "*n n_el 3"]
    ) -> Float[Array, "*n"]:
        """log|ψ| as a pure function. It also takes a batch, which on a CPU beats `jax.vmap`."""
        batched = np.ndim(electrons) == 3
        values = self._pure(_amplitude, *self._arguments(weights, electrons, batched)).log_abs
        return values if batched else values[0]

    def local_energy(
        self, batch: Float[ArrayLike, "n n_el 3"], weights: Weights | None = None
    ) -> Float[Array, " n"]:
        """Hψ / ψ in hartree, for each configuration. It is fastest outside `jax.jit`."""
        weights, electrons = given = self._arguments(weights, batch, batched=True)
        # Only an outermost function can be given compiler options.
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(given)) or _is_tracing():
            return self._pure(_local_energy, *given)
        own = self._kernels(electrons.shape[-1])
        system = self._origin.system_on(own.devices, electrons.dtype)
        found = own.energy(
            own.devices.replicated(weights), system, own.devices.put(electrons, ELECTRONS)
        )
        return jnp.asarray(np.asarray(found.energy))

    def gradient(
        self, batch: Float[ArrayLike, "n n_el 3"], factors: Float[ArrayLike, " n"]
    ) -> Weights:
        """Of the mean of factors · log|ψ|, by the weights. It beats `jax.grad` on a CPU's cores."""
        weights, electrons = self._arguments(None, batch, batched=True)
        if np.shape(factors) != electrons.shape[-1:]:
            raise InputError(f"There must be {electrons.shape[-1]} factors, one for each sample.")
        own = self._kernels(electrons.shape[-1])
        devices, system = own.devices, self._origin.system_on(own.devices, electrons.dtype)
        given = (
            devices.put(electrons, ELECTRONS),
            devices.put(np.asarray(factors, electrons.dtype), PER_WALKER),
        )
        return dict(
            jax.tree.map(np.asarray, own.gradient(devices.replicated(weights), system, *given))
        )

    def embed(self, electrons: Float[ArrayLike, "n_el 3"]) -> Float[Array, "n_el width"]:
        """What the heads see of each electron."""
        return self._pure(_embeddings, *self._arguments(None, electrons, batched=False))[..., 0].T

    def sample(
        self, n: int, seed: int = 0, start: Float[ArrayLike, "n n_el 3"] | None = None
    ) -> Float[np.ndarray, "n n_el 3"]:
        """From ψ², by n independent chains: equilibrated, or a few moves on from `start`."""
        asked = _Sampling.parse({"n": n, "seed": seed}, "sample")
        rng, how = np.random.default_rng(asked.seed), self._origin.settings.sampler
        own = self._frozen(asked.n, rng, start)
        if start is None:
            walkers = own.burnt_in(rng)
        else:
            walkers = own.walkers._replace(
                step_size=own.kernels.devices.put(np.float32(self._step_size(asked.n)))
            )
            walkers = own.kernels.advance(*own[1:3], walkers, how.moves, rng).walkers
        return np.asarray(walkers.electrons).T + self.molecule.coords.mean(0)

    def energy(self, precision: float = 5e-4, seed: int = 0) -> Difference:
        """Its `value` and standard `error`, from fresh samples until that is within `precision`."""
        asked = _Sampling.parse({"precision": precision, "seed": seed}, "energy")
        rng = np.random.default_rng(asked.seed)
        with persistent_cache():
            own = self._frozen(self._origin.settings.walkers, rng)
            found = estimate(own, Goal(math.inf, asked.precision), rng)
        return Difference(found.energy, found.energy_error)

    def energy_difference(
        self, other: "Wavefunction", precision: float = 1e-4, seed: int = 0
    ) -> Difference:
        """The energy of `other` less this one's, by the paired estimator."""
        asked = _Sampling.parse({"precision": precision, "seed": seed}, "energy_difference")
        if not isinstance(other, Wavefunction) or self._hamiltonian() != other._hamiltonian():
            raise InputError(
                "Both must be wavefunctions of one molecule, geometry, spin and potential."
            )
        rng, count = np.random.default_rng(asked.seed), self._origin.settings.walkers
        with persistent_cache():
            own, theirs = (psi._frozen(count, rng) for psi in (self, other))
            own = own._replace(walkers=own.burnt_in(rng))
            rounds = (_FEWEST_ROUNDS << k for k in itertools.count())
            series = (x for [x] in energy_differences(own, [theirs], rng, rounds))
            return next(x for x in series if not x.error > asked.precision)

    def save_base(
        self, folder: str | PathLike[str], *, description: str = "", license: str | None = None
    ) -> Path:
        """Its shared weights, as a base that is named after the new or empty `folder`.

        The card says what it descends from, and claims no energy.
        """
        origin, parts = self._origin, self._origin.settings.ansatz.parts(heads=False)
        shared = {part: self._weights[part] for part in parts}
        facts = {"description": description, "license": license or origin.license}
        parent = (origin.ancestor or origin.parent).model_copy(
            update={"elements": origin.parent.elements}
        )
        return save_unmeasured(
            Path(folder).expanduser(), shared, origin.settings, parent, origin.advice, **facts
        )

    def _hamiltonian(self) -> tuple[Any, ...]:
        own, potential = self.molecule, self._origin.code.given.get("potential")
        return (
            own.symbols,
            own.charges.tolist(),
            own.coords.round(8).tolist(),
            own.n_up,
            own.n_down,
            potential,
        )

    def _pure(self, function: Any, weights: Weights, electrons: Electrons) -> Any:
        return function(self._ansatz, weights, cast(self._system, electrons.dtype), electrons)

    def _kernels(self, walkers: int) -> Kernels:
        return kernels(
            self._ansatz, Devices.for_walkers(walkers), self._origin.settings.sampler.proposal
        )

    def _frozen(self, n: int, rng: np.random.Generator, start: Any = None) -> Frozen:
        own = self._kernels(n)
        if start is None:
            electrons: Any = sampler.initial_electrons(cast(self._system, np.float32), n, rng)
        else:
            electrons = np.float32(self._arguments(None, start, batched=True)[1])
            if electrons.shape[-1] != n or not np.isfinite(electrons).all():
                raise InputError(f"start must hold {n} finite configurations.")
        walkers = Walkers(electrons, sampler.START_STEP).placed(own.devices)
        return Frozen(
            own,
            own.devices.replicated(self._weights),
            self._origin.system_on(own.devices, np.dtype("f4")),
            walkers,
            self._origin.settings.sampler,
        )

    def _step_size(self, n: int) -> float:
        """Tuned on the first weights, so that samples do not depend on earlier calls."""
        if n not in self._origin.step_sizes:
            rng = np.random.default_rng(0)
            own = Wavefunction(self._origin, self._first)._frozen(n, rng)
            tuned = own.burnt_in(rng)
            self._origin.step_sizes[n] = float(tuned.step_size)
        return self._origin.step_sizes[n]

    def _arguments(
        self, weights: Weights | None, given: Any, batched: bool
    ) -> tuple[Weights, Electrons]:
        if weights is not None:
            check_shapes(weights, self._weights, "weights")
        positions = _as_array(given)
        shape = (self.molecule.n_electrons, 3)
        if positions.shape[batched:] != shape or not positions.size:
            expected = f"(n, {shape[0]}, 3)" if batched else str(shape)
            raise InputError(f"Positions must have shape {expected}, not {positions.shape}.")
        dtype = jax.dtypes.canonicalize_dtype("f8" if positions.dtype == np.float64 else "f4")
        # NumPy input is centred before it is rounded, so a distant molecule loses no digits.
        centred = (positions - self.molecule.coords.mean(0)).astype(dtype)
        own = jax.tree.map(lambda x: _as_array(x, dtype), weights or self._weights)
        return own, centred.reshape(-1, *shape).T


def contents(psi: Wavefunction) -> tuple[Origin, Weights]:
    """For use inside wfhub."""
    return psi._origin, psi._weights


def _as_array(x: Any, dtype: Any = None) -> Any:
    x = x if isinstance(x, jax.Array) else np.asarray(x)
    return x if dtype is None or x.dtype == dtype else x.astype(dtype)


def _is_tracing() -> bool:
    """Under `jax.jit`, even a constant's sum is staged."""
    return isinstance(jnp.zeros(()) + 1, jax.core.Tracer)
