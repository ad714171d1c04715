"""Whether a device computes what the CPU does in float64, and whether the main job works on it."""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

import wfhub
from benchmarks.bare import energy_arguments, prepared
from benchmarks.campaign.worker import Context
from wfhub.runtime.devices import AXIS, ELECTRONS, EVERYWHERE, PER_WALKER, Devices
from wfhub.training.optimizers.needs import ENERGIES, Implicit, Positions
from wfhub.training.update import update_kernel
from wfhub.vmc.walkers import kernels

_SMALL = {"walkers": 32, "sampler.burn_in": 60}
# Medians over walkers, in atomic units. TensorFloat-32 keeps three digits, and would miss them.
_TOLERANCES = {"log_abs": 1e-4, "local_energy": 1e-3, "force": 1e-3, "response": 1e-3}
_UPDATE_TOLERANCE = 0.05  # of the step's length
_CHEMICAL_ACCURACY = 1.6e-3
_WFHUB = [sys.executable, "-m", "wfhub"]


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise SystemExit(otherwise)


def doctor(context: Context) -> None:
    report = wfhub.doctor()
    context.found(report=report)
    _require(report["ok"], " ".join(report["problems"]))


def _both(compute: Callable[..., Any], devices: Devices, *arguments: Any) -> tuple[Any, Any]:
    """`compute` on these devices as it is, and on the CPU in float64."""
    arguments = jax.device_get(arguments)
    found = jax.device_get(compute(devices, *arguments))
    cpu = jax.local_devices(backend="cpu")[0]
    with jax.enable_x64(), jax.default_device(cpu):
        wide = jax.tree.map(lambda x: x.astype("f8") if x.dtype.kind == "f" else x, arguments)
        return found, jax.device_get(compute(Devices(Mesh(np.array([cpu]), (AXIS,))), *wide))


def values(context: Context, molecule: str, base: str | None, settings: dict[str, Any]) -> None:
    trainer, state = prepared(molecule, base, settings | _SMALL)

    def compute(devices: Devices, *arguments: Any) -> dict[str, Any]:
        own = kernels(trainer.ansatz, devices, trainer.settings.sampler.proposal)
        inputs = (EVERYWHERE, EVERYWHERE, ELECTRONS)
        force, response = own.forces["warp"](*arguments)
        return {
            "log_abs": devices.spread(trainer.ansatz.log_abs, inputs, PER_WALKER)(*arguments),
            "local_energy": own.energy(*arguments).energy,
            "force": force,
            "response": response,
        }

    found, expected = _both(compute, trainer.devices, *energy_arguments(trainer, state))
    errors = {name: float(np.median(np.abs(found[name] - expected[name]))) for name in found}
    context.found(errors=errors)
    _require(all(errors[name] < _TOLERANCES[name] for name in errors), "A value is off.")


def update(
    context: Context, molecule: str, base: str | None, settings: dict[str, Any], optimizer: str
) -> None:
    trainer, state = prepared(molecule, base, settings | _SMALL | {"optimizer.name": optimizer})
    _, system, electrons = energy_arguments(trainer, state)
    old, _, _, _, rates, blends = trainer.inputs(state, [0])
    chosen = trainer.parts(state).optimizer
    # Any residuals test an update, and these need no local energy to be compiled.
    energies = np.tanh(np.linalg.norm(electrons, axis=0).mean(0) - 2)

    if optimizer == "adam":  # its first step is the gradient's sign, even where that is rounding
        states = jax.device_get(old.optimizer)
        for own in states.values():
            own["nu"] = jax.tree.map(lambda x: x + 1e-8, own["nu"])
        old = old._replace(optimizer=states)

    def compute(devices: Devices, old: Any, system: Any, electrons: Any, *rest: Any) -> Any:
        evidence = at = Positions(system, electrons)
        if chosen.need is not ENERGIES:
            own, time = kernels(trainer.ansatz, devices, "drift"), electrons.dtype.type(0.1)
            kernel, given = chosen.need.call(own, old.weights, at, Implicit(time, time * np.nan))
            evidence = chosen.need.read(kernel(*given), at)[1]
        new = update_kernel(chosen, devices)(old, evidence, *rest)[0]
        return ravel_pytree(new.weights)[0] - ravel_pytree(old.weights)[0]

    given = old, system, electrons, energies, 1 / (1 + energies**2), rates, blends
    found, expected = _both(compute, trainer.devices, *given)
    error = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    context.found(relative_error=error)
    _require(error < _UPDATE_TOLERANCE, "The update is off.")


def _result_of(*words: str) -> dict[str, Any]:
    return json.loads(subprocess.check_output([*_WFHUB, *words, "--json"]))


def _main_jobs_cache(context: Context) -> None:
    """Its own, so that it is empty at first."""
    os.environ["WFHUB_CACHE"] = f"{context.scratch}/main-job"


def main_job(context: Context, flags: list[str]) -> None:
    _main_jobs_cache(context)
    for cache in ("cold", "warm"):
        began = time.time()
        result = _result_of("finetune", *flags)
        above = result["energy"] - result["reference"]["energy"]
        context.found(cache=cache, seconds=time.time() - began, above=above, result=result)
        _require(abs(above) < _CHEMICAL_ACCURACY, "The main job missed chemical accuracy.")


def kill_and_resume(context: Context, flags: list[str]) -> None:
    _main_jobs_cache(context)
    steps = 320
    words = ["finetune", "--walkers", "256", *flags, "--steps", str(steps)]
    words += ["--eval-samples", "20000", "--set", "checkpoint_seconds=0.2"]
    history = Path("killed/history.csv")
    with subprocess.Popen([*_WFHUB, *words, "--out", "killed"]) as process:
        while process.poll() is None and not (history.exists() and history.stat().st_size > 500):
            time.sleep(0.02)
        process.kill()
    reached = len(wfhub.load_run("killed").history["step"])
    resumed, whole = _result_of("resume", "killed"), _result_of(*words)
    difference = resumed["energy"] - whole["energy"]
    error = math.hypot(resumed["energy_error"], whole["energy_error"])
    context.found(killed_at=reached, difference=difference, error=error)
    _require(0 < reached < steps == resumed["steps"], "It was not killed while it trained.")
    _require(abs(difference) < 4 * error, "The resumed run ends elsewhere.")
