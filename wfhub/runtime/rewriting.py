"""Rewrites a backward pass into the forms that XLA vectorises on a CPU.

The forward pass is written in those forms. JAX's transposes are not: a broadcast becomes a
reduction, and a matrix product comes out with its features last.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Float

from wfhub.runtime.fusion import add_up, settle
from wfhub.runtime.target import target


def vectorised(function: Callable[..., Any], *arguments: Any) -> Any:
    """The value of `function(*arguments)`."""
    if not target().is_cpu:
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    program = closed.jaxpr
    values = dict(zip(program.constvars, closed.consts, strict=True))
    values.update(zip(program.invars, jax.tree.leaves(arguments), strict=True))

    def read(variables: Any) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else values[x] for x in variables]

    for equation in program.eqns:
        primitive, inputs = equation.primitive, read(equation.invars)
        if rule := _RULES.get(primitive.name):
            outputs = rule(*inputs, **equation.params)
        else:
            outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        outputs = outputs if primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return jax.tree.unflatten(jax.tree.structure(shapes), read(program.outvars))


def _sum(x: Float[Array, "..."], axes: tuple[int, ...], **_: Any) -> Float[Array, "..."]:
    if x.ndim - 1 in axes or not x.size:
        return jnp.sum(x, axes)
    for axis in sorted(axes, reverse=True):
        x = add_up(x, axis)
    return x


def _product(
    left: Float[Array, "..."], right: Float[Array, "..."], dimension_numbers: Any, **options: Any
) -> Float[Array, "..."]:
    (inner_left, inner_right), batch = dimension_numbers
    if right.ndim != 2 or left.ndim <= 2 or len(inner_left) != 1 or any(batch):
        return jax.lax.dot_general(left, right, dimension_numbers, **options)
    rows = settle(jnp.moveaxis(right, inner_right[0], 1))
    swapped = jax.lax.dot_general(rows, left, (((1,), inner_left), batch), **options)
    # This cancels against the transposition that follows.
    return jnp.moveaxis(settle(swapped), 0, -1)


_RULES: dict[str, Callable[..., Any]] = {"reduce_sum": _sum, "dot_general": _product}
