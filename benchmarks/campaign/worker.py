"""One task's process."""

import importlib
import json
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from benchmarks.campaign.processes import record


@dataclass(frozen=True)
class Context:
    label: dict[str, Any]
    out: str
    scratch: str
    until: float
    rehearsal: bool

    @property
    def seconds_left(self) -> float:
        return self.until - time.time()

    def found(self, **finding: Any) -> None:
        record(Path(self.out), self.label | finding)


if __name__ == "__main__":
    (function, arguments), given = json.loads(sys.argv[1])
    module, name = function.split(".")
    needs_card = not given["rehearsal"] and name != "solve_orbitals"
    if needs_card and jax.default_backend() == "cpu":
        sys.exit("JAX sees no GPU. Use --quick to run on the CPU.")
    getattr(importlib.import_module(f"benchmarks.campaign.{module}"), name)(
        Context(**given), **arguments
    )
