"""The shortest direction that explains the walkers' targets, solved among the walkers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg
from jaxtyping import Array, Float

from wfhub.runtime.devices import AXIS, gather_group, place_in_group
from wfhub.runtime.lapack import unbatched


def least_norm(
    own: Float[Array, "shard weights"],
    targets: Float[Array, " shard"],
    damping: float | Array,
    lift: float,
    sizes: dict[str, int],
    pooled: tuple[str, ...],
) -> Float[Array, " weights"]:
    """The d that minimises |rows d - targets|² + damping |d|², given this device's `own` rows.

    `lift` is added between all walkers, to fill a null space that centring leaves. The columns
    belong to parts of these `sizes`, in alphabetical order.
    """
    rows, targets = (jax.lax.all_gather(x, AXIS, tiled=True) for x in (own, targets))
    if not pooled:
        kernel = jax.lax.all_gather(own @ rows.T, AXIS, tiled=True)
        return _solved(kernel + lift, damping, targets) @ rows

    # One solve among all the group's walkers. Only pooled parts couple two geometries.
    is_pooled = np.concatenate([np.full(sizes[part], part in pooled) for part in sorted(sizes)])
    specific, common = rows[:, ~is_pooled], gather_group(rows[:, is_pooled])
    group, walkers, _ = common.shape
    common = common.reshape(group * walkers, -1)
    kernel = linalg.block_diag(*gather_group(specific @ specific.T + lift))
    solution = _solved(kernel + common @ common.T / group, damping, gather_group(targets).ravel())
    direction = solution.reshape(group, walkers)[place_in_group()] @ rows
    return direction.at[is_pooled].set(solution @ common / group)


def _solved(
    kernel: Float[Array, "n n"], damping: float | Array, targets: Float[Array, " n"]
) -> Float[Array, " n"]:
    # Rounding can make the kernel indefinite, by an amount that grows with its size.
    shift = damping + jnp.finfo(kernel.dtype).eps * jnp.trace(kernel)
    kernel += shift * jnp.eye(len(kernel), dtype=kernel.dtype)
    return unbatched(lambda a, b: linalg.cho_solve(linalg.cho_factor(a), b))(kernel, targets)
