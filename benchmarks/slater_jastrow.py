"""PyQMC's Slater-Jastrow against `train --ecp` on water: energy against wall time.

Both use all cores and the same potential. Start-up counts, and evaluations do not.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from common import print_header, print_row
from pseudopotentials import CASES

import wfhub
from wfhub.progress import Listener, reporting_to

STEPS = (8, 16, 32, 64)


def run_pyqmc(environment: Path, iterations: int, bodies: int) -> str:
    python, water = environment / "bin" / "python", wfhub.Molecule.load("water")
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "pyqmc==0.8.1"], check=True)
    atoms = ";".join(
        f"{symbol} {x} {y} {z}"
        for symbol, (x, y, z) in zip(water.symbols, water.coords, strict=True)
    )
    runner = Path(__file__).with_name("pyqmc_runner.py")
    command = [python, runner, atoms, str(iterations), str(bodies)]
    return subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, text=True)


class EndOfTraining(Listener):
    time = 0.0

    def stage(self, description: str, total: int | None = None) -> None:
        if description.startswith("Evaluating") and not self.time:
            self.time = time.time()


def run_wfhub(began: float, budgets: list[int]) -> list[dict[str, Any]]:
    """One run, which is evaluated at each budget and then extended."""
    with tempfile.TemporaryDirectory() as folder, reporting_to(end := EndOfTraining()):
        run = wfhub.train("water", ecp=True, steps=budgets[0], eval_samples=20_000, out=folder)
        results = [run.result] + [wfhub.resume(run, steps=n).result for n in budgets[1:]]
    start_up = end.time - began - results[0]["training_seconds"]
    return [result | {"seconds": start_up + result["training_seconds"]} for result in results]


def in_new_process(cache: str, budgets: tuple[int, ...]) -> list[dict[str, Any]]:
    command = [sys.executable, __file__, "--child", str(time.time()), *map(str, budgets)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"WFHUB_CACHE": cache}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=12, help="PyQMC's")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path("runs/slater-jastrow"),
        help="PyQMC's environment and results; those found are reused",
    )
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        print(json.dumps(run_wfhub(float(args.child[0]), [int(x) for x in args.child[1:]])))
        return

    rows = []
    for bodies in (2, 3):
        saved = args.folder / f"pyqmc-{bodies}-body-{args.iterations}.jsonl"
        if not saved.exists():
            saved.write_text(run_pyqmc(args.folder / "env", args.iterations, bodies))
        for steps, line in enumerate(saved.read_text().splitlines()):
            rows.append((f"PyQMC, {bodies}-body Jastrow", json.loads(line) | {"steps": steps}))
    with tempfile.TemporaryDirectory() as cache:
        rows += [("wfhub, empty cache", row) for row in in_new_process(cache, STEPS)]
        rows += [("wfhub, filled cache", row) for row in in_new_process(cache, STEPS[:3])]

    print_header("Program", "Updates", "Seconds", "Above the estimate (mHa)")
    for program, row in rows:
        above = 1000 * (row["energy"] - CASES["water"][0])
        error = f"{above:.1f} ± {1000 * row['energy_error']:.1f}"
        print_row(program, row["steps"], f"{row['seconds']:.0f}", error)


if __name__ == "__main__":
    main()
