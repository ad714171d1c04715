"""SPRING (Goldshlager, Abrahamsen and Lin 2024): a natural gradient solved among the walkers."""

from typing import Any

import jax
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from wfhub.ansatz.model import Weights, count_weights
from wfhub.runtime.devices import AXIS
from wfhub.training.optimizers.least_norm import least_norm
from wfhub.training.optimizers.optimizer import Batch, Optimizer, scaled
from wfhub.training.optimizers.signals import centred_scores, walker_gradients


class Spring(Optimizer):
    def init(self, weights: Weights) -> dict[str, Any]:
        return optax.tree.zeros_like(weights)

    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        walkers = len(batch.residuals) * jax.lax.axis_size(AXIS)
        trainable = {part: rate > 0 for part, rate in rates.items()}
        gradients = scaled(
            self.trainable(walker_gradients(self.ansatz, weights, batch.evidence)), trainable
        )
        scores = centred_scores(gradients) / walkers**0.5

        previous, unravel = ravel_pytree(state)
        carried = self.settings.memory * previous
        damping: Any = self.settings.damping
        if pull := self.pull(weights, rates):
            carried = (damping * carried + ravel_pytree(pull.gradient)[0]) / (
                damping + pull.stiffness
            )
            damping += pull.stiffness
        unexplained = batch.residuals / walkers**0.5 - scores @ carried
        sizes = {part: count_weights(weights[part]) for part in weights}
        addition = least_norm(scores, unexplained, damping, 1 / walkers, sizes, self.pooled)
        direction = unravel(carried + addition)

        change = scaled(direction, rates)
        return self.limited(change, optax.tree.vdot(change, change)), direction
