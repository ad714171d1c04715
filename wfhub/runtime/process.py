"""Settings of the whole process, which must be made before JAX starts."""

import contextlib
import ctypes
import functools
import os
import platform

import jax

from wfhub.runtime.gpus import expects_card

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8


@functools.cache
def tune_process() -> None:
    """Sets the process up for many short steps on small arrays. Done once, by the first run."""
    _use_all_cores()
    # A card has scratch space of its own, and its compiler's threads would queue for one arena.
    if platform.libc_ver()[0] == "glibc" and not expects_card():
        # XLA allocates its scratch space anew for each call. By default glibc hands so large a
        # block back to the kernel, and faulting it in again takes a third of a step. Only the
        # main arena can keep a block of more than 64 MB, as Gauss-Newton's are.
        mallopt = ctypes.CDLL(None).mallopt
        for option, size in (
            (_M_ARENA_MAX, 1),
            (_M_MMAP_THRESHOLD, 2**28),
            (_M_TRIM_THRESHOLD, 2**29),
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
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", core_count())


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1
