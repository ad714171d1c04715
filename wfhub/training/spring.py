"""SPRING (Goldshlager, Abrahamsen and Lin 2024): a natural gradient solved among the walkers."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import traverse_util
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from wfhub.ansatz.model import Ansatz, Weights
from wfhub.training.optimizer import Batch, limited, scaled
from wfhub.training.settings import OptimizerSettings
from wfhub.training.signals import layer_signals
from wfhub.vmc.devices import AXIS


@dataclasses.dataclass(frozen=True)
class Spring:
    ansatz: Ansatz
    settings: OptimizerSettings

    def init(self, weights: Weights) -> dict[str, Any]:
        return optax.tree.zeros_like(weights)

    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        settings = self.settings
        residuals = jax.lax.all_gather(batch.residuals, AXIS, tiled=True)
        walkers = len(residuals)
        trainable = {part: rate > 0 for part, rate in rates.items()}
        gradients = scaled(walker_gradients(self.ansatz, weights, batch), trainable)
        own = jnp.concatenate([x.reshape(len(x), -1) for x in jax.tree.leaves(gradients)], 1)
        own = (own - jax.lax.pmean(own.mean(0), AXIS)) / walkers**0.5
        scores = jax.lax.all_gather(own, AXIS, tiled=True)

        previous, unravel = ravel_pytree(state)
        carried = settings.memory * previous
        kernel = jax.lax.all_gather(own @ scores.T, AXIS, tiled=True)
        # Rounding can make the kernel indefinite, by an amount that grows with its size.
        damping = settings.damping + jnp.finfo(kernel.dtype).eps * jnp.trace(kernel)
        kernel = kernel + damping * jnp.eye(walkers, dtype=kernel.dtype) + 1 / walkers
        unexplained = residuals / walkers**0.5 - scores @ carried
        solution = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(kernel), unexplained)
        direction = unravel(carried + solution @ scores)

        change = scaled(direction, rates)
        return limited(change, optax.tree.vdot(change, change), settings.norm_limit), direction


def walker_gradients(ansatz: Ansatz, weights: Weights, batch: Batch) -> Weights:
    """Each walker's gradient of log|ψ|, on a new first axis."""
    return traverse_util.unflatten_dict(
        {
            path: signal.as_weights(jnp.einsum("irw,orw->wio", signal.inputs, signal.slopes))
            for path, signal in layer_signals(ansatz, weights, batch).items()
        }
    )
