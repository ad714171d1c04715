"""What an optimiser is given and what it returns."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from wfhub.ansatz.model import Weights
from wfhub.orbitals.system import System


class Batch(NamedTuple):
    """One device's walkers. `residuals` are clipped local energies, centred over all devices."""

    system: System
    electrons: Float[Array, "3 n_el walkers"]
    residuals: Float[Array, " walkers"]


class Optimizer(Protocol):
    """Its state has an entry for each part, which is shared or specific as that part is."""

    def init(self, weights: Weights) -> dict[str, Any]:
        """The starting state. Only its shapes are used: every entry starts at zero."""

    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        """What to subtract from the weights, given each part's rate, and the next state."""


def scaled(tree: Weights, factors: dict[str, Array]) -> Weights:
    """Multiplies each part by its factor."""
    return {
        part: jax.tree.map(lambda leaf, part=part: factors[part] * leaf, tree[part])
        for part in tree
    }


def limited(change: Weights, squared_norm: Float[Array, ""], limit: float) -> Weights:
    """Shrinks `change` if its squared norm is over the limit."""
    return optax.tree.scale(jnp.sqrt(limit / jnp.maximum(squared_norm, limit)), change)
