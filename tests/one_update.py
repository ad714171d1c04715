"""One update on fixed walkers. As a script, on the devices of all processes."""

import sys

import jax
import numpy as np
from helpers import TINY, random_weights, scattered, solved
from jax.flatten_util import ravel_pytree

from wfhub.cli.main import main
from wfhub.orbitals.system import cast
from wfhub.runtime.devices import Devices
from wfhub.training.optimizers.responses import response_kernel
from wfhub.training.settings import Settings
from wfhub.training.state import Learned
from wfhub.training.trainer import ansatz_of
from wfhub.training.update import OPTIMIZERS, make_optimizer, update_kernel

WALKERS = 64


def update_call(devices, optimizer, pooled):
    history = 96 * (optimizer == "gauss-newton" and devices.group == 1)
    settings = Settings(ansatz=TINY, optimizer={"name": optimizer, "history": history})
    ansatz, system = ansatz_of(settings), cast(solved("H2", determinants=1)[2], np.float32)
    weights = jax.tree.map(np.float32, random_weights(ansatz, system))
    shapes = jax.eval_shape(make_optimizer(ansatz, settings.optimizer).init, weights)
    old = Learned(weights, weights, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))
    rates, arguments = dict.fromkeys(weights, np.float32(0.05)), []
    for seed in range(devices.group):
        electrons = np.float32(scattered(system, WALKERS, seed))
        energies = np.tanh(np.linalg.norm(electrons, axis=0).sum(0) - 3)
        importance = 1 / (1 + electrons[0, 0] ** 2)
        arguments.append((old, system, electrons, energies, importance, rates, rates))
    kernel = update_kernel(ansatz, devices, settings.optimizer, pooled)
    given = devices.stack(arguments)
    if OPTIMIZERS[optimizer].needs_rows:
        seen = (
            given[0].weights,
            *given[1:3],
            *[devices.stack([np.float32(0.1)] * devices.group)] * 2,
        )
        given += (response_kernel(ansatz, devices)(*seen)[1],)
    return kernel, given, weights


def weight_change(devices, optimizer, pooled=()):
    kernel, given, weights = update_call(devices, optimizer, pooled)
    news = devices.unstack(jax.device_get(kernel(*given)[0].weights))
    return np.array([ravel_pytree(new)[0] - ravel_pytree(weights)[0] for new in news])


if __name__ == "__main__":
    change = weight_change(Devices.for_walkers(WALKERS), "kfac")
    np.save(f"change-{jax.process_index()}-of-{jax.process_count()}.npy", change)
    main(sys.argv[1:])
