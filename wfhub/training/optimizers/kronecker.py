"""Damped inverses of Kronecker blocks, by kfac-jax, for many layers at once.

Compiled layer by layer, they took most of a run's start-up, and minutes for the `paper` preset.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
from jaxtyping import Array, Float

from wfhub.ansatz.paths import Path
from wfhub.runtime.fusion import settle
from wfhub.runtime.lapack import unbatched

# Smaller factors are padded to one of these. kfac-jax damps a factor of size 1 in another way.
_SIZES = (1, 36, 72)


class Block(NamedTuple):
    inputs: Float[Array, "inputs inputs"]
    slopes: Float[Array, "outputs outputs"]
    gradient: Float[Array, "inputs outputs"]


@functools.cache
def kfac_utils() -> ModuleType:
    """Imported late, so that a JAX which kfac-jax has not caught up with costs K-FAC alone."""
    for name in ("Effects", "DebugInfo"):  # kfac-jax 0.0.8 looks for them where they were
        if name not in vars(jax.core):
            setattr(jax.core, name, getattr(jax.extend.core, name))
    import kfac_jax

    return kfac_jax.utils


def natural_gradients(
    blocks: dict[Path, Block], damping: float | Array
) -> dict[Path, Float[Array, "inputs outputs"]]:
    def solve(block: Block) -> Array:
        left, right = kfac_utils().pi_adjusted_kronecker_inverse(*block[:2], damping=damping)
        return left @ block.gradient @ right

    by_shape: dict[tuple[int, ...], list[Path]] = {}
    for path, block in blocks.items():
        shape = tuple(next((x for x in _SIZES if x >= n), n) for n in block.gradient.shape)
        by_shape.setdefault(shape, []).append(path)
    found = {}
    for shape, paths in by_shape.items():
        padded = [_padded(blocks[path], shape) for path in paths]
        stack = Block(*(settle(jnp.stack(x)) for x in zip(*padded, strict=True)))
        sizes = jnp.array([blocks[path].gradient.shape for path in paths]).T
        filled = (jax.vmap(_filled)(x, n) for x, n in zip(stack, sizes, strict=False))
        solved = settle(jax.vmap(unbatched(solve))(Block(*filled, stack.gradient)))  # type: ignore[call-arg]
        for k, path in enumerate(paths):
            rows, columns = blocks[path].gradient.shape
            found[path] = solved[k, :rows, :columns]
    return found


def _padded(block: Block, shape: tuple[int, ...]) -> Block:
    rows, columns = ((0, x - n) for x, n in zip(shape, block.gradient.shape, strict=True))
    widths = (rows, rows), (columns, columns), (rows, columns)
    return Block(*(jnp.pad(x, width) for x, width in zip(block, widths, strict=True)))


def _filled(factor: Float[Array, "n n"], size: Array) -> Float[Array, "n n"]:
    """The padding gets the mean of the diagonal, which is all that the damping depends on."""
    return factor + jnp.diag((jnp.arange(len(factor)) >= size) * jnp.trace(factor) / size)
