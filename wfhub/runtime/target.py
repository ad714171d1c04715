"""The kind of device that a function is being traced for. A CPU and a GPU want different forms."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax

# For a back end that does not tell its memory.
_MODEST_MEMORY = 4 * 2**30


class Target(NamedTuple):
    is_cpu: bool
    memory: int  # the bytes of one accelerator that JAX may use

    @staticmethod
    def of(device: Any) -> "Target":
        if device.platform == "cpu":
            return Target(True, 0)
        return Target(False, int((device.memory_stats() or {}).get("bytes_limit", _MODEST_MEMORY)))


_target: ContextVar[Target | None] = ContextVar("target", default=None)


def target() -> Target:
    """Outside `tracing_for`, that of JAX's default back end."""
    return _target.get() or Target.of(jax.local_devices()[0])


@contextmanager
def tracing_for(chosen: Target) -> Iterator[None]:
    token = _target.set(chosen)
    try:
        yield
    finally:
        _target.reset(token)
