"""Progress on standard error: a live bar in a terminal, plain lines anywhere else."""

import time

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, Task, TextColumn, TimeRemainingColumn
from rich.text import Text

from wfhub.progress import Listener

_SECONDS_BETWEEN_LINES = 15


def _energy_text(energy: float | None) -> str:
    return "" if energy is None else f"E = {energy:.4f} Ha"


class PlainLines(Listener):
    def __init__(self, console: Console) -> None:
        self._console = console
        self._began = self._stage_began = self._last_line = time.monotonic()
        self._total: int | None = None

    def stage(self, description: str, total: int | None = None) -> None:
        self._total, self._stage_began = total, time.monotonic()
        self._print(description)

    def note(self, text: str) -> None:
        self._print(text)

    def advance(self, done: float, energy: float | None = None) -> None:
        now = time.monotonic()
        if self._total and done and now - self._last_line >= _SECONDS_BETWEEN_LINES:
            share = min(done / self._total, 1)
            left = (now - self._stage_began) * (1 - share) / share
            self._print(f"  {share:4.0%}  {_minutes(left)} left  {_energy_text(energy)}".rstrip())

    def mute(self) -> None:
        self._console.quiet = True

    def close(self) -> None:
        """Nothing is left on the screen to clear."""

    def _print(self, text: str) -> None:
        self._last_line = time.monotonic()
        self._console.print(f"[{_minutes(self._last_line - self._began)}] {text}")


class _TimeLeft(TimeRemainingColumn):
    def render(self, task: Task) -> Text:
        return Text() if task.time_remaining is None else super().render(task) + " left"


class LiveBar(PlainLines):
    """Each stage leaves its line, and the current one has a bar beneath it."""

    def __init__(self, console: Console) -> None:
        super().__init__(console)
        self._bar = Progress(
            SpinnerColumn(),
            BarColumn(),
            TextColumn("{task.description}"),
            _TimeLeft(compact=True),
            console=console,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
        )

    def stage(self, description: str, total: int | None = None) -> None:
        super().stage(description, total)
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        self._bar.add_task("", total=total)
        self._bar.start()

    def advance(self, done: float, energy: float | None = None) -> None:
        self._bar.update(self._bar.task_ids[0], completed=done, description=_energy_text(energy))

    def close(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()


def _minutes(seconds: float) -> str:
    return f"{int(seconds // 60):02d}:{int(seconds % 60):02d}"
