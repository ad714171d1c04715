"""What an optimiser is given and what it returns."""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from wfhub.ansatz.model import Ansatz, Weights
from wfhub.orbitals.system import System
from wfhub.training.settings import OptimizerSettings
from wfhub.vmc.devices import mean_over_devices, mean_over_group


class Batch(NamedTuple):
    """One device's walkers. `residuals` are clipped local energies, centred over all devices."""

    system: System
    electrons: Float[Array, "3 n_el walkers"]
    residuals: Float[Array, " walkers"]


@dataclass(frozen=True)
class Optimizer(abc.ABC):
    """Its state has an entry for each part, which is shared or specific as that part is.

    When a group of geometries makes one update, the `pooled` parts follow their mean energy.
    """

    ansatz: Ansatz
    settings: OptimizerSettings
    pooled: tuple[str, ...] = ()

    @abc.abstractmethod
    def init(self, weights: Weights) -> dict[str, Any]:
        """The starting state, as nested dicts. Only its shapes are used: all starts at zero."""

    @abc.abstractmethod
    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        """What to subtract from the weights, given each part's rate, and the next state."""

    def averaged(self, by_part: dict[str, Any]) -> dict[str, Any]:
        """Means over all the walkers that train each part, from those over one shard."""
        means = mean_over_devices(by_part)
        if not self.pooled:
            return dict(means)
        return dict(means | mean_over_group({part: means[part] for part in self.pooled}))

    def limited(self, change: Weights, squared_norm: Float[Array, ""]) -> Weights:
        """Shrinks `change` if its squared norm is over the limit."""
        limit = self.settings.norm_limit
        squared_norm = mean_over_group(squared_norm) if self.pooled else squared_norm
        return optax.tree.scale(jnp.sqrt(limit / jnp.maximum(squared_norm, limit)), change)


def scaled(tree: Weights, factors: dict[str, Array]) -> Weights:
    """Multiplies each part by its factor."""
    return {
        part: jax.tree.map(lambda leaf, part=part: factors[part] * leaf, tree[part])
        for part in tree
    }
