"""Forward-Laplacian arithmetic: values that carry their Jacobian and Laplacian.

Every function here also takes plain arrays, so the network is written once.

Features come first and walkers last. A dense layer is then one matrix product, and everything
else vectorises over walkers. The two tangent axes of a Jacobian, just before the walkers, say
what the value depends on:

- (n_el, 3): any electron;
- (1, 3): only the electron indexed by the value's last axis before the walkers;
- (1, 1): one electron-electron distance. `pairs.py` turns these into the first kind.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wfhub.runtime.fusion import add_up, settle
from wfhub.runtime.target import target


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jet:
    value: Float[Array, "*shape walkers"]
    jacobian: Float[Array, "*shape electron direction walkers"]
    laplacian: Float[Array, "*shape walkers"]

    # Makes NumPy arrays defer to the reflected operators below.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def __getitem__(self, index: Any) -> "Jet":
        """Indexes the leading axes."""
        return Jet(self.value[index], self.jacobian[index], self.laplacian[index])

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            a, b = _aligned([self, other])
            return Jet(a.value + b.value, a.jacobian + b.jacobian, a.laplacian + b.laplacian)
        shifted = self.value + other
        return Jet(
            shifted,
            jnp.broadcast_to(self.jacobian, shifted.shape[:-1] + self.jacobian.shape[-3:]),
            jnp.broadcast_to(self.laplacian, shifted.shape),
        )

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            scaled = self.jacobian * along_tangents(other)
            return Jet(self.value * other, scaled, self.laplacian * other)
        a, b = _aligned([self, other])
        return Jet(
            a.value * b.value,
            a.jacobian * along_tangents(b.value) + b.jacobian * along_tangents(a.value),
            a.laplacian * b.value + b.laplacian * a.value + 2 * dot(a.jacobian, b.jacobian),
        )

    def __sub__(self, other: Any) -> "Jet":
        return self + other * -1

    def __rsub__(self, other: Any) -> "Jet":
        return self * -1 + other

    __radd__ = __add__
    __rmul__ = __mul__


type Value = Jet | Array


def seed(electrons: Float[Array, "3 n_el walkers"]) -> Jet:
    """Electron positions as the variables of differentiation."""
    identity = jnp.eye(3, dtype=electrons.dtype)[:, None, None, :, None]
    jacobian = jnp.broadcast_to(identity, (3, electrons.shape[1], 1, 3, electrons.shape[2]))
    return Jet(electrons, jacobian, jnp.zeros_like(electrons))


def primal(x: Value) -> Float[Array, "*shape walkers"]:
    return x.value if isinstance(x, Jet) else x


def along_tangents(x: Any) -> Any:
    """`x` with room for the tangent axes, so that it broadcasts against a Jacobian."""
    return x[..., None, None, :] if np.ndim(x) else x


def dot(
    a: Float[Array, "*shape electron direction walkers"],
    b: Float[Array, "*shape electron direction walkers"],
) -> Float[Array, "*shape walkers"]:
    return add_up(add_up(a * b, -2), -2)


def linear(function: Callable[[Array], Array], x: Value) -> Value:
    """Applies a linear map that touches only leading axes."""
    if isinstance(x, Jet):
        return Jet(function(x.value), function(x.jacobian), function(x.laplacian))
    return function(x)


def chain(x: Jet, value: Array, slope: Array, curvature: Array) -> Jet:
    """f(x), given f and its first two derivatives at x."""
    laplacian = slope * x.laplacian + curvature * dot(x.jacobian, x.jacobian)
    return Jet(value, along_tangents(slope) * x.jacobian, laplacian)


def elementwise(function: Callable[[Array], Array], x: Value) -> Value:
    """Applies a function of each element alone. It may broadcast to more leading axes."""
    if not isinstance(x, Jet):
        return function(x)
    ones = jnp.ones_like(x.value)
    (value, slope), (_, curvature) = jax.jvp(
        lambda point: jax.jvp(function, (point,), (ones,)), (x.value,), (ones,)
    )
    return chain(x, value, slope, curvature)


def tanh(x: Value) -> Value:
    if not isinstance(x, Jet):
        return jnp.tanh(x)
    value = jnp.tanh(x.value)
    slope = 1 - value**2
    return chain(x, value, slope, -2 * value * slope)


def total(x: Value, axis: int) -> Value:
    """Sums over a leading axis, counted from the front."""
    return linear(lambda part: add_up(part, axis), x)


def matmul(matrix: Float[Array, "inputs outputs"], x: Value) -> Value:
    """Mixes the first axis. GPUs would round to fewer digits unless asked not to."""
    if matrix.shape[1] == 1 and target().is_cpu:  # XLA would make a scalar loop of this product
        return linear(lambda part: _weighted_sum(matrix[:, 0], settle(part))[None], x)
    product = functools.partial(jnp.tensordot, axes=1, precision=jax.lax.Precision.HIGHEST)
    # With the transposition folded into it, a product takes twice as long.
    transposed = settle(matrix.T)
    return linear(lambda part: settle(product(transposed, settle(part))), x)


def _weighted_sum(weights: Float[Array, " n"], x: Float[Array, "n *shape"]) -> Array:
    return add_up(weights.reshape(-1, *[1] * (x.ndim - 1)) * x, 0)


def merge_leading(x: Value) -> Value:
    """Joins the first two axes into one."""
    return linear(lambda part: settle(settle(part).reshape(-1, *part.shape[2:])), x)


def split_leading(x: Value, first: int) -> Value:
    """Splits the first axis into two, of which `first` is the size of the former."""
    return linear(lambda part: settle(settle(part).reshape(first, -1, *part.shape[1:])), x)


def concatenate(parts: Sequence[Value], axis: int = 0) -> Value:
    def join(arrays: list[Array]) -> Array:
        return settle(jnp.concatenate([settle(array) for array in arrays], axis))

    value = join([primal(part) for part in parts])
    jets = _aligned([part for part in parts if isinstance(part, Jet)])
    if not jets:
        return value
    return Jet(value, join([jet.jacobian for jet in jets]), join([jet.laplacian for jet in jets]))


def widen(x: Value) -> Value:
    """Gives a one-electron value a full Jacobian. Call it before mixing or slicing electrons."""
    return _widened(x) if isinstance(x, Jet) else x


def widen_slice(x: Value, electrons: slice, n_el: int) -> Value:
    """As `widen`, for a one-electron value that was sliced to these `electrons` of all `n_el`."""
    if not isinstance(x, Jet):
        return x
    own = np.eye(n_el, dtype=x.value.dtype)[electrons, :, None, None]
    return Jet(x.value, x.jacobian * own, x.laplacian)


def _widened(x: Jet) -> Jet:
    if x.jacobian.shape[-3] > 1:
        return x
    return cast(Jet, widen_slice(x, slice(None), x.shape[-2]))


def _aligned(jets: list[Jet]) -> list[Jet]:
    if any(jet.jacobian.shape[-3] > 1 for jet in jets):
        return [_widened(jet) for jet in jets]
    return jets
