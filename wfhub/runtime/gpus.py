"""The NVIDIA cards that a Linux machine has, whether or not JAX can use them."""

import contextlib
import os
from pathlib import Path

import jax

from wfhub.runtime.cluster import process_count

_NVIDIA, _DISPLAY_CONTROLLER = "0x10de", "0x03"


def nvidia_cards(root: Path = Path("/")) -> int:
    count = 0
    for device in root.glob("sys/bus/pci/devices/*"):
        with contextlib.suppress(OSError):
            vendor, kind = ((device / name).read_text() for name in ("vendor", "class"))
            count += vendor.startswith(_NVIDIA) and kind.startswith(_DISPLAY_CONTROLLER)
    return count


def unused_card() -> str | None:
    """A sentence, if there is a card that JAX does not see and that nobody has hidden from it."""
    process_count()  # JAX must not start before the processes have joined
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    # A job that asked for no GPU may still land on a node that has some.
    is_hidden |= "SLURM_JOB_ID" in os.environ and "CUDA_VISIBLE_DEVICES" not in os.environ
    is_hidden |= jax.config.values["jax_platforms"] == "cpu"
    if jax.default_backend() != "cpu" or is_hidden or not nvidia_cards():
        return None
    return (
        "This machine has an NVIDIA card that JAX does not see, so wfhub uses the CPU. Check the "
        "driver with nvidia-smi, and install wfhub with its [cuda13] or [cuda12] extra. "
        "JAX_PLATFORMS=cpu confirms the CPU."
    )
