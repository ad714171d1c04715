"""What an optimiser is given and what it returns."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from wfhub.ansatz.model import Ansatz, Weights
from wfhub.ansatz.paths import Path, matching, replaced, to_layers
from wfhub.runtime.devices import mean_over_devices, mean_over_group
from wfhub.runtime.fusion import settle
from wfhub.training.optimizers.needs import ENERGIES, Need
from wfhub.training.settings import OptimizerSettings
from wfhub.training.user_code import NO_CODE, UserCode


class Batch(NamedTuple):
    """One device's walkers. `residuals` are clipped local energies, centred over all devices.

    Their `importance` has a mean of 1 over all devices, and is 1 unless they were guided.
    """

    evidence: Any  # what the optimiser's `need` has measured
    residuals: Float[Array, " walkers"]
    importance: Float[Array, " walkers"]


class Pull(NamedTuple):
    """Half the gradient of the user's penalty, and half its curvature along that.

    A natural gradient adds the curvature to its damping, or it would overshoot where ψ is slack.
    """

    gradient: Weights
    stiffness: Float[Array, ""]


@dataclass(frozen=True)
class Optimizer(abc.ABC):
    """Its state has an entry for each part, which is shared or specific as that part is.

    When a group of geometries makes one update, the `pooled` parts follow their mean energy.
    """

    ansatz: Ansatz
    settings: OptimizerSettings
    pooled: tuple[str, ...] = ()
    frozen: tuple[str, ...] = ()  # patterns. Whole parts are frozen by their rate
    code: UserCode = NO_CODE
    need: ClassVar[Need] = ENERGIES

    @abc.abstractmethod
    def init(self, weights: Weights) -> dict[str, Any]:
        """The starting state, as nested dicts."""

    def start(self, weights: Weights) -> dict[str, Any]:
        """The same, with nothing to compile, for a state that starts at zero."""
        shapes = jax.eval_shape(self.init, weights)
        return dict(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))

    @abc.abstractmethod
    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        """What to subtract from the weights, given each part's rate, and the next state."""

    def to_check(self, state: dict[str, Any]) -> Any:
        """What must be finite, besides the change, for an update to be accepted."""
        return state

    def trainable(self, tree: Weights) -> Weights:
        """With zeros for the frozen weights."""
        return replaced(tree, optax.tree.zeros_like(tree), self.frozen) if self.frozen else tree

    def masks(self, weights: Weights) -> dict[Path, Array]:
        """For each layer with frozen weights, zeros for those and ones for the others."""
        kept = to_layers(self.trainable(optax.tree.ones_like(weights))) if self.frozen else {}
        frozen = {x[:end] for x in matching(weights, self.frozen) for end in (-1, None)}
        return {path: mask for path, mask in kept.items() if path in frozen}

    def pull(self, weights: Weights, rates: dict[str, Array]) -> Pull | None:
        if "penalty" not in self.code.given:
            return None
        slope, moving = jax.grad(self.code.given["penalty"]), {k: x > 0 for k, x in rates.items()}
        # A norm has no slope at zero, where a pull towards the start begins.
        gradient = self.trainable(scaled(jax.tree.map(jnp.nan_to_num, slope(weights)), moving))
        curved = optax.tree.vdot(gradient, jax.jvp(slope, (weights,), (gradient,))[1])
        stiffness = jnp.fmax(curved / (optax.tree.vdot(gradient, gradient) + 1e-30), 0)
        return Pull(optax.tree.scale(0.5, gradient), settle(stiffness / 2))

    def gradient(self, weights: Weights, batch: Batch) -> Weights:
        """Of the energy and any penalty."""

        def surrogate(weights: Weights) -> Array:
            return 2 * (batch.residuals * self.ansatz.log_abs(weights, *batch.evidence)).mean()

        gradient = self.trainable(self.averaged(jax.grad(surrogate)(weights)))
        pull = self.pull(weights, dict.fromkeys(weights, jnp.ones(())))
        return optax.tree.add_scale(gradient, 2, pull.gradient) if pull else gradient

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


def layer_shapes(weights: Weights) -> dict[Path, tuple[int, ...]]:
    return {path: x.shape for path, x in jax.eval_shape(to_layers, weights).items()}


def scaled(tree: Weights, factors: dict[str, Array]) -> Weights:
    """Multiplies each part by its factor."""
    return {
        part: jax.tree.map(lambda leaf, part=part: factors[part] * leaf, tree[part])
        for part in tree
    }
