"""How each walker's log|ψ| and local energy respond to the weights, from one pass of the jets."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import traverse_util
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.jets import Value
from wfhub.ansatz.layers import Antisymmetry, Dense, observing
from wfhub.ansatz.model import Ansatz, Electrons, PerWalker, Weights
from wfhub.ansatz.paths import Path
from wfhub.ansatz.sizes import walker_bytes
from wfhub.orbitals.system import System
from wfhub.runtime.chunks import chunk_size, map_chunks
from wfhub.runtime.devices import ELECTRONS, EVERYWHERE, PER_WALKER, Devices
from wfhub.runtime.fusion import add_up, settle
from wfhub.runtime.rewriting import vectorised
from wfhub.training.optimizers.needs import Need
from wfhub.training.optimizers.signals import by_repeat
from wfhub.vmc.energy import energy_from_jet

# A backward pass keeps every layer's Jacobians, where the local energy keeps a few.
JETS_KEPT = 4


class Rows(NamedTuple):
    """Each walker's (1 + τ (H - E)) δψ / ψ, for a change of each weight and of ψ's norm."""

    layers: Weights  # each (walkers, inputs, outputs), with a bias as the last input
    norm: PerWalker


@functools.cache
def response_kernel(ansatz: Ansatz, devices: Devices) -> Any:
    def respond(
        weights: Weights,
        system: System,
        electrons: Electrons,
        time: Float[Array, ""],
        level: Float[Array, ""],
    ) -> tuple[PerWalker, Rows]:
        peak = JETS_KEPT * walker_bytes(ansatz.settings, system)
        return map_chunks(
            lambda chunk, _: energies_and_rows(ansatz, weights, system, chunk, time, level),
            electrons,
            chunk_size(peak, 8),
            walkers_first=True,
        )

    inputs = (EVERYWHERE, EVERYWHERE, ELECTRONS, EVERYWHERE, EVERYWHERE)
    return devices.spread(respond, inputs, PER_WALKER)


# Without the positions, molecules of different shapes can share an update's compilation.
ROWS = Need(
    call=lambda kernels, weights, at, implicit: (
        response_kernel(kernels.ansatz, kernels.devices),
        (weights, *at, *implicit),
    ),
    read=lambda energies_and_rows, _: energies_and_rows,
    layout=PER_WALKER,
)


def energies_and_rows(
    ansatz: Ansatz,
    weights: Weights,
    system: System,
    electrons: Electrons,
    time: Float[Array, ""],
    level: Float[Array, ""],
) -> tuple[PerWalker, Rows]:
    """`time` is τ. `level` is E, or NaN before any energy is known."""

    def of_norm(energies: PerWalker) -> PerWalker:
        return jax.lax.stop_gradient(1 + time * jnp.nan_to_num(energies - level))

    def nudged(nudges: dict[Path, Value]) -> tuple[Array, tuple[PerWalker, dict[Path, Any]]]:
        seen = {}

        def recording(visit: str) -> Any:
            def record(layer: Dense, inputs: Any, outputs: Any) -> Any:
                seen[visit, *layer.path] = inputs, outputs
                kinds[layer.path] = layer.use_bias, layer.symmetry
                return outputs + nudges[visit, *layer.path] if nudges else outputs

            return observing(record)

        with recording("jets"):
            sign, log_abs = ansatz.signed_jet(weights, system, electrons)
        with recording("quadrature"):
            psi = functools.partial(ansatz.amplitude, weights)
            energies = energy_from_jet(sign, log_abs, psi, system, electrons)
        return (of_norm(energies) * log_abs.value + time * energies).sum(), (energies, seen)

    kinds: dict[Path, tuple[bool, Antisymmetry]] = {}
    shapes = jax.eval_shape(nudged, {})[1][1]
    zeros = {key: jax.tree.map(jnp.zeros_like, outputs) for key, (_, outputs) in shapes.items()}
    slopes, (energies, seen) = vectorised(jax.grad(nudged, has_aux=True), zeros)
    rows: dict[Path, Array] = {}
    for key, (inputs, _) in seen.items():
        path = key[1:]
        has_bias, symmetry = kinds[path]
        row = symmetry(_row(inputs, slopes[key], has_bias, len(energies)))
        rows[path] = rows[path] + row if path in rows else row
    return energies, Rows(traverse_util.unflatten_dict(rows), of_norm(energies))


def _row(
    inputs: Value, slopes: Value, has_bias: bool, walkers: int
) -> Float[Array, "walkers inputs outputs"]:
    """A kernel acts alike on a jet's value, Jacobian and Laplacian, and a bias on its value."""
    first, *others = (
        jnp.einsum("wir,wor->wio", *(_by_walker(x, walkers) for x in pair), precision="highest")
        for pair in zip(jax.tree.leaves(inputs), jax.tree.leaves(slopes), strict=True)
    )
    row = sum(others, first)
    if not has_bias:
        return row
    of_bias = add_up(by_repeat(jets.primal(slopes), jets.primal(slopes).shape[-1]), 1)
    of_bias = add_up(by_repeat(of_bias, walkers), 1)
    return jnp.concatenate([row, of_bias.T[:, None]], 1)


def _by_walker(
    x: Float[Array, "features *shape"], walkers: int
) -> Float[Array, "walkers features _"]:
    """Left to itself, XLA would put the slopes' features last, which thrashes a CPU's cache.

    It would also copy twice for a transposition that is not followed by a reshape.
    """
    matrix = settle(settle(x).reshape(-1, walkers))
    return settle(matrix.T.reshape(walkers, len(x), -1))
