"""L-BFGS, from Optax, with one memory for each part of the network.

The difference of two gradients from different walkers is mostly noise, and so is a line search.
So each curvature pair is the last direction s with (F + damping) s, where F is the Fisher matrix
of the current batch. That is always a valid pair, and makes a rate a time step, as in K-FAC.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from wfhub.ansatz.model import Weights
from wfhub.runtime.devices import mean_over_devices
from wfhub.training.optimizers.optimizer import Batch, Optimizer, scaled
from wfhub.training.optimizers.signals import centred_scores, walker_gradients

_LBFGS = optax.scale_by_lbfgs(memory_size=20)


class Lbfgs(Optimizer):
    def init(self, weights: Weights) -> dict[str, Any]:
        """The state's `params` hold the last direction."""
        return {part: _LBFGS.init(ravel_pytree(weights[part])[0])._asdict() for part in weights}

    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        gradients = self.trainable(walker_gradients(self.ansatz, weights, batch.evidence))
        pull = self.pull(weights, rates)
        scores = {part: centred_scores(gradients[part]) for part in weights}
        moments = self.averaged(
            {
                part: jnp.stack([batch.residuals, own @ state[part]["params"]]) @ own / len(own)
                for part, own in scores.items()
            }
        )
        directions, following = {}, {}
        for part, (gradient, curved) in moments.items():
            last = state[part]["params"]
            curved += self.settings.damping * last
            if pull:
                gradient += ravel_pytree(pull.gradient[part])[0]
                curved += pull.stiffness * last
            # Optax forms its pair by subtracting these two from its arguments.
            before = {"params": jnp.zeros_like(last), "updates": gradient - curved}
            directions[part], new = _LBFGS.update(
                gradient, optax.ScaleByLBFGSState(**state[part] | before), last
            )
            following[part] = new._asdict() | {"params": _like(gradient, directions[part])}

        change = scaled(directions, rates)
        response = sum(scores[part] @ change[part] for part in weights)
        squared_norm = mean_over_devices(jnp.mean(response**2))
        squared_norm += self.settings.damping * optax.tree.vdot(change, change)
        change = self.limited(change, squared_norm)
        return {part: ravel_pytree(weights[part])[1](change[part]) for part in weights}, following


def _like(gradient: Array, direction: Array) -> Array:
    """`direction` at the gradient's length, so that float32 can hold the two's difference."""
    tiny = jnp.finfo(direction.dtype).tiny
    return direction * jax.lax.rsqrt((direction @ direction + tiny) / (gradient @ gradient + tiny))
