"""`doctor`: whether this installation computes the right numbers, and how fast."""

import contextlib
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from huggingface_hub import constants
from jaxtyping import Array, Float

from wfhub.ansatz.model import Electrons, Weights
from wfhub.cache import cache_folder
from wfhub.calculation.baselines import solve_all
from wfhub.calculation.planning import plan
from wfhub.hub.base import contents, read_base
from wfhub.hub.names import bundled_bases
from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.system import System, cast
from wfhub.progress import listener, stopwatch
from wfhub.runtime.cluster import on_leader, process_count
from wfhub.runtime.compilation import compiler_options, persistent_cache
from wfhub.runtime.devices import ELECTRONS, EVERYWHERE, Devices, unused_card
from wfhub.runtime.target import Target, tracing_for
from wfhub.settings.layers import Request, Task
from wfhub.training.compiling import calls
from wfhub.training.state import State
from wfhub.training.trainer import Trainer
from wfhub.vmc.energy import kinetic, potential

_LIBRARIES = ["wfhub", "jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "flax"]
_LIBRARIES += ["kfac-jax", "optax", "pyscf", "numpy", "scipy", "ase", "huggingface-hub", "hf-xet"]
_BASE, _MOLECULE = "h6-shared", "H2"
_POINTS, _SECONDS = 16, 2.0
# Float32 is a hundred times closer. TensorFloat-32 products would be further off.
_TOLERANCE = 1e-4


def doctor() -> dict[str, Any]:
    """Checks this installation and its devices, and returns what `--json` prints.

    `ok` is true if there are no `problems`. The report names no user and no host.
    """
    report: dict[str, Any] = {
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        "python": platform.python_version(),
        "versions": _versions(),
        "caches": {name: _shown(cache_folder(name)) for name in ("xla", "casscf")}
        | {"hub": _shown(Path(constants.HF_HUB_CACHE))},
        "devices": [],
    }
    problems = [f"The {k} cache cannot be written." for k, x in report["caches"].items() if not x]
    try:
        problems += filter(None, [unused_card()])
        with persistent_cache():
            report |= _measured()
    except Exception as error:  # a broken installation is what this is for
        cause = str(error).partition("\n")[0].replace(str(Path.home()), "~")
        problems.append(f"The test calculation failed with {type(error).__name__}: {cause}")
    for device in report["devices"]:
        if not device["ok"]:
            problems.append(f"Device {device['id']} disagrees with the CPU in float64.")
    return report | {"problems": problems, "ok": not problems}


def _versions() -> dict[str, str]:
    found = {}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _shown(folder: Path | None) -> str | None:
    return str(folder).replace(str(Path.home()), "~", 1) if folder else None


def _measured() -> dict[str, Any]:
    base = read_base(bundled_bases()[_BASE], _BASE)
    manifest = plan(Request("doctor", Task(), [Molecule.load(_MOLECULE)], []), base).manifest
    [baseline] = solve_all(manifest.geometries, manifest.settings, None, tolerant=False)
    listener().stage("Compiling and comparing")
    trainer = Trainer(manifest.settings, [baseline.system], ())
    state = trainer.start(lambda fresh: fresh | contents(base)[1])
    state = trainer.burn_in(trainer.placed(state), 0)
    return {
        "devices": _compared(trainer, state, baseline.system),
        "processes": process_count(),
        "molecule": _MOLECULE,
        "samples_per_second": _speed(trainer, state),
    }


def _compared(trainer: Trainer, state: State, system: System) -> list[dict[str, Any]]:
    """Each device gets the same points. The median leaves out those near a node."""

    def values(weights: Weights, system: System, points: Electrons) -> Float[Array, "2 1 walkers"]:
        log_abs = trainer.ansatz.log_jet(weights, system, points)
        energies = kinetic(log_abs) + potential(system, points)
        return jax.numpy.stack([log_abs.value, energies])[:, None]

    weights = jax.device_get(state.best(0))
    points = np.asarray(state.sites[0].walkers.electrons)[..., :_POINTS]
    devices = Devices.for_walkers(_POINTS * jax.device_count())
    kernel = devices.spread(values, (EVERYWHERE, EVERYWHERE, ELECTRONS), ELECTRONS)
    found = kernel(weights, cast(system, np.float32), np.tile(points, devices.mesh.size))

    cpu = jax.local_devices(backend="cpu")[0]
    with jax.enable_x64(), jax.default_device(cpu), tracing_for(Target.of(cpu)):
        weights, points = jax.tree.map(lambda x: x.astype(np.float64), (weights, points))
        precise = jax.jit(values, compiler_options=compiler_options())
        expected = np.asarray(precise(weights, cast(system, np.float64), points))
    errors = np.median(np.abs(np.asarray(found).reshape(2, -1, _POINTS) - expected), -1)
    return [
        {"id": device.id, "kind": device.device_kind, "ok": bool((own < _TOLERANCE).all())}
        | {
            name: float(x) if np.isfinite(x) else None
            for name, x in zip(("log_abs_error", "local_energy_error"), own, strict=True)
        }
        for device, own in zip(devices.mesh.devices.flat, errors.T, strict=True)
    ]


def _speed(trainer: Trainer, state: State) -> float:
    """Local energies a second, with the moves between them, as in an evaluation."""
    both = calls(trainer, state, 0, ("sample", "energy")).values()

    def rounds(count: int) -> float:
        clock = stopwatch()
        for _ in range(count):
            jax.block_until_ready([kernel(*arguments) for kernel, arguments in both])
        return clock()

    rounds(1)
    # All processes must make the same number of calls.
    seconds = rounds(3)
    count = on_leader(lambda: max(3, round(3 * _SECONDS / seconds)))
    return count * trainer.settings.walkers / rounds(count)
