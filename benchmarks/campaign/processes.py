"""Each task runs in a process of its own, so that a crash or a hang costs that task alone."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.bench import ROOT

PART_SECONDS = 465
CORES = len(os.sched_getaffinity(0))


class Task(NamedTuple):
    function: str  # as module.name
    arguments: dict[str, Any]


def record(out: Path, finding: dict[str, Any]) -> None:
    line = json.dumps(finding)
    with (out / "findings.jsonl").open("a") as file:
        file.write(line + "\n")
    print(line[:400], flush=True)


class Supervisor:
    """Runs one part's tasks, and ends whatever outlives the part's time."""

    def __init__(self, part: str, out: Path, scratch: Path, rehearsal: bool) -> None:
        self.part, self.out, self.scratch, self.rehearsal = part, out, scratch, rehearsal
        self.failed: list[str] = []
        # A rehearsal may have few cores, and is not what the time was measured out for.
        self.deadline = time.time() + PART_SECONDS * (4 if rehearsal else 1)

    def run(self, tasks: list[Task], seconds: float = PART_SECONDS, memory: float = 0.75) -> None:
        """Side by side, one a core. Each may take this share of the card's `memory`."""
        until = self.deadline if self.rehearsal else min(self.deadline, time.time() + seconds)
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(lambda task: self._run_one(task, until, memory), tasks))

    def _run_one(self, task: Task, until: float, memory: float) -> None:
        label = {"part": self.part, "task": task.function, **task.arguments}
        context: dict[str, Any] = {
            "label": label,
            "out": str(self.out),
            "scratch": str(self.scratch),
        }
        context |= {"until": until, "rehearsal": self.rehearsal}
        command = [sys.executable, "-m", "benchmarks.campaign.worker", json.dumps([task, context])]
        began, outcome = time.time(), "out of time"
        with tempfile.TemporaryFile("w+") as log:
            process = subprocess.Popen(
                command,
                cwd=tempfile.mkdtemp(dir=self.scratch),
                env=os.environ | self._environment(memory),
                stderr=log,
                start_new_session=True,
            )
            try:
                outcome = "failed" if process.wait(max(until - began, 0)) else "passed"
            except subprocess.TimeoutExpired:
                pass
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
            log.seek(0)
            ending = {"outcome": outcome, "task_seconds": round(time.time() - began, 1)}
            if outcome != "passed":
                ending["error"] = log.read()[-6000:]
                self.failed.append(json.dumps(label))
        record(self.out, label | ending)

    def _environment(self, memory: float) -> dict[str, str]:
        paths = [str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = {
            "PYTHONPATH": os.pathsep.join(paths),
            "WFHUB_CACHE": str(Path(os.environ["WFHUB_CACHE"]).resolve()),
            "JAX_NUM_CPU_DEVICES": "1",
            "OMP_NUM_THREADS": "1",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            "XLA_PYTHON_CLIENT_MEM_FRACTION": f"{memory:.3f}",
        }
        quick = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_backend_optimization_level=0"}
        return environment | quick if self.rehearsal else environment
