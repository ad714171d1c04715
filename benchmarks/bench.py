"""What every benchmark is given: its folder, its size, and ways to run and to print."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from os import environ, pathsep
from pathlib import Path
from typing import Any

from tabulate import tabulate

import wfhub

ROOT = Path(__file__).resolve().parents[1]
WALKERS = 256


@dataclass(frozen=True)
class Bench:
    folder: Path
    quick: bool
    only: list[str]

    def rows[Row](self, full: dict[str, Row], toy: Row) -> list[tuple[str, Row]]:
        if unknown := set(self.only) - full.keys():
            raise SystemExit(f"There is no row {', '.join(unknown)}, only {', '.join(full)}.")
        return [("toy", toy)] if self.quick else [(x, full[x]) for x in self.only or full]

    def budget(self, **options: Any) -> dict[str, Any]:
        if not self.quick:
            return options
        settings = options.get("settings", {}) | {"sampler.burn_in": 20}
        toy = {"steps": min(options.get("steps", 4), 4), "eval_samples": 512, "precision": None}
        return options | toy | {"settings": settings}

    def run(self, name: str, workflow: Callable[..., Any], *given: Any, **options: Any) -> Any:
        """The run of this name, which is begun or completed if need be."""
        path = self.folder / f"{workflow.__name__}-{name}"
        if not path.exists():
            return workflow(*given, out=path, **self.budget(**options))
        is_finished = (path / "result.json").exists() and workflow is not wfhub.compare
        return wfhub.load_run(path) if is_finished else wfhub.resume(path)

    def in_new_process(self, *words: Any, source: Path = ROOT) -> tuple[Any, float]:
        """What `python -m WORDS` prints as JSON, and its seconds. Its cache starts out empty."""
        with tempfile.TemporaryDirectory() as cache:
            variables = environ | {"PYTHONPATH": pathsep.join(map(str, (source, ROOT)))}
            variables |= {} if self.quick else {"WFHUB_CACHE": cache}
            command, began = [sys.executable, "-m", *map(str, words)], time.monotonic()
            output = subprocess.check_output(command, cwd=self.folder, env=variables)
            return json.loads(output), time.monotonic() - began


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    print(tabulate(list(rows), list(header), "github", disable_numparse=True), flush=True)


def milli(value: float, error: float, digits: int = 1) -> str:
    return f"{1000 * value:.{digits}f} ± {1000 * error:.{digits}f}".replace("-", "\N{MINUS SIGN}")


def median_seconds(function: Callable[..., Any], *arguments: Any, budget: float = 1.0) -> float:
    """After one call to warm up, at least three calls."""
    import jax

    jax.block_until_ready(function(*arguments))
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        began = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - began)
    return statistics.median(times)
