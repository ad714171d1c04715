"""A trained wavefunction, as users call it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from wfhub.ansatz.model import Amplitude, Ansatz, Electrons, Weights
from wfhub.errors import InputError
from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.system import System, cast
from wfhub.runtime.compilation import compiler_options
from wfhub.vmc.energy import local_energy

_amplitude = jax.jit(Ansatz.amplitude, static_argnums=0)


class Wavefunction:
    """Positions are in bohr and in the input's axes, with the spin-up electrons first.

    It computes in float32, or in float64 if JAX allows it and the positions are float64.
    """

    def __init__(
        self, molecule: Molecule, ansatz: Ansatz, weights: Weights, system: System
    ) -> None:
        self.molecule = molecule
        self._ansatz, self._weights, self._system = ansatz, weights, system

    def __call__(self, electrons: Float[ArrayLike, "n_el 3"]) -> Amplitude:
        """The sign and log|ψ| of one configuration. ψ is not normalised."""
        sign, log_abs = _amplitude(*self._arguments(electrons, batched=False))
        return Amplitude(sign[0], log_abs[0])

    def local_energy(self, batch: Float[ArrayLike, "n n_el 3"]) -> Float[Array, " n"]:
        """Hψ / ψ in hartree, for each configuration."""
        arguments = self._arguments(batch, batched=True)
        # Only an outermost function can be given compiler options.
        if isinstance(arguments[-1], jax.core.Tracer):
            return local_energy(*arguments)
        return _tuned_local_energy()(*arguments)

    def _arguments(self, given: Any, batched: bool) -> tuple[Ansatz, Weights, System, Electrons]:
        positions = given if isinstance(given, jax.Array) else np.asarray(given)
        shape = (self.molecule.n_electrons, 3)
        if positions.shape[batched:] != shape or not positions.size:
            expected = f"(n, {shape[0]}, 3)" if batched else str(shape)
            raise InputError(f"Positions must have shape {expected}, not {positions.shape}.")
        dtype = jax.dtypes.canonicalize_dtype("f8" if positions.dtype == np.float64 else "f4")
        # NumPy input is centred before it is rounded, so a distant molecule loses no digits.
        centred = jnp.asarray(positions - self.molecule.coords.mean(0), dtype)
        weights = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), self._weights)
        return self._ansatz, weights, cast(self._system, dtype), centred.reshape(-1, *shape).T


@functools.cache
def _tuned_local_energy() -> Any:
    return jax.jit(local_energy, static_argnums=0, compiler_options=compiler_options())
