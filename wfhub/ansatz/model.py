"""The wavefunction as functions of weights, a system and electrons, for either preset."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.compact import Compact
from wfhub.ansatz.features import ELEMENT_LAYER
from wfhub.ansatz.paper import Paper
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.orbitals.system import System

# Nested dicts of arrays. The top-level keys are the parts: embedding, jastrow and so on.
Weights: TypeAlias = dict[str, Any]
Electrons: TypeAlias = Float[Array, "3 n_el walkers"]
PerWalker: TypeAlias = Float[Array, " walkers"]

_PRESETS = {"default": Compact, "paper": Paper}


class Amplitude(NamedTuple):
    sign: Float[Array, "*walkers"]
    log_abs: Float[Array, "*walkers"]


@dataclass(frozen=True)
class Ansatz:
    settings: AnsatzSettings
    heads: bool = True

    def amplitude(self, weights: Weights, system: System, electrons: Electrons) -> Amplitude:
        return Amplitude(*self._evaluate(weights, system, electrons))

    def log_abs(self, weights: Weights, system: System, electrons: Electrons) -> PerWalker:
        return self.amplitude(weights, system, electrons).log_abs

    def log_jet(self, weights: Weights, system: System, electrons: Electrons) -> jets.Jet:
        """log|ψ| with its gradient and Laplacian."""
        return self.signed_jet(weights, system, electrons)[1]

    def signed_jet(
        self, weights: Weights, system: System, electrons: Electrons
    ) -> tuple[PerWalker, jets.Jet]:
        sign, log_abs = self._evaluate(weights, system, jets.seed(electrons))
        return sign, log_abs

    def shapes(self, system: System) -> Weights:
        """The weights' shapes, with nothing allocated."""
        return _initialize.eval_shape(self, np.zeros(2, np.uint32), system)

    def fresh_weights(self, system: System, rng: np.random.Generator) -> Weights:
        return jax.device_get(_initialize(self, rng.integers(2**32, size=2, dtype="u4"), system))

    @property
    def module(self) -> nn.Module:
        return _PRESETS[self.settings.preset](self.settings, self.heads)

    def _evaluate(self, weights: Weights, system: System, electrons: jets.Value) -> Any:
        expansion: Any = self.module.apply({"params": weights}, system, electrons)
        return expansion.evaluate()


@functools.partial(jax.jit, static_argnums=0)
def _initialize(ansatz: Ansatz, entropy: Array, system: System) -> Weights:
    key = jax.random.wrap_key_data(entropy, impl="threefry2x32")
    electrons = jnp.ones((3, system.n_electrons, 1), system.nuclei.dtype)
    return dict(ansatz.module.init(key, system, electrons)["params"])


def count_weights(weights: Weights) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(weights))


def with_fresh_elements(weights: Weights, fresh: Weights, numbers: list[int]) -> Weights:
    """`weights`, with the rows of the elements of these atomic numbers taken from `fresh`."""
    flat, fresh_flat = traverse_util.flatten_dict(weights), traverse_util.flatten_dict(fresh)
    rows = [number - 1 for number in numbers]
    for path in flat:
        if ELEMENT_LAYER in path:
            flat[path] = np.array(flat[path])
            flat[path][rows] = fresh_flat[path][rows]
    return traverse_util.unflatten_dict(flat)
