"""K-FAC (Martens and Grosse 2015), with one Kronecker block for each dense layer.

The factors come from our own backward pass, which also yields the gradient. kfac-jax's pass would
be a second one, and it orders its operations anew in each process, which defeats the compilation
cache. kfac-jax damps and inverts them.

A rate is a step in imaginary time, and exciting a core electron costs up to hundreds of hartree,
so the plain step overshoots there. With `implicit_time`, the factors also hold the kinetic energy
of each direction, which shortens the step for just those.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from flax import traverse_util
from jaxtyping import Array, Float

from wfhub.ansatz.model import Weights
from wfhub.ansatz.paths import Path, from_layers, to_layers
from wfhub.runtime.fusion import long_product, settle
from wfhub.runtime.target import target
from wfhub.training.optimizers.kronecker import Block, kfac_utils, natural_gradients
from wfhub.training.optimizers.optimizer import Batch, Optimizer, layer_shapes
from wfhub.training.optimizers.signals import (
    Signal,
    layer_signals,
    signals_and_roughness,
)

_STEEPEST = 50.0  # per bohr
_FACTORS = ("inputs", "slopes")


@dataclass(frozen=True)
class Kfac(Optimizer):
    def __post_init__(self) -> None:
        kfac_utils()  # its import changes JAX's settings, which must not happen under a trace

    def init(self, weights: Weights) -> dict[str, Any]:
        """Named arrays, so that stored runs do not depend on kfac-jax's classes."""
        return traverse_util.unflatten_dict(
            {
                path: {
                    "inputs": jnp.zeros((inputs, inputs)),
                    "slopes": jnp.zeros((outputs, outputs)),
                    "weight": jnp.zeros(()),
                }
                for path, (inputs, outputs) in layer_shapes(weights).items()
            }
        )

    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        if time := self.settings.implicit_time:
            signals, roughness = signals_and_roughness(self.ansatz, weights, batch.evidence)
        else:
            signals, roughness = layer_signals(self.ansatz, weights, batch.evidence), {}
        own = {path: _moments(signal, batch.residuals) for path, signal in signals.items()}
        for path, rough in roughness.items():
            for name, values, slopes in zip(_FACTORS, signals[path][:2], rough[:2], strict=True):
                own[path][name] += time * _kinetic(values, slopes)
        moments = traverse_util.flatten_dict(self.averaged(traverse_util.unflatten_dict(own)))
        old, memory = traverse_util.flatten_dict(state), self.settings.memory
        pull, masks = self.pull(weights, rates), self.masks(weights)
        pulls = to_layers(pull.gradient) if pull else {}
        new: dict[Path, Array] = {}
        blocks = {}
        for path, signal in signals.items():
            weight, repeats = memory * old[*path, "weight"] + 1, signal.slopes.shape[1]
            for name in _FACTORS:
                kept = old[*path, name]
                new[*path, name] = kept + (moments[*path, name] - kept) / weight
            new[*path, "weight"] = weight
            factors = new[*path, "inputs"] / repeats, new[*path, "slopes"]
            blocks[path] = Block(
                *factors, moments[*path, "gradient"] * masks.get(path, 1) + pulls.get(path, 0)
            )

        natural = natural_gradients(blocks, self.settings.damping + (pull.stiffness if pull else 0))
        steps = {path: rates[path[0]] * masks.get(path, 1) * x for path, x in natural.items()}
        squared_norm = sum(rates[p[0]] * jnp.vdot(x, blocks[p].gradient) for p, x in steps.items())
        change = self.limited(from_layers(steps, weights), jnp.asarray(squared_norm))
        return change, traverse_util.unflatten_dict(new)


def _moments(signal: Signal, residuals: Float[Array, " walkers"]) -> dict[str, Array]:
    return {
        "inputs": _product(signal.inputs, signal.inputs),
        "slopes": _product(signal.slopes, signal.slopes),
        "gradient": signal.symmetry(_product(signal.inputs, settle(signal.slopes * residuals))),
    }


def _kinetic(
    values: Float[Array, "n repeats walkers"], slopes: Float[Array, "n repeats walkers"]
) -> Float[Array, "n n"]:
    """½ <∇x ∇x>, the kinetic energy that a factor's directions would add to ψ."""
    size, steepness = ((x**2).sum((0, 1)) for x in (values, slopes))
    # Near a node the slopes diverge, and their squares would have no mean.
    tamed = slopes * jnp.sqrt(size / (size + steepness / _STEEPEST**2 + 1e-30))
    return _product(*[settle(tamed)] * 2) / 2


def _product(
    a: Float[Array, "m repeats walkers"], b: Float[Array, "n repeats walkers"]
) -> Float[Array, "m n"]:
    if target().is_cpu:  # where an einsum would first transpose b
        return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T / a.shape[-1]
    return long_product("mrw,nrw->mn", a, b, split="r") / a.shape[-1]
