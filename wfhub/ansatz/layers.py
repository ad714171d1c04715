"""Layers that take plain arrays or jets. Every weight lives in a `Dense`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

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
        if self.use_bias:
            bias = self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)
            y += bias.reshape(-1, *[1] * (len(y.shape) - 1))
        return observed(self, x, y)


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


class Layer(NamedTuple):
    """What an observer learns of a layer. A `Dense` has these fields too."""

    path: tuple[str, ...]
    use_bias: bool = False
    symmetry: Antisymmetry = Antisymmetry()


Observer = Callable[[Any, Any, Any], Any]
_observer: ContextVar[Observer | None] = ContextVar("observer", default=None)


@contextmanager
def observing(observe: Observer) -> Iterator[None]:
    """Within this context, a layer returns `observe(layer, input, output)`."""
    token = _observer.set(observe)
    try:
        yield
    finally:
        _observer.reset(token)


def is_observed() -> bool:
    return _observer.get() is not None


def observed(layer: Layer | Dense, inputs: Any, outputs: Any) -> Any:
    observe = _observer.get()
    return observe(layer, inputs, outputs) if observe else outputs
