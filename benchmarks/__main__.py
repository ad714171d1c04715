"""Measures the figures in docs/. Each benchmark prints one table."""

import argparse
import contextlib
import importlib
import os
import tempfile
import warnings
from pathlib import Path

from benchmarks.bench import Bench

# Each is a function in a module that is imported late, since the campaign must not start JAX.
BENCHMARKS = {
    "energies": "energies",
    "new-geometries": "geometries",
    "barriers": "geometries",
    "surface": "geometries",
    "transfer": "sharing",
    "sharing": "sharing",
    "reactions": "reactions",
    "nitrogen": "reactions",
    "estimators": "forces",
    "slopes": "forces",
    "release": "speed",
    "quarter": "speed",
    "step": "speed",
    "stopping": "speed",
    "own-loop": "speed",
    "laplacian": "laplacian",
    "deepqmc": "peers",
    "pyqmc": "peers",
    "a100": "speed",
    "estimates": "estimates",
    "projection": "estimates",
    "fixed-nodes": "peers",
    "states": "spectra",
    "crossing": "spectra",
    "vibrations": "spectra",
    "campaign": "campaign.parts",
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--only", nargs="+", default=[], metavar="ROW", help="these rows or parts")
    parser.add_argument("--quick", action="store_true", help="at toy size; by default all of them")
    parser.add_argument("--folder", type=Path, help="runs found there are reused (runs/benchmarks)")
    args = parser.parse_args()
    if not (args.names or args.quick) or set(args.names) - BENCHMARKS.keys():
        parser.error(f"name any of {', '.join(BENCHMARKS)}.")
    with contextlib.ExitStack() as stack:
        folder = args.folder or Path("runs/benchmarks")
        if args.quick:
            folder = args.folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            os.environ.setdefault("WFHUB_CACHE", str(folder.resolve() / "cache"))
            warnings.filterwarnings("ignore", ".*has not converged")
        folder.mkdir(parents=True, exist_ok=True)
        for name in args.names or BENCHMARKS:
            module = importlib.import_module(f"benchmarks.{BENCHMARKS[name]}")
            print(f"\n## {name}\n", flush=True)
            getattr(module, name.replace("-", "_"))(Bench(folder.resolve(), args.quick, args.only))


if __name__ == "__main__":
    main()
