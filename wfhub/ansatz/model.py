"""The wavefunction as functions of weights, a system and electrons, for either preset."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.compact import Compact
from wfhub.ansatz.determinants import Expansion
from wfhub.ansatz.features import ELEMENT_LAYER
from wfhub.ansatz.layers import Dense, observing
from wfhub.ansatz.paper import Paper
from wfhub.ansatz.paths import Weights
from wfhub.ansatz.settings import USER_HEAD, AnsatzSettings
from wfhub.ansatz.user_head import UserHead
from wfhub.orbitals.system import System, placeholder_system
from wfhub.runtime.target import Target, tracing_for

type Electrons = Float[Array, "3 n_el walkers"]
type PerWalker = Float[Array, " walkers"]

_PRESETS = {"default": Compact, "paper": Paper}


class Amplitude(NamedTuple):
    sign: Float[Array, "*walkers"]
    log_abs: Float[Array, "*walkers"]


@dataclass(frozen=True)
class Ansatz:
    settings: AnsatzSettings
    heads: bool = True
    user_head: UserHead | None = None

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

    def expansion(self, weights: Weights, system: System, electrons: jets.Value) -> Expansion:
        """ψ before its determinants are taken."""
        ours = {part: x for part, x in weights.items() if part != USER_HEAD}
        found = cast(Expansion, self.module.apply({"params": ours}, system, electrons))
        if self.user_head is None:
            return found
        term = self.user_head(weights[USER_HEAD], found.embeddings, electrons)
        return found._replace(
            exponents=jets.widen(found.exponents) + term[None] * (1 / system.n_electrons)
        )

    @property
    def width(self) -> int:
        """Of the embeddings."""
        return self._layout(placeholder_system())[2]

    def shapes(self, system: System) -> Weights:
        """The weights' shapes, with nothing allocated."""
        shapes, own = self._layout(system)[0], self.user_head
        if own is None:
            return shapes
        return shapes | {
            USER_HEAD: jax.eval_shape(lambda: own.fresh_weights(system.n_electrons, self.width))
        }

    def fresh_weights(self, system: System, rng: np.random.Generator) -> Weights:
        """Glorot's uniform kernels and zero biases. JAX would compile for seconds to draw them."""
        shapes, gains, width = self._layout(system)
        weights = {}
        for path, leaf in traverse_util.flatten_dict(shapes).items():
            limit = np.sqrt(6 / sum(leaf.shape)) * np.array(gains[path[:-1]]) * (leaf.ndim == 2)
            weights[path] = (limit * rng.uniform(-1, 1, leaf.shape) + 0.0).astype(np.float32)
        fresh = dict(traverse_util.unflatten_dict(weights))
        if self.user_head:
            own = self.user_head.fresh_weights(system.n_electrons, width, int(rng.integers(2**31)))
            fresh[USER_HEAD] = jax.device_get(own)
        return fresh

    def _layout(self, system: System) -> tuple[Weights, dict[tuple, Any], int]:
        ours = Ansatz(self.settings, self.heads)
        return _layout(ours, jax.tree.structure(system), _leaf_shapes(system))

    @property
    def module(self) -> nn.Module:
        return _PRESETS[self.settings.preset](self.settings, self.heads)

    def _evaluate(self, weights: Weights, system: System, electrons: jets.Value) -> Any:
        return self.expansion(weights, system, electrons).evaluate()


def _leaf_shapes(system: System) -> tuple[jax.ShapeDtypeStruct, ...]:
    kinds = {"f": np.float32, "i": np.int32}
    return tuple(
        jax.ShapeDtypeStruct(x.shape, kinds[x.dtype.kind]) for x in jax.tree.leaves(system)
    )


@functools.cache
def _layout(ansatz: Ansatz, structure: Any, leaves: tuple) -> tuple[Weights, dict[tuple, Any], int]:
    """The weights' shapes, each layer's gain, and the width of the embeddings."""
    gains = {}

    def note(layer: Dense, _: Array, outputs: Array) -> Array:
        gains[layer.path] = layer.gain
        return outputs

    def initialize(system: System) -> tuple[Weights, Array]:
        electrons = jnp.ones((3, system.n_electrons, 1), system.nuclei.dtype)
        with observing(note):
            found, variables = ansatz.module.init_with_output(jax.random.key(0), system, electrons)
        return dict(variables["params"]), found.embeddings

    # Shapes are the same on any device. To ask for ours would start JAX before it is set up.
    with tracing_for(Target(is_cpu=True, memory=0)):
        shapes, embeddings = jax.eval_shape(initialize, jax.tree.unflatten(structure, leaves))
    return shapes, gains, embeddings.shape[0]


def count_weights(weights: Weights) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(weights))


def with_fresh_elements(weights: Weights, fresh: Weights, numbers: list[int]) -> Weights:
    """`weights`, with the rows of the elements of these atomic numbers taken from `fresh`."""
    flat, fresh_flat = traverse_util.flatten_dict(weights), traverse_util.flatten_dict(fresh)
    rows = [number - 1 for number in numbers]
    for path in flat:
        if ELEMENT_LAYER in path and path[0] != USER_HEAD:
            flat[path] = np.array(flat[path])
            flat[path][rows] = fresh_flat[path][rows]
    return traverse_util.unflatten_dict(flat)
