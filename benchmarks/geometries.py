"""Peak memory and compile time of `pretrain` on 5 and on 112 geometries of H4+.

Each runs in a new process with an empty cache, visits every geometry and evaluates it.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import FIRST_GENERATION, print_header, print_row

import wfhub
from wfhub.progress import Listener, reporting_to

GRIDS = {5: "H4+:r=3:5:0.5", 112: "H4+:d=1.55:1.7:0.05,r=3:6:0.5,phi=0:30:30,theta=0:30:30"}


class Stages(Listener):
    def __init__(self) -> None:
        self.began: dict[str, float] = {}

    def stage(self, description: str, total: int | None = None) -> None:
        self.began[description.split()[0].rstrip(":")] = time.perf_counter()


def measure(count: int) -> dict[str, float]:
    Path("recipe.toml").write_text(f'name = "grid"\nmolecules = ["{GRIDS[count]}"]')
    stages = Stages()
    with reporting_to(stages):
        wfhub.pretrain(
            "recipe.toml",
            steps=448,
            eval_samples=1000,
            settings=FIRST_GENERATION | {"sampler.burn_in": 60},
        )
    return {
        "compile": stages.began["Sampling"] - stages.began["Compiling"],
        "step": (stages.began["Evaluating"] - stages.began["Training"]) / 448,
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    }


def main() -> None:
    print_header("Geometries", "Set-up and compiling (s)", "Step (ms)", "Peak (GB)")
    for count in GRIDS:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, Path(__file__).resolve(), str(count)]
            environment = os.environ | {"WFHUB_CACHE": folder}
            row = json.loads(subprocess.check_output(command, cwd=folder, env=environment))
        cells = f"{row['compile']:.1f}", f"{1000 * row['step']:.1f}", f"{row['peak'] / 1e9:.2f}"
        print_row(count, *cells)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        main()
