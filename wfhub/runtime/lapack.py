"""Keeps LAPACK's calls unbatched.

A batched call waits for other threads of the pool that it runs on. When every
core's device makes one at the same time, they wait for ever.
"""

from collections.abc import Callable
from typing import Any

from jax.custom_batching import sequential_vmap

from wfhub.runtime.target import target


def unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, `vmap` makes a loop of it."""
    # The lambda hides default arguments, which would be traced.
    return sequential_vmap(lambda *arrays: function(*arrays)) if target().is_cpu else function
