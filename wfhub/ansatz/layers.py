"""Layers that take plain arrays or jets. Every weight lives in a `Dense`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.jets import Value


@jax.tree_util.register_static
@dataclass(frozen=True)
class Antisymmetry:
    """Projects K[(a, i), (b, j)] on the part that is odd in a ↔ b and in i ↔ j.

    a and b have `count` values. With none, it changes nothing.
    """

    count: int = 0

    def __call__(self, kernel: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
        if not self.count:
            return kernel
        x = kernel.reshape(*kernel.shape[:-2], *(self.count, kernel.shape[-1] // self.count) * 2)
        x -= jnp.swapaxes(x, -4, -2)
        return (x - jnp.swapaxes(x, -3, -1)).reshape(kernel.shape) / 4


class Dense(nn.Module):
    """Maps (inputs, ..., walkers) to (features, ..., walkers).

    `gain` scales the kernel that `Ansatz.fresh_weights` draws, so 0 starts it silent. Each feature
    may have its own. Only the part of the kernel with the `symmetry` acts, so a gradient that is
    formed from inputs and slopes must be given that symmetry too.
    """

    features: int
    use_bias: bool = True
    gain: float | tuple[float, ...] = 1.0
    symmetry: Antisymmetry = Antisymmetry()

    @nn.compact
    def __call__(self, x: Value, fixed: Float[Array, "inputs features"] | None = None) -> Value:
        """`fixed` is added to the kernel."""
        shape = (x.shape[0], self.features)
        kernel = self.symmetry(self.param("kernel", nn.initializers.zeros, shape, jnp.float32))
        y = jets.matmul(kernel if fixed is None else kernel + fixed, x)
        if not self.use_bias:
            return y
        bias = self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)
        return y + bias.reshape(-1, *[1] * (len(y.shape) - 1))


class Scalar(nn.Module):
    """One weight, repeated for each walker so that K-FAC can treat it as a 1 x 1 dense layer."""

    start: float

    @nn.compact
    def __call__(self, walkers: int, dtype: jnp.dtype) -> Float[Array, " walkers"]:
        ones = jnp.ones((1, walkers), dtype)
        return self.start + jets.primal(Dense(1, False, 0.0, name="offset")(ones))[0]


class Perceptron(nn.Module):
    """Dense layers with tanh between them, and none after the last."""

    widths: Sequence[int]

    @nn.compact
    def __call__(self, x: Value) -> Value:
        for index, width in enumerate(self.widths):
            x = Dense(width, name=f"layer{index}")(jets.tanh(x) if index else x)
        return x


def observing(observe: Callable[[Dense, Array, Array], Array]) -> AbstractContextManager:
    """Within this context, a dense layer returns `observe(layer, input, output)`."""

    def intercept(call: Any, args: Any, kwargs: Any, context: Any) -> Any:
        output = call(*args, **kwargs)
        if isinstance(context.module, Dense) and context.method_name == "__call__":
            return observe(context.module, args[0], output)
        return output

    return nn.intercept_methods(intercept)
