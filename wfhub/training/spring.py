"""SPRING (Goldshlager, Abrahamsen and Lin 2024): a natural gradient solved among the walkers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.scipy import linalg
from jaxtyping import Array, Float

from wfhub.ansatz.model import Weights, count_weights
from wfhub.training.optimizer import Batch, Optimizer, scaled
from wfhub.training.signals import centred_scores, walker_gradients
from wfhub.vmc.devices import AXIS, gather_group, place_in_group


class Spring(Optimizer):
    def init(self, weights: Weights) -> dict[str, Any]:
        return optax.tree.zeros_like(weights)

    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        residuals = jax.lax.all_gather(batch.residuals, AXIS, tiled=True)
        walkers = len(residuals)
        trainable = {part: rate > 0 for part, rate in rates.items()}
        gradients = scaled(walker_gradients(self.ansatz, weights, batch), trainable)
        own = centred_scores(gradients) / walkers**0.5
        scores = jax.lax.all_gather(own, AXIS, tiled=True)

        previous, unravel = ravel_pytree(state)
        carried = self.settings.memory * previous
        unexplained = residuals / walkers**0.5 - scores @ carried
        if self.pooled:
            addition = self._for_group(weights, scores, unexplained)
        else:
            kernel = jax.lax.all_gather(own @ scores.T, AXIS, tiled=True)
            addition = self._solved(kernel, 1 / walkers, unexplained) @ scores
        direction = unravel(carried + addition)

        change = scaled(direction, rates)
        return self.limited(change, optax.tree.vdot(change, change)), direction

    def _for_group(
        self,
        weights: Weights,
        scores: Float[Array, "walkers weights"],
        unexplained: Float[Array, " walkers"],
    ) -> Float[Array, " weights"]:
        """One solve among all the group's walkers. Only pooled parts couple two geometries."""
        is_pooled = np.concatenate(
            [np.full(count_weights(weights[part]), part in self.pooled) for part in sorted(weights)]
        )
        specific, common = scores[:, ~is_pooled], gather_group(scores[:, is_pooled])
        group, walkers, _ = common.shape
        common = common.reshape(group * walkers, -1)
        kernel = linalg.block_diag(*gather_group(specific @ specific.T)) + common @ common.T / group
        lift = linalg.block_diag(*jnp.full((group, walkers, walkers), 1 / walkers, kernel.dtype))
        solution = self._solved(kernel, lift, gather_group(unexplained).ravel())
        own = solution.reshape(group, walkers)[place_in_group()] @ scores
        return own.at[is_pooled].set(solution @ common / group)

    def _solved(
        self,
        kernel: Float[Array, "n n"],
        lift: Float[Array, "n n"] | float,
        targets: Float[Array, " n"],
    ) -> Float[Array, " n"]:
        """`lift` fills the null space that centring leaves."""
        # Rounding can make the kernel indefinite, by an amount that grows with its size.
        damping = self.settings.damping + jnp.finfo(kernel.dtype).eps * jnp.trace(kernel)
        kernel = kernel + damping * jnp.eye(len(kernel), dtype=kernel.dtype) + lift
        return linalg.cho_solve(linalg.cho_factor(kernel), targets)
