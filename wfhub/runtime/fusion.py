"""Forms of sums that XLA makes fast code of."""

import functools
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wfhub.runtime.target import target


def settle(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Returns `x`, and on a CPU stops XLA from fusing across it.

    There, a loop fused with a reshape or a concatenation is not vectorised.
    """
    return jax.lax.optimization_barrier(x) if target().is_cpu else x


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def add_up(x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """A sum as a chain of additions, which XLA vectorises better than a reduction.

    It is settled, or XLA would add it up again for each element that it is broadcast to.
    """
    terms = [jax.lax.index_in_dim(x, k, axis, keepdims=False) for k in range(x.shape[axis])]
    return settle(functools.reduce(operator.add, terms)) if len(terms) > 1 else terms[0]


@add_up.defjvp
def _add_up_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Transposed, a reduction is one broadcast, where the chain would be a pad for each term.
    return add_up(primals[0], axis), tangents[0].sum(axis)


def combined(shares: Float[Array, " n"], rows: Float[Array, "n *shape"]) -> Float[Array, "*shape"]:
    """Σ shares · rows. On a CPU, XLA would read `rows` by columns for a single vector."""
    return settle(jnp.tensordot(settle(jnp.stack([shares, shares])), rows, 1))[0]


def long_product(
    spec: str, a: Float[Array, "..."], b: Float[Array, "..."], split: str
) -> Float[Array, "m n"]:
    """An `einsum` of many terms into a small matrix, which would leave most of a GPU idle.

    There, each entry of the axis `split` gets a product of its own.
    """
    if target().is_cpu:
        return jnp.einsum(spec, a, b)
    return jax.lax.optimization_barrier(jnp.einsum(spec.replace("->", f"->{split}"), a, b)).sum(0)
