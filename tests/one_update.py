"""One update on fixed walkers. As a script, on the devices of all processes."""

import sys

import jax
import numpy as np
from helpers import TINY, random_weights, resolved, scattered, solved
from jax.flatten_util import ravel_pytree

from wfhub.cli.main import main
from wfhub.orbitals.system import cast
from wfhub.runtime.devices import Devices
from wfhub.training.optimizers.needs import ENERGIES, Implicit, Positions
from wfhub.training.state import Learned
from wfhub.training.update import make_optimizer, update_kernel
from wfhub.training.user_code import NO_CODE
from wfhub.vmc.walkers import kernels

WALKERS = 64


def update_call(devices, optimizer, pooled):
    history = 96 * (optimizer == "gauss-newton" and devices.group == 1)
    settings = resolved(ansatz=TINY, optimizer={"name": optimizer, "history": history})
    ansatz, system = NO_CODE.ansatz(settings), cast(solved("H2", determinants=1)[2], np.float32)
    weights = jax.tree.map(np.float32, random_weights(ansatz, system))
    chosen = make_optimizer(ansatz, settings.optimizer, pooled)
    shapes = jax.eval_shape(chosen.init, weights)
    old = Learned(weights, weights, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))
    rates, arguments = dict.fromkeys(weights, np.float32(0.05)), []
    for seed in range(devices.group):
        electrons = np.float32(scattered(system, WALKERS, seed))
        energies = np.tanh(np.linalg.norm(electrons, axis=0).sum(0) - 3)
        importance = 1 / (1 + electrons[0, 0] ** 2)
        implicit = Implicit(np.float32(0.1), np.float32(0.1))
        arguments.append(
            (old, Positions(system, electrons), implicit, energies, importance, rates, rates)
        )
    old, at, implicit, *rest = devices.stack(arguments)
    kernel, given = chosen.need.call(kernels(ansatz, devices, "drift"), old.weights, at, implicit)
    evidence = at if chosen.need is ENERGIES else kernel(*given)[1]
    return update_kernel(chosen, devices), (old, evidence, *rest), weights


def weight_change(devices, optimizer, pooled=()):
    kernel, given, weights = update_call(devices, optimizer, pooled)
    news = devices.unstack(jax.device_get(kernel(*given)[0].weights))
    return np.array([ravel_pytree(new)[0] - ravel_pytree(weights)[0] for new in news])


if __name__ == "__main__":
    change = weight_change(Devices.for_walkers(WALKERS), "kfac")
    np.save(f"change-{jax.process_index()}-of-{jax.process_count()}.npy", change)
    main(sys.argv[1:])
