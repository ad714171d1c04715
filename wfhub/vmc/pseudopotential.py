"""A pseudopotential's terms in the local energy. docs/pseudopotentials.md has the method."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wfhub.ansatz.jets import primal
from wfhub.ansatz.model import Amplitude, Electrons, PerWalker
from wfhub.ansatz.pairs import from_nuclei
from wfhub.orbitals.cores import Cores
from wfhub.orbitals.system import System
from wfhub.runtime.fusion import add_up, settle

_TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
_OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
# By the number of projectors.
_CORNERS = {1: _TETRAHEDRON, 2: _OCTAHEDRON}
_REFINEMENTS = 4
_LARGEST_LOG_RATIO = 40.0


class Quadrature(NamedTuple):
    """Which electron each slot moves about which atom, how much that counts, and to where."""

    picks: Float[Array, "slots atoms n_el walkers"]
    weights: Float[Array, "slots walkers"]
    directions: Float[Array, "3 points slots walkers"]


def local_term(cores: Cores, distances: Float[Array, "atoms n_el walkers"]) -> PerWalker:
    """What comes on top of the ions' Coulomb attraction."""
    inverse, plain, linear = _radial(cores.local, distances)
    return add_up(add_up(inverse / distances + plain + linear * distances, 0), 0)


def drawn(system: System, electrons: Electrons) -> Quadrature:
    """Random, but seeded by each walker's own digits: no state to store, shard or resume."""
    cores, (nuclei, electrons) = system.cores, jax.lax.stop_gradient((system.nuclei, electrons))
    assert cores is not None
    bits = jax.lax.bitcast_convert_type(electrons.astype(jnp.float32), jnp.uint32)
    sums = bits.sum(1, dtype=jnp.uint32)
    keys = jax.random.wrap_key_data(
        jnp.stack([sums[0] ^ (sums[2] << 16), sums[1] ^ (sums[2] >> 8)], 1), impl="threefry2x32"
    )
    uniform = jax.vmap(lambda key: jax.random.uniform(key, (1 + 3 * cores.slots,), jnp.float32))
    numbers = settle(uniform(keys).T.astype(electrons.dtype))

    strengths = add_up(_radial(cores.projected, primal(from_nuclei(electrons, nuclei)[1])), 0)
    picks, weights = _picked(strengths.reshape(-1, strengths.shape[-1]), cores.slots, numbers[0])
    corners = _CORNERS[cores.projected.shape[1]].astype(electrons.dtype)
    axes = _random_axes(*numbers[1:].reshape(3, cores.slots, -1))
    directions = add_up(axes[:, :, None] * corners.T[:, None, :, None, None], 0)
    return Quadrature(picks.reshape(cores.slots, *strengths.shape), weights, settle(directions))


def nonlocal_term(
    psi: Callable[[System, Electrons], Amplitude],
    system: System,
    electrons: Electrons,
    own: Amplitude,
    quadrature: Quadrature,
) -> PerWalker:
    """`psi` gets all points at once, the walkers varying fastest. `own` is ψ at `electrons`."""
    cores, (picks, weights, directions) = system.cores, quadrature
    assert cores is not None
    offsets, distances = map(primal, from_nuclei(electrons, system.nuclei))

    def picked(x: Float[Array, "n atoms n_el walkers"]) -> Float[Array, "n slots walkers"]:
        return add_up(add_up(x[:, None] * picks, 2), 2)

    offset = picked(offsets)[:, None]
    radius = jnp.sqrt(add_up(offset**2, 0))
    mover = jnp.swapaxes(add_up(picks, 1), 0, 1)[:, None]
    moved = electrons[:, :, None, None] + mover * (radius * directions - offset)[:, None]
    _, points, slots, walkers = directions.shape
    if system.nuclei.ndim == 3:  # for forces, each walker has its own
        system = replace(system, nuclei=jnp.tile(system.nuclei, points * slots))
    there = psi(system, settle(settle(moved).reshape(3, electrons.shape[1], -1)))
    signs, logs = (x.reshape(points, slots, walkers) for x in there)
    ratios = signs * own.sign * jnp.exp(jnp.minimum(logs - own.log_abs, _LARGEST_LOG_RATIO))

    strength, *on_p = picked(_radial(cores.projected, distances))
    if on_p:
        strength += 3 * on_p[0] * add_up(directions * offset, 0) / radius
    return add_up(weights * add_up(strength * ratios, 0), 0) / points


def _radial(
    table: Float[Array, "2 n terms atoms"], distances: Float[Array, "atoms n_el walkers"]
) -> Float[Array, "n atoms n_el walkers"]:
    exponents, strengths = table[..., None, None]
    return add_up(strengths * jnp.exp(-exponents * distances**2), 1)


def _picked(
    sizes: Float[Array, "pairs walkers"], slots: int, start: PerWalker
) -> tuple[Float[Array, "slots pairs walkers"], Float[Array, "slots walkers"]]:
    """Systematic sampling. Large pairs are always taken, and the rest in proportion to size.

    Each counts as 1 / its chance, so the sum has no bias, and none outweighs the threshold.
    """
    # Each refinement lowers the threshold, and keeps the chances' sum within the slots.
    threshold = sizes.sum(0) / slots + 1e-20
    for _ in range(_REFINEMENTS):
        is_small = sizes <= threshold
        spare = jnp.maximum(slots - (~is_small).sum(0), 1)
        threshold = (sizes * is_small).sum(0) / spare + 1e-20
    chances = jnp.minimum(sizes / threshold, 1)
    marks = (start + jnp.arange(slots, dtype=sizes.dtype)[:, None])[:, None]
    index = (jnp.cumsum(chances, 0) <= marks).sum(1)
    picks = jax.nn.one_hot(
        jnp.minimum(index, len(sizes) - 1), len(sizes), axis=1, dtype=sizes.dtype
    )
    chance = (picks * chances).sum(1)
    return settle(picks), jnp.where(index < len(sizes), 1 / jnp.maximum(chance, 1e-30), 0)


def _random_axes(
    height: Float[Array, "*shape"], longitude: Float[Array, "*shape"], turn: Float[Array, "*shape"]
) -> Float[Array, "3 3 *shape"]:
    """Three perpendicular directions, uniform over all rotations, from numbers in [0, 1)."""
    z, (longitude, turn) = 2 * height - 1, (2 * np.pi * x for x in (longitude, turn))
    ring, x, y = jnp.sqrt(1 - z**2), jnp.cos(longitude), jnp.sin(longitude)
    south, east = jnp.stack([z * x, z * y, -ring]), jnp.stack([-y, x, 0 * x])
    cos, sin = jnp.cos(turn), jnp.sin(turn)
    return jnp.stack(
        [cos * south + sin * east, cos * east - sin * south, jnp.stack([ring * x, ring * y, z])]
    )
