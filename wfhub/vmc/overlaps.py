"""Integrals between two states, from the walkers of both.

Together they sample (ψ² + φ²) / 2, over which ψφ is never more than 1. The walkers of one state
alone would meet the other's bulk only as rare, huge ratios.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wfhub.ansatz.model import PerWalker
from wfhub.runtime.devices import AXIS, EVERYWHERE, PER_WALKER, Devices
from wfhub.vmc.observables import dipole
from wfhub.vmc.walkers import Frozen, Values

# The first axis says whose walkers they are: the own state's, or the other's.
Pooled = Float[Array, "2 samples"]
_LARGEST_LOG, _BISECTIONS = 80.0, 24
# Independent estimates, whose scatter gives the error. Each has whole chains.
_GROUPS = 16
_MOVES = 6


class Bridge(NamedTuple):
    """Of normalised states. The mean of the `products` is their overlap."""

    products: Pooled
    ratios: Float[Array, " samples"]  # other / own, at the own walkers


class Transitions(NamedTuple):
    """Each group's estimates, between any two states. The diagonals are zero."""

    overlaps: Float[np.ndarray, "states states groups"]
    dipoles: Float[np.ndarray, "states states 3 groups"]


def bridged(own: Values, other: Values) -> Bridge:
    """Both states, at both sets of walkers. Their norms follow as in Bennett's method (1976)."""
    logs = jnp.clip(jnp.nan_to_num(other.log_abs - own.log_abs), -_LARGEST_LOG, _LARGEST_LOG)
    shares = jnp.stack([own.importance[0], other.importance[1]])
    shares /= shares.mean(1, keepdims=True)

    def narrowed(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        # At the right norms, the other state has half of the pooled density.
        is_low = (shares * jnp.tanh(logs - middle)).sum() > 0
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    logs -= jax.lax.fori_loop(0, _BISECTIONS, narrowed, (logs.min(), logs.max()))[0]
    signs = own.sign * other.sign
    return Bridge(shares * signs / jnp.cosh(logs), signs[0] * jnp.exp(logs[0]))


def values_at_both(own: Frozen, other: Frozen, guide: float) -> list[list[Values]]:
    """By state, and then by whose walkers they are."""
    return [
        [
            psi.kernels.values(psi.weights, psi.system, x.walkers, np.float32(guide * (x is psi)))
            for x in (own, other)
        ]
        for psi in (own, other)
    ]


@functools.cache
def penalty_kernel(devices: Devices) -> Any:
    def penalised(
        losses: PerWalker, values: list[list[Values]], strength: Float[Array, ""]
    ) -> PerWalker:
        """Adds the local values of strength · |other⟩⟨other|."""
        everyone = jax.lax.all_gather(values, AXIS, tiled=True)
        products, ratios = bridged(*(_stacked(jnp, x) for x in everyone))
        # With its own product in the overlap, a walker would be pushed even where there is none.
        overlaps = (products.sum() - products[0]) / (products.size - 1)
        terms = (overlaps * ratios).reshape(-1, len(losses))[jax.lax.axis_index(AXIS)]
        return losses + strength * terms

    return devices.spread(penalised, (PER_WALKER, PER_WALKER, EVERYWHERE), PER_WALKER)


def transitions(states: Sequence[Frozen], samples: float, rng: np.random.Generator) -> Transitions:
    """From so many fresh `samples` of each state."""
    chains, count = states[0].walkers.electrons.shape[-1], len(states)
    series, found = [psi.draws(rng, moves=_MOVES) for psi in states], []
    for _ in range(math.ceil(samples / chains)):
        # On a CPU, exchanges of unrelated calls that are under way together can deadlock.
        walkers = [jax.block_until_ready(next(draws)).walkers for draws in series]
        values = [
            [psi.kernels.values(psi.weights, psi.system, x, np.float32(0)) for x in walkers]
            for psi in states
        ]
        moments = [dipole(states[0].system, x.electrons) for x in walkers]
        found.append((jax.device_get(values), moments))

    def in_groups(*rounds: Float[np.ndarray, "*shape chains"]) -> Float[np.ndarray, "groups ..."]:
        by_chain = np.stack(rounds, -1)[..., : chains - chains % _GROUPS, :]
        return np.moveaxis(by_chain.reshape(*by_chain.shape[:-2], _GROUPS, -1), -2, 0)

    values, moments = jax.tree.map(in_groups, *found)
    overlaps, dipoles = np.zeros((count, count, _GROUPS)), np.zeros((count, count, 3, _GROUPS))
    for i, j in zip(*np.triu_indices(count, 1), strict=True):
        pair = (_stacked(np, [values[k][i], values[k][j]]) for k in (i, j))
        products = np.asarray(_bridged_groups(*pair).products, float)
        pooled = np.stack([moments[i], moments[j]], -2)
        # About the states' mean dipole, what is left of their overlap adds nothing.
        pooled -= pooled.mean((0, 2, 3), keepdims=True)
        overlaps[i, j] = overlaps[j, i] = products.mean((1, 2))
        dipoles[i, j] = dipoles[j, i] = (products[:, None] * pooled).mean((2, 3)).T
    return Transitions(overlaps, dipoles)


def _stacked(library: Any, both: list[Values]) -> Values:
    return Values(*(library.stack(field, -2) for field in zip(*both, strict=True)))


_bridged_groups = jax.jit(jax.vmap(bridged))
