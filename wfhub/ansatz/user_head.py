"""A user's Flax module as a further term of log ψ. It is written for one configuration."""

from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import core, traverse_util
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.jets import Jet, Value
from wfhub.ansatz.layers import Layer, is_observed, observed
from wfhub.ansatz.paths import Weights, as_matrix
from wfhub.ansatz.settings import USER_HEAD
from wfhub.errors import InputError


@dataclass(frozen=True, eq=False)
class UserHead:
    """It gets positions in the input's axes, where the nuclei have this `centre`."""

    module: nn.Module
    centre: Float[np.ndarray, "3"]

    def fresh_weights(self, n_el: int, width: int, seed: int = 0) -> Weights:
        inputs = jnp.ones((n_el, width), np.float32), jnp.ones((n_el, 3), np.float32)
        variables = core.unfreeze(self.module.init(jax.random.key(seed), *inputs))
        if variables.keys() != {"params"}:
            raise InputError("head must have weights, and no variables but its `params`.")
        return dict(jax.tree.map(lambda x: jnp.asarray(x, np.float32), variables["params"]))

    def check(self, n_up: int, n_el: int, width: int) -> None:
        """With random weights, since a last layer that starts silent would hide any fault."""
        rng = np.random.default_rng(0)
        fresh = self.fresh_weights(n_el, width)
        weights = jax.tree.map(lambda x: x + 0.3 * np.float32(rng.normal(size=x.shape)), fresh)
        x, points = (jnp.asarray(rng.normal(size=(n_el, size)), "f4") for size in (width, 3))
        value = self._term(weights, x, points)
        if np.shape(value) != () or not np.isfinite(value):
            raise InputError(f"head must return one finite number, not {value!r}.")
        for k in set(range(n_el - 1)) - {n_up - 1}:
            order = np.r_[:k, k + 1, k, k + 2 : n_el]
            if not np.isclose(self._term(weights, x[order], points[order]), value, 1e-3, 1e-4):
                raise InputError(
                    f"head changes when electrons {k} and {k + 1}, of like spin, are swapped, so ψ "
                    "would not be antisymmetric. Sum or pool over the electrons of each spin."
                )

    def __call__(self, weights: Weights, embeddings: Value, electrons: Value) -> Value:
        """From (width, n_el, walkers) and (3, n_el, walkers)."""
        walkers, axis = embeddings.shape[-1], -1 if is_observed() else None
        own = _copies(weights, walkers) if is_observed() else weights
        inputs = jets.widen(embeddings), jets.widen(electrons)
        return jax.vmap(self._of_walker, (axis, -1), -1)(own, inputs)

    def _term(
        self, weights: Weights, x: Float[Array, "n_el width"], points: Float[Array, "n_el 3"]
    ) -> Any:
        return self.module.apply({"params": weights}, x, points + self.centre.astype(points.dtype))

    def _of_walker(self, weights: Weights, inputs: tuple[Any, Any]) -> Value:
        def term(x: Array, points: Array) -> Array:
            with jax.default_matmul_precision("highest"):
                return jnp.asarray(self._term(weights, x.T, points.T), x.dtype)

        if not isinstance(inputs[0], Jet):
            return term(*inputs)
        values, jacobians, laplacians = zip(*(vars(x).values() for x in inputs), strict=True)

        def along(tangents: tuple[Array, Array]) -> tuple[Array, Array]:
            return tuple(jax.jvp(lambda *x: jax.jvp(term, x, tangents)[1], values, tangents))

        slopes, curvatures = jax.vmap(jax.vmap(along, -1), -2)(jacobians)
        value, direct = jax.jvp(term, values, laplacians)
        return Jet(value, slopes, direct + curvatures.sum())


def _copies(weights: Weights, walkers: int) -> Weights:
    """One for each walker, as the output of a layer, so that optimisers see each one's gradient."""
    copies = {}
    for path, x in traverse_util.flatten_dict(weights).items():
        matrix = as_matrix(x)
        inputs, outputs = (
            jnp.broadcast_to(y[..., None], (*y.shape, walkers))
            for y in (jnp.eye(len(matrix), dtype=x.dtype), matrix.T)
        )
        outputs = observed(Layer((USER_HEAD, *path)), inputs, outputs)
        copies[path] = jnp.swapaxes(outputs, 0, 1).reshape(*x.shape, walkers)
    return dict(traverse_util.unflatten_dict(copies))
