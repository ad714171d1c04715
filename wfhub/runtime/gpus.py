"""The NVIDIA cards that a Linux machine has, whether or not JAX can use them."""

import contextlib
import os
from importlib import metadata
from pathlib import Path

import jax

_NVIDIA, _DISPLAY_CONTROLLER = "0x10de", "0x03"


def nvidia_cards(root: Path = Path("/")) -> int:
    count = 0
    for device in root.glob("sys/bus/pci/devices/*"):
        with contextlib.suppress(OSError):
            vendor, kind = ((device / name).read_text() for name in ("vendor", "class"))
            count += vendor.startswith(_NVIDIA) and kind.startswith(_DISPLAY_CONTROLLER)
    return count


def has_visible_card() -> bool:
    """Whether there is one that nobody has hidden from JAX. It does not start JAX."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    # A job that asked for no GPU may still land on a node that has some.
    is_hidden |= "SLURM_JOB_ID" in os.environ and "CUDA_VISIBLE_DEVICES" not in os.environ
    is_hidden |= jax.config.values["jax_platforms"] == "cpu"
    return not is_hidden and nvidia_cards() > 0


def expects_card() -> bool:
    """Whether JAX should find one, once it starts."""
    return has_visible_card() and bool(metadata.entry_points(group="jax_plugins"))
