"""The cold main job and a step, in an earlier commit and in this checkout. Needs a git clone."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import ROOT, print_header, print_row

import wfhub

MAIN_JOB = ("finetune", "--base", "h6-shared", "--molecule", "H10")
SHORT = ("--steps", "52", "--eval-samples", "256", "--set", "sampler.burn_in=40")
RELEASE = "656201f"


def timed(source: Path, folder: Path, job: tuple[str, ...]) -> dict[str, Any]:
    """The result, with the whole process's seconds and a late step's milliseconds."""
    variables = os.environ | {"PYTHONPATH": str(source), "WFHUB_CACHE": str(folder / "cache")}
    command, began = [sys.executable, "-m", "wfhub", *job, "--json"], time.monotonic()
    result = json.loads(subprocess.check_output(command, cwd=folder, env=variables))
    seconds = time.monotonic() - began
    ends = wfhub.load_run(folder / result["run"]).history["seconds"]
    return result | {"seconds": seconds, "step": 1000 * np.median(np.diff(ends[-16:]))}


def whole(checkouts: dict[str, tuple[Path, Path]]) -> None:
    print_header("Code", "Device", "Seconds", "Steps", "Evaluated", "Above MRCI (mHa)")
    for label, places in checkouts.items():
        result = timed(*places, MAIN_JOB)
        above = 1000 * (result["energy"] - result["reference"]["energy"])
        print_row(
            label,
            result["device"],
            f"{result['seconds']:.0f}",
            result["steps"],
            f"{result['eval_samples']:,}",
            f"{above:.2f} ± {1000 * result['energy_error']:.2f}",
        )


def steps(checkouts: dict[str, tuple[Path, Path]]) -> None:
    """Of Gauss-Newton, once its history is full."""
    print_header("Molecule", *(f"{label} (ms)" for label in checkouts))
    for molecule in ("water", "ethene"):
        job = ("finetune", "--base", "universal-2", "--molecule", molecule, *SHORT)
        print_row(molecule, *(f"{timed(*x, job)['step']:.0f}" for x in checkouts.values()))


def main() -> None:
    parts = {"whole": whole, "steps": steps}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        earlier, first, second = (Path(tempfile.mkdtemp(dir=folder)) for _ in range(3))
        archive = subprocess.check_output(["git", "archive", args.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        # "whole" goes first, while the caches are empty.
        for part in sorted(set(args.parts), key=list(parts).index):
            parts[part]({args.commit: (earlier, first), "This checkout": (ROOT, second)})
            print()


if __name__ == "__main__":
    main()
