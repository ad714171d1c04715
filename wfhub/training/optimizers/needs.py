"""What an optimiser needs measured at the walkers, besides their local energies."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from wfhub.ansatz.model import Electrons, PerWalker, Weights
from wfhub.orbitals.system import System
from wfhub.runtime.devices import ELECTRONS, EVERYWHERE
from wfhub.vmc.walkers import Kernels

# A compiled function with its arguments.
Call = tuple[Any, tuple[Any, ...]]


class Positions(NamedTuple):
    system: System
    electrons: Electrons


class Implicit(NamedTuple):
    """τ and E of the operator 1 + τ (H - E). E is NaN before any energy is known."""

    time: Float[Array, ""] | Any
    level: Float[Array, ""] | Any


class Need(NamedTuple):
    """`read` turns the outputs of `call` into energies and evidence, which lies by `layout`."""

    call: Callable[[Kernels, Weights, Positions, Implicit], Call]
    read: Callable[[Any, Positions], tuple[PerWalker, Any]]
    layout: Any


# The evidence is the positions themselves, at which the optimiser differentiates log|ψ|.
ENERGIES = Need(
    call=lambda kernels, weights, at, _: (kernels.energy, (weights, *at)),
    read=lambda local, at: (local.energy, at),
    layout=Positions._make((EVERYWHERE, ELECTRONS)),
)
