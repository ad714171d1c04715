"""What an optimiser is given and what it returns."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import traverse_util
from jaxtyping import Array, Float

from wfhub.ansatz.model import Ansatz, Weights
from wfhub.runtime.devices import mean_over_devices, mean_over_group
from wfhub.runtime.fusion import settle
from wfhub.training.optimizers.needs import ENERGIES, Need
from wfhub.training.settings import OptimizerSettings


class Batch(NamedTuple):
    """One device's walkers. `residuals` are clipped local energies, centred over all devices.

    Their `importance` has a mean of 1 over all devices, and is 1 unless they were guided.
    """

    evidence: Any  # what the optimiser's `need` has measured
    residuals: Float[Array, " walkers"]
    importance: Float[Array, " walkers"]


@dataclass(frozen=True)
class Optimizer(abc.ABC):
    """Its state has an entry for each part, which is shared or specific as that part is.

    When a group of geometries makes one update, the `pooled` parts follow their mean energy.
    """

    ansatz: Ansatz
    settings: OptimizerSettings
    pooled: tuple[str, ...] = ()
    need: ClassVar[Need] = ENERGIES

    @abc.abstractmethod
    def init(self, weights: Weights) -> dict[str, Any]:
        """The starting state, as nested dicts. Only its shapes are used: all starts at zero."""

    @abc.abstractmethod
    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        """What to subtract from the weights, given each part's rate, and the next state."""

    def to_check(self, state: dict[str, Any]) -> Any:
        """What must be finite, besides the change, for an update to be accepted."""
        return state

    def averaged(self, by_part: dict[str, Any]) -> dict[str, Any]:
        """Means over all the walkers that train each part, from those over one shard."""
        means = mean_over_devices(by_part)
        pooled = {part: means[part] for part in self.pooled if part in means}
        return dict(means | mean_over_group(pooled) if pooled else means)

    def limited(self, change: Weights, squared_norm: Float[Array, ""]) -> Weights:
        """Shrinks `change` if its squared norm is over the limit."""
        limit = self.settings.norm_limit
        squared_norm = mean_over_group(squared_norm) if self.pooled else squared_norm
        # Unsettled, the sum over all layers would be compiled again for each layer.
        return optax.tree.scale(settle(jnp.sqrt(limit / jnp.maximum(squared_norm, limit))), change)


def layer_shapes(weights: Weights) -> dict[tuple[str, ...], tuple[int, int]]:
    """Each dense layer's inputs and outputs. A bias counts as one more input."""
    flat = traverse_util.flatten_dict(weights)
    return {
        path[:-1]: (len(kernel) + ((*path[:-1], "bias") in flat), kernel.shape[1])
        for path, kernel in flat.items()
        if path[-1] == "kernel"
    }


def scaled(tree: Weights, factors: dict[str, Array]) -> Weights:
    """Multiplies each part by its factor."""
    return {
        part: jax.tree.map(lambda leaf, part=part: factors[part] * leaf, tree[part])
        for part in tree
    }
