"""Work on a few walkers at a time, so that it stays in cache and memory stays flat."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from wfhub.runtime.fusion import settle
from wfhub.runtime.target import target

# Of an accelerator's memory, for one chunk.
_SHARE = 0.4


def chunk_size(bytes_per_walker: int, on_cpu: int) -> int:
    """A CPU wants a few vector registers' worth of walkers; an accelerator, all that fit."""
    if target().is_cpu:
        return on_cpu
    # A power of two divides the usual numbers of walkers, so that none are padded.
    return 2 ** max(int(_SHARE * target().memory / bytes_per_walker).bit_length() - 1, 0)


def map_chunks(
    function: Callable[[Float[Array, "3 n_el chunk"], Int[Array, ""]], Any],
    electrons: Float[Array, "3 n_el walkers"],
    size: int,
    walkers_first: bool = False,
) -> Any:
    """Calls `function(chunk, index)`, and joins its results along their last axis, or first."""
    walkers = electrons.shape[-1]
    size = min(size, walkers)
    padded = jnp.pad(electrons, [(0, 0), (0, 0), (0, -walkers % size)], mode="edge")
    chunks = jnp.moveaxis(padded.reshape(*electrons.shape[:2], -1, size), 2, 0)
    # Fused with the slicing of its chunk, a loop would not be vectorised.
    results = jax.lax.map(
        lambda pair: function(settle(pair[0]), pair[1]), (chunks, jnp.arange(len(chunks)))
    )
    if walkers_first:
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:walkers], results)
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :walkers], results
    )
