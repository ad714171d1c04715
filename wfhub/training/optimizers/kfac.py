"""K-FAC (Martens and Grosse 2015), on kfac-jax's curvature estimator.

kfac-jax finds the layers, holds their Kronecker factors, and damps and inverts them. The
factors' statistics come from our own backward pass, which also yields the gradient. kfac-jax's
pass would be a second one, and it orders its operations anew in each process, which defeats
the compilation cache.

A rate is a step in imaginary time, and exciting a core electron costs up to hundreds of hartree,
so the plain step overshoots there. With `implicit_time`, the factors also hold the kinetic energy
of each direction, which shortens the step for just those.
"""

from typing import Any

import jax
import jax.numpy as jnp
import kfac_jax
import optax
from flax import traverse_util
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.layers import Dense, observing
from wfhub.ansatz.model import Weights
from wfhub.training.optimizers.optimizer import Batch, Optimizer, layer_shapes, scaled
from wfhub.training.optimizers.signals import (
    Path,
    Signal,
    as_weights,
    layer_signals,
    signals_and_roughness,
)

_STEEPEST = 50.0  # per bohr


class Kfac(Optimizer):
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
            signals, roughness = signals_and_roughness(self.ansatz, weights, batch)
        else:
            signals, roughness = layer_signals(self.ansatz, weights, batch), {}
        own = {path: _moments(signal, batch.residuals) for path, signal in signals.items()}
        for path, rough in roughness.items():
            for name, values, slopes in zip(Signal._fields, signals[path], rough, strict=True):
                own[path][name] += time * _kinetic(values, slopes)
        moments = traverse_util.flatten_dict(self.averaged(traverse_util.unflatten_dict(own)))
        estimator, curvature = self.estimator(weights, batch)
        block_of = traverse_util.flatten_dict(estimator.params_block_index)
        old = traverse_util.flatten_dict(state)
        new: dict[Path, Array] = {}
        for path, signal in signals.items():
            block = curvature.blocks_states[block_of[*path, "kernel"]]
            block.average_repeats.value = jnp.asarray(signal.slopes.shape[1], signal.slopes.dtype)
            for factor, name in zip(block.factors, ("inputs", "slopes"), strict=True):
                factor.value, factor.weight = old[*path, name], old[*path, "weight"]
                factor.update(moments[*path, name], self.settings.memory, 1.0)
                new[*path, name], new[*path, "weight"] = factor.value, factor.weight

        gradient = traverse_util.unflatten_dict(
            {
                path: as_weights(moments[*path, "gradient"], (*path, "bias") in block_of)
                for path in signals
            }
        )
        natural = estimator.multiply_inverse(
            curvature,
            gradient,
            self.settings.damping,
            exact_power=False,
            use_cached=False,
            pmap_axis_name=None,
        )
        change = scaled(natural, rates)
        squared_norm = optax.tree.vdot(change, scaled(gradient, rates))
        return self.limited(change, squared_norm), traverse_util.unflatten_dict(new)

    def estimator(self, weights: Weights, batch: Batch) -> tuple[Any, Any]:
        """kfac-jax's estimator and its empty state. It refuses a weight that has no block."""
        estimator = kfac_jax.BlockDiagonalCurvature(self._tagged, auto_register_tags=False)
        return estimator, estimator.init(jax.random.key(0), (weights, batch), None, None)

    def _tagged(self, weights: Weights, batch: Batch) -> Float[Array, ""]:
        def tag(layer: Dense, inputs: Array, outputs: Array) -> Array:
            own = layer.variables["params"]
            # kfac-jax wants walkers first and features last.
            arguments = (outputs.T, inputs.T, own["kernel"], own.get("bias"))
            return kfac_jax.register_dense(*arguments, variant="repeated_dense").T

        with observing(tag):
            log_abs = self.ansatz.log_abs(weights, batch.system, batch.electrons)
        # With unit variance the Fisher matrix is <∇log|ψ| ∇log|ψ|>, and a rate is a time step.
        kfac_jax.register_normal_predictive_distribution(log_abs[:, None], variance=1.0)
        return log_abs.sum()


def _moments(signal: Signal, residuals: Float[Array, " walkers"]) -> dict[str, Array]:
    return {
        "inputs": _product(signal.inputs, signal.inputs),
        "slopes": _product(signal.slopes, signal.slopes),
        "gradient": _product(signal.inputs, jets.settle(signal.slopes * residuals)),
    }


def _kinetic(
    values: Float[Array, "n repeats walkers"], slopes: Float[Array, "n repeats walkers"]
) -> Float[Array, "n n"]:
    """½ <∇x ∇x>, the kinetic energy that a factor's directions would add to ψ."""
    size, steepness = ((x**2).sum((0, 1)) for x in (values, slopes))
    # Near a node the slopes diverge, and their squares would have no mean.
    tamed = slopes * jnp.sqrt(size / (size + steepness / _STEEPEST**2 + 1e-30))
    return _product(*[jets.settle(tamed)] * 2) / 2


def _product(
    a: Float[Array, "m repeats walkers"], b: Float[Array, "n repeats walkers"]
) -> Float[Array, "m n"]:
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T / a.shape[-1]
