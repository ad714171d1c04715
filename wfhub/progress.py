"""How long work tells a listener where it is. Without one, it is silent."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Listener:
    def stage(self, description: str, total: int | None = None) -> None:
        """A new stage begins, with `total` units of work if that is known."""

    def note(self, text: str) -> None:
        """Something worth knowing, within the current stage."""

    def advance(self, done: float, energy: float | None = None) -> None:
        """The stage has got this far, with this running energy."""

    def mute(self) -> None:
        """Another process speaks for this run."""


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def stopwatch(start: float = 0.0) -> Callable[[], float]:
    began = time.perf_counter() - start
    return lambda: time.perf_counter() - began


def listener() -> Listener:
    return _listener.get() or Listener()


@contextmanager
def reporting_to(new: Listener) -> Iterator[None]:
    token = _listener.set(new)
    try:
        yield
    finally:
        _listener.reset(token)
