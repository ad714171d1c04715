"""The user's Optax optimiser, on the gradient of the loss."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from wfhub.ansatz.model import Weights
from wfhub.training.optimizers.optimizer import Batch, Optimizer, scaled


class Transformation(Optimizer):
    """Its state may span all parts, so the first holds it, as arrays under their numbers."""

    def init(self, weights: Weights) -> dict[str, Any]:
        return _stored(self.code.given["optimizer"].init(weights), weights)

    def start(self, weights: Weights) -> dict[str, Any]:
        return dict(jax.device_get(self.init(weights)))

    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        own, arrays = self.code.given["optimizer"], state[min(weights)]
        shapes, structure = jax.tree.flatten(jax.eval_shape(own.init, weights))
        leaves = [
            jax.random.wrap_key_data(arrays[str(k)]) if _is_key(x) else arrays[str(k)]
            for k, x in enumerate(shapes)
        ]
        moving = {part: rate > 0 for part, rate in rates.items()}
        gradient = scaled(self.gradient(weights, batch), moving)
        updates, following = own.update(gradient, jax.tree.unflatten(structure, leaves), weights)
        return optax.tree.scale(-1, scaled(updates, moving)), _stored(following, weights)

    def to_check(self, state: dict[str, Any]) -> Any:
        """A state may hold an infinity on purpose."""
        return ()


def _stored(state: Any, weights: Weights) -> dict[str, Any]:
    leaves = map(jnp.asarray, jax.tree.leaves(state))
    arrays = {str(k): jax.random.key_data(x) if _is_key(x) else x for k, x in enumerate(leaves)}
    # A checkpoint keeps no empty entry.
    return {
        part: {"part": jnp.zeros(())} | (arrays if part == min(weights) else {}) for part in weights
    }


def _is_key(x: Any) -> bool:
    return bool(jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key))
