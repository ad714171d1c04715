"""How much a change of the weights would disturb the walkers of earlier steps.

Kronecker factors know this roughly for each layer, from many steps. The latest rows themselves
know what the layers can undo of each other.

Most whitened coordinates are damped to almost nothing. So of earlier rows, only the leading
coordinates are kept. Those of new rows all count, or the solve could overshoot.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import linalg
from jaxtyping import Array, Float, Int

from wfhub.runtime.devices import AXIS
from wfhub.runtime.fusion import combined, settle
from wfhub.runtime.lapack import unbatched

# The Kronecker factors' weight beside the latest rows.
_PRIOR = 0.2


class Whitening(NamedTuple):
    """A layer's curvature is diagonal in these two bases. `scales` is its inverse root."""

    input_basis: Float[Array, "inputs inputs"]
    output_basis: Float[Array, "outputs outputs"]
    scales: Float[Array, "inputs outputs"]

    @staticmethod
    def of(
        inputs: Float[Array, "inputs inputs"],
        outputs: Float[Array, "outputs outputs"],
        damping: float,
    ) -> "Whitening":
        """From the mean of a row times its transpose, in either order."""
        (left, input_basis), (right, output_basis) = map(
            unbatched(jnp.linalg.eigh), (inputs, outputs)
        )
        left, right = jnp.maximum(left, 0), jnp.maximum(right, 0)
        curvature = jnp.outer(left / (left.sum() + 1e-30), right)
        return Whitening(input_basis, output_basis, (curvature + damping) ** -0.5)

    def rows(self, rows: Float[Array, "walkers inputs outputs"]) -> Float[Array, "walkers n"]:
        white = self.input_basis.T @ (rows @ self.output_basis) * self.scales
        return white.reshape(len(rows), -1)

    def direction(self, white: Float[Array, " n"]) -> Float[Array, "inputs outputs"]:
        scaled = white.reshape(self.scales.shape) * self.scales
        return self.input_basis @ scaled @ self.output_basis.T


class Recent(NamedTuple):
    """One part's leading coordinates of the latest walkers, and their products with each other.

    A row whose product with itself is zero is forgotten.
    """

    rows: Float[Array, "recent n"]
    products: Float[Array, "recent recent"]


class Tug(NamedTuple):
    """A penalty's gradient in the rows' coordinates, and a bound on its curvature there."""

    gradient: dict[str, Float[Array, " _"]]
    stiffness: Float[Array, ""]


def solve_beside_recent(
    own: dict[str, Float[Array, "shard _"]],
    leading: dict[str, Int[Array, " _"]],
    targets: Float[Array, " shard"],
    recent: dict[str, Recent],
    slack: float,
    tug: Tug | None = None,
) -> tuple[dict[str, Float[Array, " _"]], dict[str, Recent]]:
    """The direction that explains `targets` and changes the recent rows least, by Woodbury.

    `slack` is the damping, over the kernel's median diagonal. Also returns the next rows.
    """

    def everyone(x: Array) -> Array:
        return jax.lax.all_gather(x, AXIS, tiled=True)

    def products_with(others: Array, mine: Array) -> Array:
        # XLA repacks the right factor of a product, so that should be the smaller one.
        return everyone(settle(others @ mine.T).T)

    picked = {part: settle(_columns(settle(x), leading[part])) for part, x in own.items()}
    rows = {part: everyone(x) for part, x in picked.items()}
    among_new = {part: products_with(rows[part], picked[part]) for part in own}
    crossed = {
        part: products_with(before, picked[part]) * (jnp.diag(products) > 0)
        for part, (before, products) in recent.items()
    }
    among_old = _total(x.products for x in recent.values())
    kernel = _total(products_with(everyone(x), x) for x in own.values())
    size, rounding = len(among_old), 32 * jnp.finfo(among_old.dtype).eps
    root = _root(among_old, _PRIOR * size + rounding * jnp.diag(among_old))
    known = linalg.solve_triangular(root, _total(crossed.values()).T, lower=True)

    unknown = kernel - known.T @ known
    damping, targets = slack * jnp.median(jnp.diag(unknown)), everyone(targets)
    shifts: dict[str, Array] = {}
    if tug:  # it shifts the direction around which we solve
        damping += tug.stiffness + 1e-20
        shifts = {part: x / damping for part, x in tug.gradient.items()}
        seen = _total(
            x.rows @ shifts[p][leading[p]] * (jnp.diag(x.products) > 0) for p, x in recent.items()
        )
        seen = linalg.solve_triangular(root, seen, lower=True)
        targets -= everyone(_total(x @ shifts[p] for p, x in own.items())) - seen @ known
    ridge = damping + rounding * jnp.diag(kernel) + 1e-20
    new = linalg.cho_solve((_root(unknown, ridge), True), targets)
    old = linalg.solve_triangular(
        root, known @ new + seen if tug else known @ new, lower=True, trans=1
    )

    following, count = {}, len(new)
    for part, (before, products) in recent.items():
        side = crossed[part][:, count:]
        joined = jnp.block([[products[count:, count:], side.T], [side, among_new[part]]])
        latest = jnp.concatenate([before[count:], rows[part]])
        following[part] = Recent(latest[-size:], joined[-size:, -size:])
    shares = new.reshape(jax.lax.axis_size(AXIS), -1)[jax.lax.axis_index(AXIS)]
    sums = jax.lax.psum({part: combined(shares, x) for part, x in own.items()}, AXIS)
    sums |= {part: sums[part] + x for part, x in shifts.items()}
    directions = {p: sums[p].at[leading[p]].subtract(combined(old, recent[p].rows)) for p in own}
    return directions, following


def _columns(x: Float[Array, "rows n"], indices: Int[Array, " kept"]) -> Float[Array, "rows kept"]:
    return x.at[:, indices].get(mode="promise_in_bounds")


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _root(symmetric: Float[Array, "n n"], ridge: Float[Array, " n"]) -> Float[Array, "n n"]:
    # LAPACK wants columns first, which for the transpose takes no copy.
    return jax.lax.linalg.cholesky(settle(symmetric + jnp.diag(ridge)).T, symmetrize_input=False)
