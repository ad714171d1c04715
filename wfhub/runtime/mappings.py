"""Linux's limit on a process's memory mappings.

XLA maps each loop that it compiles for a CPU by itself, and crashes once the mappings run out.
"""

import contextlib
import gc
import math
from collections.abc import Iterator
from pathlib import Path

import jax

from wfhub.errors import WfhubError

_LIMIT = Path("/proc/sys/vm/max_map_count")
_MOST_PER_SHAPE = 10_000  # Gauss-Newton's kernels take 7,000
_FOR_OTHER_USES = 1000


def spare_mappings() -> float:
    if not _LIMIT.exists():
        return math.inf
    return int(_LIMIT.read_text()) - Path("/proc/self/maps").read_bytes().count(b"\n")


def make_room(shapes: int) -> None:
    """Lets go of all compiled code, unless that of so many shapes of molecule surely fits too."""
    if spare_mappings() < (shapes + 1) * _MOST_PER_SHAPE:
        jax.clear_caches()
        gc.collect()


@contextlib.contextmanager
def first_of(shapes: int) -> Iterator[None]:
    """Around the compiling of one shape. Raises WfhubError if the others will not fit."""
    make_room(shapes)
    before = spare_mappings()
    yield
    left = spare_mappings()
    if shapes > 1 and left < (before - left) * (shapes - 1) + _FOR_OTHER_USES:
        raise WfhubError(
            f"The compiled code for {shapes} sizes of molecule needs about "
            f"{(before - left) * shapes:,} memory mappings, and Linux leaves {before:,}. Raise "
            "the limit with `sysctl vm.max_map_count=1048576`."
        )
