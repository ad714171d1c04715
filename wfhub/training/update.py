"""One compiled update: clip, step, average, and reject what is not finite."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from wfhub.ansatz.model import Ansatz, PerWalker
from wfhub.ansatz.paths import replaced
from wfhub.runtime.devices import AXIS, EVERYWHERE, PER_WALKER, Devices, mean_over_group
from wfhub.runtime.fusion import settle
from wfhub.training.optimizers.adam import Adam
from wfhub.training.optimizers.gauss_newton import GaussNewton
from wfhub.training.optimizers.kfac import Kfac
from wfhub.training.optimizers.lbfgs import Lbfgs
from wfhub.training.optimizers.optimizer import Batch, Optimizer
from wfhub.training.optimizers.spring import Spring
from wfhub.training.optimizers.transformation import Transformation
from wfhub.training.settings import OptimizerSettings
from wfhub.training.state import Learned
from wfhub.training.user_code import NO_CODE, UserCode

OPTIMIZERS: dict[str, type[Optimizer]] = {
    "kfac": Kfac,
    "gauss-newton": GaussNewton,
    "spring": Spring,
    "adam": Adam,
    "lbfgs": Lbfgs,
}


class Outcome(NamedTuple):
    learned: Learned
    is_accepted: Bool[Array, ""]
    median_energy: Float[Array, ""]


def make_optimizer(
    ansatz: Ansatz,
    settings: OptimizerSettings,
    pooled: tuple[str, ...] = (),
    frozen: tuple[str, ...] = (),
    code: UserCode = NO_CODE,
) -> Optimizer:
    # The schedule reaches the kernel as arguments, so another one need not recompile.
    schedule = {"rate", "pretrained_rate", "shared_rate", "decay_steps", "averaging"}
    rest = settings.model_dump(exclude=schedule | {"pretrained_norm_limit"})
    kind = Transformation if settings.name == "optax" else OPTIMIZERS[settings.name]
    return kind(ansatz, OptimizerSettings(**rest), pooled, frozen, code)


@cache
def update_kernel(optimizer: Optimizer, devices: Devices) -> Any:
    def update(
        old: Learned,
        evidence: Any,
        energies: PerWalker,
        importance: PerWalker,
        rates: dict[str, Array],
        blends: dict[str, Array],
    ) -> Outcome:
        """`blends` is the share of each part's new weights in its running average."""
        everyone, importances = jax.lax.all_gather((energies, importance), AXIS, tiled=True)
        residuals = clipped_residuals(everyone, importances, optimizer.settings.clip)
        own = residuals.reshape(-1, len(energies))[jax.lax.axis_index(AXIS)]
        batch = Batch(evidence, own, importance / importances.mean())
        with jax.default_matmul_precision("highest"):
            change, state = optimizer.change(old.optimizer, old.weights, batch, rates)
        weights = optax.tree.sub(old.weights, change)
        average = {
            part: optax.incremental_update(weights[part], old.average[part], blends[part])
            for part in weights
        }
        if optimizer.frozen:  # to the last digit
            weights, average = (
                replaced(x, old.weights, optimizer.frozen) for x in (weights, average)
            )
        total = optax.tree.sum((change, optimizer.to_check(state), everyone))
        finite = settle(jnp.isfinite(mean_over_group(total) if optimizer.pooled else total))
        # A conditional would first copy the old state, which can be a hundred megabytes.
        learned = optax.tree.where(finite, Learned(weights, average, state), old)
        return Outcome(learned, finite, jnp.median(everyone))

    inputs = (EVERYWHERE, optimizer.need.layout, PER_WALKER, PER_WALKER, EVERYWHERE, EVERYWHERE)
    return devices.spread(update, inputs, EVERYWHERE, pooling=bool(optimizer.pooled))


def clipped_residuals(energies: PerWalker, importance: PerWalker, width: float) -> PerWalker:
    """Clipped and centred. A walker of little importance may stray the further."""
    offsets, roots = energies - jnp.median(energies), jnp.sqrt(importance)
    reach = width * jnp.abs(roots * offsets).mean() / roots
    clipped = jnp.clip(offsets, -reach, reach)
    return clipped - jnp.average(clipped, weights=importance)
