"""A density that fills the nodes of ψ². Most of what is left to learn lies there.

It is ψ² (1 + strength · nearness / typical nearness), and so stays finite where ψ vanishes. A
sample's importance, ψ² over that density, makes its means those of ψ² again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.determinants import Expansion
from wfhub.ansatz.model import PerWalker
from wfhub.runtime.devices import AXIS

# As a typical nearness, it leaves ψ² as it is until the real one has been measured.
UNMEASURED = 1e12
# Right on a node, float32 loses the local energy. So the filling levels off before.
_MOST_FILLING = 3000.0


class Density(NamedTuple):
    log_root: PerWalker
    importance: PerWalker
    nearness: PerWalker


def guided(expansion: Expansion, strength: Float[Array, ""], typical: Float[Array, ""]) -> Density:
    """With no `strength` it is ψ² itself, and no matrix is inverted."""

    def plain() -> tuple[PerWalker, PerWalker]:
        log_abs = jets.primal(expansion.evaluate()[1])
        return log_abs, jnp.full_like(log_abs, typical)

    log_abs, nearness = jax.lax.cond(strength > 0, expansion.with_nearness, plain)
    filling = strength * nearness / typical
    filling /= 1 + filling / _MOST_FILLING
    return Density(log_abs + jnp.log1p(filling) / 2, 1 / (1 + filling), nearness)


def typical_nearness(density: Density) -> Float[Array, ""]:
    """The geometric mean over ψ², from the walkers of all devices."""
    logs = jnp.log(jnp.clip(density.nearness, 1e-3, UNMEASURED))
    total, weight = jax.lax.psum((density.importance @ logs, density.importance.sum()), AXIS)
    return jnp.exp(total / weight)
