"""The main job from empty caches, in an earlier commit and in this checkout. Needs a git clone."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import ROOT, print_header, print_row

import wfhub

MAIN_JOB = ("finetune", "--base", "h6-shared", "--molecule", "H10")
FORMAT_1 = "0a33712"


def measure(label: str, source: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | {"PYTHONPATH": str(source), "WFHUB_CACHE": f"{folder}/cache"}
        command, began = [sys.executable, "-m", "wfhub", *MAIN_JOB, "--json"], time.monotonic()
        result = json.loads(subprocess.check_output(command, cwd=folder, env=variables))
        seconds = time.monotonic() - began
        steps = wfhub.load_run(Path(folder) / result["run"]).history["seconds"]
    above = 1000 * (result["energy"] - result["reference"]["energy"])
    print_row(
        label,
        f"{seconds:.0f}",
        result["steps"],
        f"{1000 * (steps[-1] - steps[0]) / (len(steps) - 1):.0f}",
        f"{result['eval_samples']:,}",
        f"{above:.2f} ± {1000 * result['energy_error']:.2f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=FORMAT_1)
    commit = parser.parse_args().commit
    print_header("Code", "Seconds", "Steps", "Step (ms)", "Evaluated", "Above MRCI (mHa)")
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        measure(commit, Path(earlier))
    measure("This checkout", ROOT)


if __name__ == "__main__":
    main()
