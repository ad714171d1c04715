"""Single and double excitations from the leading term, with trained or predicted amplitudes.

Backflow moves the nodes only as far as its small network can. These thousands of determinants move
them linearly, so they learn fast, and all follow from one inverse for each spin.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.determinants import Term, inverted
from wfhub.ansatz.jets import Jet, Value
from wfhub.ansatz.layers import Antisymmetry, Dense
from wfhub.runtime.fusion import add_up, settle

# The scale of the determinant itself among its excitations, and of the change that lifts it.
_UNEXCITED, _LIFT = 0.5, 0.3


class Excited(NamedTuple):
    """One spin's determinant and its excitations, in units of sign · exp(log_abs).

    A double is the antisymmetric product of an element of each of the `pair`.
    """

    sign: Float[Array, " walkers"]
    log_abs: Value
    own: Value  # (1, walkers)
    singles: Value  # (virtuals, valence, walkers)
    pair: tuple[Value, Value]


def summed(up: Excited, down: Excited, totals: list[Value]) -> Term:
    total = functools.reduce(operator.add, totals)
    return Term(total * (up.sign * down.sign), up.log_abs + down.log_abs)


def trained_sum(up: Excited, down: Excited) -> Value:
    """Adds weights of the calling module."""

    def form(name: str, left: Value, right: Value, virtuals: int = 0) -> Value:
        layer = Dense(right.shape[0], False, 0.0, Antisymmetry(virtuals), name=name)
        return jets.linear(lambda x: x.sum(0), layer(left) * right)

    left, right = (
        jets.concatenate([x.own * _UNEXCITED, jets.merge_leading(x.singles)]) for x in (up, down)
    )
    total = form("doubles", left, right)
    for name, same, other in _equal_spins(up, down):
        left, right = map(jets.merge_leading, same.pair)
        virtuals = same.singles.shape[0]
        total += form(f"{name}_doubles", left, right, virtuals) * other.own[0] * _UNEXCITED
    return total


def predicted_sum(
    up: Excited,
    down: Excited,
    patterns: dict[str, Float[Array, "patterns excitations excitations"]],
    shares: Float[Array, "2 patterns walkers"],
) -> Value:
    def form(name: str, left: Value, right: Value, own: Float[Array, "patterns walkers"]) -> Value:
        count, _, size = patterns[name].shape
        matrix = jnp.moveaxis(patterns[name], 0, 1).reshape(-1, count * size)
        each = jets.split_leading(jets.matmul(matrix, jets.merge_leading(left)), count)
        mixed = jets.total(each * own[:, None], 0)
        return jets.linear(lambda x: x.sum(0), mixed * jets.merge_leading(right))

    total = form("mixed", up.singles, down.singles, shares[0])
    for name, same, other in _equal_spins(up, down):
        total += form(name, *same.pair, shares[1]) * other.own[0]
    return total


def _equal_spins(up: Excited, down: Excited) -> list[tuple[str, Excited, Excited]]:
    """Each spin that has two electrons to excite and two places for them, with the other spin."""
    both = ("up", up, down), ("down", down, up)
    return [x for x in both if min(x[1].singles.shape[:2]) > 1]


def excited(occupied: Value, virtual: Value, core: int) -> Excited:
    """From orbitals of shape (orbital, electron, walkers). The first `core` are never replaced."""
    if not isinstance(occupied, Jet):
        sign, log_abs, table = _table(occupied, virtual)
        singles = table[:, core:]
        return Excited(sign, log_abs, jnp.ones_like(sign)[None], singles, (singles, singles))
    # Where the determinant vanishes, the table diverges, and float32 loses its Laplacian. So the
    # table is of a matrix that is lifted off the node, and Sherman-Morrison leads back.
    row, change = _lift(jax.lax.stop_gradient(occupied.value))
    extended = jets.concatenate([virtual, virtual[:1] * 0 + change])
    sign, log_abs, table = _table(occupied + row[:, None] * change, extended)
    along_row = jets.total(table * row, 1)
    own, correction = 1 - along_row[-1:], along_row[:-1, None] * table[-1:, core:]
    singles = own[:, None] * table[:-1, core:] + correction
    return Excited(sign, log_abs, own, singles, (table[:-1, core:], singles + correction))


def _lift(
    matrix: Float[Array, "n n walkers"],
) -> tuple[Float[Array, "n walkers"], Float[Array, "n walkers"]]:
    """The mixture of rows that comes nearest to vanishing, and a change that takes it away.

    Both are smooth. A choice by comparison could fall differently wherever XLA repeats it.
    """

    def unit(x: Float[Array, "n walkers"]) -> Float[Array, "n walkers"]:
        return x * jax.lax.rsqrt(add_up(x**2, 0) + 1e-30)

    scales = add_up(jnp.abs(matrix), 0)
    inverse = inverted(matrix[:, :, None])[2][:, :, 0] * scales[:, None]
    inverse /= add_up(add_up(jnp.abs(inverse), 0), 0)
    # One step of the power method.
    column = unit(add_up(inverse * add_up(inverse**2, 0), 1))
    row = unit(add_up(inverse * column[:, None], 0))
    return row, _LIFT * scales * unit(add_up(inverse * row, 1))


def _table(occupied: Value, virtual: Value) -> tuple[Float[Array, " walkers"], Value, Value]:
    """The determinant's sign and log magnitude, and virtual · occupied⁻¹."""
    sign, log_abs, inverse = (x[..., 0, :] for x in inverted(jets.primal(occupied)[:, :, None]))
    table = add_up(jets.primal(virtual)[:, :, None] * inverse, 1)
    if not (isinstance(occupied, Jet) and isinstance(virtual, Jet)):
        return sign, log_abs, table
    tangents, walkers = occupied.jacobian.shape[-3:], table.shape[-1]

    def by_walker(x: Array) -> Float[Array, "walkers rows columns tangents"]:
        return settle(settle(settle(x).reshape(-1, walkers)).T.reshape(walkers, *x.shape[:2], -1))

    def product(indices: str, left: Array, right: Array) -> Array:
        return settle(jnp.einsum(indices, left, right, precision="highest"))

    own, other = (
        product("wjk,wijt->wikt", by_walker(inverse)[..., 0], by_walker(x.jacobian))
        for x in (occupied, virtual)
    )
    slopes = other - product("wai,wikt->wakt", by_walker(table)[..., 0], own)
    jacobian = settle(
        settle(settle(slopes).reshape(walkers, -1)).T.reshape(*table.shape[:2], *tangents)
    )
    direct = virtual.laplacian - add_up(table[:, :, None] * occupied.laplacian, 1)
    crossed = jnp.moveaxis(product("wait,wikt->wak", slopes, own), 0, -1)
    curvature = (jnp.swapaxes(inverse, 0, 1) * occupied.laplacian).sum((0, 1))
    curvature -= (own * jnp.swapaxes(own, 1, 2)).sum((1, 2, 3))
    log_jet = Jet(log_abs, jnp.einsum("wiit->tw", own).reshape(tangents), curvature)
    return (
        sign,
        log_jet,
        Jet(table, jacobian, add_up(direct[:, :, None] * inverse, 1) - 2 * crossed),
    )
