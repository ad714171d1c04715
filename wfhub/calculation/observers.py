"""Who hears of each step: the user's callback, and TensorBoard."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from wfhub.errors import InputError
from wfhub.runtime.cluster import is_leader
from wfhub.settings.options import Callback
from wfhub.training.settings import Settings
from wfhub.training.state import Record


def check_observers(settings: Settings) -> None:
    if settings.tensorboard and not importlib.util.find_spec("tensorboardX"):
        raise InputError("TensorBoard logging needs tensorboardX: pip install tensorboardX")


def to_callback(callback: Callback | None) -> Callable[[Record], bool]:
    """Only True asks to stop, so that a callback may end with any other call."""

    def observe(record: Record) -> bool:
        answer = callback and callback(record._asdict())
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return observe


@contextlib.contextmanager
def observing(
    folder: Path, settings: Settings, step: int, callback: Callback | None
) -> Iterator[Callable[[Record], bool]]:
    """Yields a function that passes a record on, and tells whether the user wants to stop."""
    check_observers(settings)
    with contextlib.ExitStack() as stack:
        writer = None
        if settings.tensorboard and is_leader():
            from tensorboardX import SummaryWriter

            # Steps after the checkpoint are about to be made again.
            writer = SummaryWriter(str(folder / "tensorboard"), purge_step=step + 1, flush_secs=10)
            stack.callback(writer.close)

        def observe(record: Record) -> bool:
            if writer and not record.rejected:
                for name in ("energy", "local_energy_std", "acceptance"):
                    writer.add_scalar(
                        f"{name}/{record.geometry}", getattr(record, name), record.step
                    )
            return to_callback(callback)(record)

        yield observe
