"""The devices that share the walkers."""

import contextlib
import ctypes
import functools
import os
import platform
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from wfhub.vmc.compilation import compiler_options

AXIS = "walkers"
EVERYWHERE = PartitionSpec()
PER_WALKER = PartitionSpec(AXIS)
ELECTRONS = PartitionSpec(None, None, AXIS)

_FEWEST_WALKERS_PER_DEVICE = 16
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


@functools.cache
def tune_process() -> None:
    """Sets the process up for many short steps on small arrays. Done once, by the first run."""
    _use_all_cores()
    if platform.libc_ver()[0] == "glibc":
        # XLA allocates its scratch space anew for each call. By default glibc hands so large a
        # block back to the kernel, and faulting it in again takes a third of a step.
        mallopt = ctypes.CDLL(None).mallopt
        for option, size in (
            (_M_MMAP_THRESHOLD, 2**26),
            (_M_TRIM_THRESHOLD, 2**28),
            (_M_TOP_PAD, 2**26),
        ):
            mallopt(option, size)


def _use_all_cores() -> None:
    """Makes each core a device, unless JAX has started or the user has chosen a number.

    XLA gains little from threads on arrays this small; a shard of walkers a core gains in full.
    """
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if chosen or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", cores or 1)


@dataclass(frozen=True)
class Devices:
    mesh: Mesh

    @staticmethod
    def for_walkers(walkers: int) -> "Devices":
        """As many devices as divide the walkers into useful shards."""
        tune_process()
        available = jax.local_devices()
        most = max(1, min(len(available), walkers // _FEWEST_WALKERS_PER_DEVICE))
        count = max(n for n in range(1, most + 1) if walkers % n == 0)
        return Devices(Mesh(np.array(available[:count]), (AXIS,)))

    @property
    def name(self) -> str:
        return f"{self.mesh.devices[0].device_kind} x {self.mesh.size}"

    def put(self, tree: Any, spec: PartitionSpec = EVERYWHERE) -> Any:
        return jax.device_put(tree, NamedSharding(self.mesh, spec))

    def spread(self, function: Callable[..., Any], inputs: Any, outputs: Any) -> Any:
        """Compiles `function` to run on each device's shard."""
        sharded = jax.shard_map(
            function, mesh=self.mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )
        return jax.jit(sharded, compiler_options=compiler_options())


def mean_over_devices(tree: Any) -> Any:
    """Averages in one exchange, rather than one for each leaf."""
    flat, unravel = ravel_pytree(tree)
    return unravel(jax.lax.pmean(flat, AXIS))
