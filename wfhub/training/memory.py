"""An estimate of a run's peak memory, made before any of it is allocated."""

import contextlib
import os
import re
from pathlib import Path

import jax

from wfhub.ansatz.model import count_weights
from wfhub.ansatz.sizes import jet_bytes
from wfhub.errors import InputError
from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.excitations import virtual_count
from wfhub.orbitals.system import placeholder_system
from wfhub.runtime.cluster import host_count, process_count
from wfhub.runtime.devices import Devices
from wfhub.runtime.target import target
from wfhub.training.optimizers.responses import JETS_KEPT
from wfhub.training.settings import Settings
from wfhub.training.user_code import NO_CODE

_LIBRARIES_AND_COMPILER = 1.7e9
# Compiling Gauss-Newton for a CPU takes more than most runs do afterwards.
_PEAK_OF_COMPILER = 3.9e9
# A CPU's compiled code keeps this for each shape of molecule, and Gauss-Newton's twice as much.
_CODE_PER_SHAPE = 0.25e9
_ACCELERATOR_WALKERS = (2048, 1024, 512)
_HEADS_PER_ATOM = 240  # and electron, for three determinants


def check_memory(settings: Settings, molecules: list[Molecule]) -> float:
    """The estimate in bytes. Raises InputError if the machine has less."""
    devices = Devices.for_walkers(settings.batch_size, settings.scheduler.group)
    needed = _estimate(settings, molecules, devices.mesh.size)
    available = _available(devices)
    if available and needed > available:
        others = " or states" * (settings.orbitals.states > 1)
        others += " or sizes of molecule" * (_shape_count(molecules) > 1)
        raise InputError(
            f"This run needs about {needed / 1e9:.1f} GB of memory, and there are "
            f"{available / 1e9:.1f} GB. Use fewer walkers{others}."
        )
    return needed


def affordable_walkers(settings: Settings, molecules: list[Molecule]) -> int:
    """The default. An accelerator idles with few walkers, so it gets as many as fit with ease."""
    process_count()  # JAX must not start before the processes have joined
    for walkers in () if target().is_cpu else _ACCELERATOR_WALKERS:
        needed = _estimate(settings.model_copy(update={"walkers": walkers}), molecules, 1)
        if needed < target().memory / 2:
            return walkers
    return Settings().walkers


def _estimate(settings: Settings, molecules: list[Molecule], devices: int) -> float:
    walkers = settings.batch_size * settings.scheduler.group
    n_el = max(molecule.n_electrons for molecule in molecules)
    jet = max(jet_bytes(settings.ansatz, m.n_electrons, len(m.symbols)) for m in molecules)
    jet *= 1 + settings.ecp
    weights = 4 * count_weights(NO_CODE.ansatz(settings).shapes(placeholder_system()))
    if settings.ansatz.heads == "dense" and settings.sharing != "all":
        weights += 4 * max(_HEADS_PER_ATOM * len(m.symbols) * m.n_electrons for m in molecules)
    if settings.orbitals.train_excitations:
        weights += 4 * 3 * max(_excitations(settings, m) for m in molecules) ** 2
    # The backward pass keeps every layer's values, where the Laplacian keeps a few Jacobians.
    backward = walkers * (1.7 * jet / n_el + 4000 * n_el)
    chunks = 16 * devices * jet * (8 if settings.forces else 1)
    all_shared = settings.sharing in ("95", "all") and settings.polish_after is None
    copies = 2 if all_shared else 8 * devices
    geometries = len(molecules) * (12 * n_el * settings.walkers + copies * weights)
    solve = 3 * walkers * weights if settings.optimizer.name == "lbfgs" else 0
    if settings.optimizer.name == "spring":
        solve = (devices + 2) * walkers * weights + 12 * devices * walkers**2
    if settings.optimizer.name == "gauss-newton":
        backward, solve = 0, (devices + 4) * walkers * weights + 12 * devices * walkers**2
        chunks = max(chunks, 16 * devices * jet * JETS_KEPT)
        history, share = settings.optimizer.history, settings.optimizer.history_share
        remembered = history * (round(share * weights) + 16 * history)
        solve += remembered * (4 * devices + (0 if settings.sharing == "all" else len(molecules)))
    fixed = _LIBRARIES_AND_COMPILER * process_count()
    running = fixed + max(backward + solve, chunks) + geometries
    if not target().is_cpu:
        return running
    code = _CODE_PER_SHAPE * (_shape_count(molecules) - 1) * process_count()
    if settings.optimizer.name != "gauss-newton":
        return running + code
    return max(running, _PEAK_OF_COMPILER * process_count()) + 2 * code


def rough_shape(molecule: Molecule) -> tuple[int, ...]:
    """Molecules that differ in it compile apart. Their orbitals may divide them further."""
    return molecule.n_up, molecule.n_down, len(molecule.symbols), int(sum(molecule.numbers > 2))


def _shape_count(molecules: list[Molecule]) -> int:
    return len(set(map(rough_shape, molecules)))


def _excitations(settings: Settings, molecule: Molecule) -> int:
    """The single ones of one spin."""
    cores = 0 if settings.ecp else int((molecule.numbers > 2).sum())
    valence = molecule.n_up - cores
    return valence * virtual_count(settings.orbitals.virtuals, valence)


def _available(devices: Devices) -> int | None:
    if statistics := jax.local_devices()[0].memory_stats():
        return int(statistics.get("bytes_limit", 0)) * devices.mesh.size
    if not hasattr(os, "sysconf"):
        return None
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *cgroup_limits(Path("/"))]) * host_count()


def cgroup_limits(root: Path) -> list[int]:
    """Of this process's group and all above it, since SLURM sets the limit on a job's."""
    try:
        memberships = (root / "proc/self/cgroup").read_text()
    except OSError:
        return []
    limits = []
    for controllers, group in re.findall(r"(?m)^\d+:([^:]*):/(.*)", memberships):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for level in (Path(group), *Path(group).parents):
            with contextlib.suppress(OSError, ValueError):  # not mounted, or without a limit
                limits.append(
                    int((root / "sys/fs/cgroup" / controllers / level / name).read_text())
                )
    return limits
