"""XLA's options, and JAX's persistent cache for as long as we compile."""

import contextlib
import functools
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache
from jaxlib import utils as jaxlib_utils

from wfhub.cache import cache_folder
from wfhub.runtime.target import target

_CPU_OPTIONS: dict[str, Any] = {
    # Keeps the barriers of `settle` until after fusion.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
}
# Trying out variants of each of our thousands of small kernels would take longer than most runs.
_GPU_OPTIONS: dict[str, Any] = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
_FATAL_ONLY = 3
_CACHE_TROUBLE = re.compile(r"Error \w+ persistent compilation cache entry for '(\w+)'")


def compiler_options() -> dict[str, Any]:
    return known_options(tuple((_CPU_OPTIONS if target().is_cpu else _GPU_OPTIONS).items()))


@functools.cache
def known_options(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those that this XLA takes. They only buy speed, and come and go between its versions."""
    probe = jax.jit(lambda: 0).lower()

    def is_known(chosen: dict[str, Any]) -> bool:
        try:
            probe.compile(compiler_options=chosen)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if is_known(dict(options)):
        return dict(options)
    return {name: value for name, value in options if is_known({name: value})}


@contextlib.contextmanager
def persistent_cache() -> Iterator[None]:
    """Caches what is compiled inside. A cache that the user has set up is left in charge."""
    folder = None if jax.config.values["jax_compilation_cache_dir"] else cache_folder("xla")
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # On every hit, XLA logs kilobytes about tuning flags that it mistakes for CPU features.
    jaxlib_utils.absl_set_min_log_level(_FATAL_ONLY)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", _CACHE_TROUBLE.pattern)
            yield
    finally:
        jaxlib_utils.absl_set_min_log_level(int(os.environ.get("TF_CPP_MIN_LOG_LEVEL") or 1))
        jax.config.update("jax_compilation_cache_dir", None)
        compilation_cache.reset_cache()
    for warning in caught:
        if trouble := _CACHE_TROUBLE.match(str(warning.message)):
            _discard(folder, trouble[1])
        else:
            warnings.warn(warning.message, stacklevel=3)


def _discard(folder: Path, function: str) -> None:
    """JAX never replaces an entry, so a damaged one would cost time for ever."""
    with contextlib.suppress(OSError):
        for entry in folder.glob(f"{function}-*"):
            entry.unlink()
