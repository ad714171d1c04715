"""A training step, split into its parts, with start-up and peak memory, from H4 to H20.

Each case runs in a new process with an empty cache. One is repeated with the cache that it left.
"""

import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time

CASES = [
    ("H4", 256, "empty"),
    ("H10", 256, "empty"),
    ("H10", 256, "filled"),
    ("H20", 256, "empty"),
    ("H10", 2560, "empty"),
]


def measure(molecule: str, walkers: int, began: float) -> dict[str, float]:
    # Imported here because start-up counts.
    import threadpoolctl
    from common import median_seconds, prepared

    trainer, state = prepared(molecule, "h6-shared", {"walkers": walkers}, ("energy", "update"))
    with threadpoolctl.threadpool_limits(1):
        state, _ = trainer.step(state, time.time)
        row = {"first": time.time() - began, "step": median_seconds(trainer.step, state, time.time)}
        for name in ("sample", "energy", "update"):
            kernel, arguments = trainer.calls(state, 0)[name]
            row[name] = median_seconds(kernel, *arguments, budget=0.5)
    return row | {"peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024}


def main() -> None:
    from common import print_header, print_row

    print_header(
        "Molecule",
        "Walkers",
        "Cache",
        "To first step (s)",
        "Step (ms)",
        "Sampling",
        "Energy",
        "K-FAC",
        "Peak (GB)",
    )
    steps = {}
    with tempfile.TemporaryDirectory() as folder:
        for molecule, walkers, cache in CASES:
            command = [sys.executable, __file__, molecule, str(walkers), str(time.time())]
            environment = os.environ | {"WFHUB_CACHE": f"{folder}/{molecule}-{walkers}"}
            row = json.loads(subprocess.check_output(command, env=environment))
            parts = (f"{1000 * row[name]:.0f}" for name in ("step", "sample", "energy", "update"))
            print_row(
                molecule, walkers, cache, f"{row['first']:.0f}", *parts, f"{row['peak'] / 1e9:.2f}"
            )
            steps[molecule, walkers] = row["step"]
    for small, large in ((4, 10), (10, 20)):
        power = math.log(steps[f"H{large}", 256] / steps[f"H{small}", 256], large / small)
        print(f"\nFrom H{small} to H{large}, a step grows as N^{power:.1f}.")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))))
    else:
        main()
