"""What each dense layer saw and how log|ψ| responds to it: all that a natural gradient needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.layers import Antisymmetry, Dense, observing
from wfhub.ansatz.model import Ansatz, Weights
from wfhub.ansatz.paths import Path, from_layers
from wfhub.runtime.devices import AXIS
from wfhub.runtime.fusion import settle
from wfhub.training.optimizers.needs import Positions


class Signal(NamedTuple):
    """A layer acts many times for each walker: on every electron, say. A bias is an input of 1."""

    inputs: Float[Array, "inputs repeats walkers"]
    slopes: Float[Array, "outputs repeats walkers"]
    symmetry: Antisymmetry


def by_repeat(
    x: Float[Array, "features *shape"], walkers: int | None = None
) -> Float[Array, "features _ walkers"]:
    """The last axis is the walkers, or several rounds of these `walkers`."""
    return settle(settle(x).reshape(len(x), -1, walkers or x.shape[-1]))


def layer_signals(ansatz: Ansatz, weights: Weights, at: Positions) -> dict[Path, Signal]:
    """From one forward and one backward pass."""

    def nudged(nudges: dict[Path, Array]) -> tuple[Array, dict[Path, Signal]]:
        seen = {}

        def record(layer: Dense, inputs: Array, outputs: Array) -> Array:
            if layer.use_bias:
                inputs = jets.primal(jets.concatenate([inputs, jnp.ones_like(inputs[:1])]))
            seen[layer.path] = Signal(inputs, outputs, layer.symmetry)
            return outputs + nudges.get(layer.path, 0)

        with observing(record):
            return ansatz.log_abs(weights, *at).sum(), seen

    shapes = jax.eval_shape(nudged, {})[1]
    zeros = {path: jnp.zeros_like(x.slopes) for path, x in shapes.items()}
    slopes, seen = jax.grad(nudged, has_aux=True)(zeros)
    return {
        path: x._replace(inputs=by_repeat(x.inputs), slopes=by_repeat(slopes[path]))
        for path, x in seen.items()
    }


def signals_and_roughness(
    ansatz: Ansatz, weights: Weights, at: Positions
) -> tuple[dict[Path, Signal], dict[Path, Signal]]:
    """The signals, and their slopes as all electrons move along a random diagonal."""
    # A coordinate's late digits are a fair coin, and need no random state.
    coins = jnp.floor(at.electrons * 2**14) % 2
    return jax.jvp(
        lambda points: layer_signals(ansatz, weights, at._replace(electrons=points)),
        (at.electrons,),
        (2 * coins - 1,),
    )


def walker_gradients(ansatz: Ansatz, weights: Weights, at: Positions) -> Weights:
    """Each walker's gradient of log|ψ|, on a new first axis."""
    signals = layer_signals(ansatz, weights, at)
    layers = {path: x.symmetry(jnp.einsum("irw,orw->wio", *x[:2])) for path, x in signals.items()}
    return from_layers(layers, weights)


def centred_scores(gradients: Weights) -> Float[Array, "walkers weights"]:
    """This shard's gradients as one matrix, less their mean over all shards."""
    own = jnp.concatenate([x.reshape(len(x), -1) for x in jax.tree.leaves(gradients)], 1)
    return own - jax.lax.pmean(own.mean(0), AXIS)
