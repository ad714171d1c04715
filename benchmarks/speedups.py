"""Bases against training from scratch, on molecules that they never saw, with seed 0.

The budgets are fixed beforehand: a base gains five times if, after 32 or 128 steps, it is at least
as low as scratch after 160 or 640.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import threadpoolctl
from common import BEST_FOR_CHAINS, FIRST_GENERATION, prepared, print_header, print_row
from runs import check_unseen

from wfhub import Molecule
from wfhub.training.trainer import Stream

BASE_STEPS, SCRATCH_STEPS = (0, 32, 128), (160, 640)
# The best of a few trials on water. The chains' higher rate does not suit core electrons.
BEST_WITH_CORES = {"optimizer.rate": 0.05, "optimizer.damping": 3e-4}
ADAM = {"optimizer.name": "adam"}


class Trial(NamedTuple):
    molecule: str
    bases: tuple[str, ...]
    eval_samples: int
    for_scratch: dict[str, Any] = BEST_WITH_CORES
    for_bases: dict[str, Any] = {}  # noqa: RUF012


TRIALS = {
    "Li2": Trial("Li2", ("universal",), 100_000),
    "BH": Trial("BH", ("universal",), 100_000),
    "H10": Trial("H10", ("universal",), 30_000, BEST_FOR_CHAINS),
    "NH3": Trial("NH3", ("universal",), 40_000),
    "HCN": Trial("HCN", ("universal",), 25_000),
    "ethene": Trial("ethene", ("universal", "methane-shared"), 100_000),
    "H10-Adam": Trial("H10", ("h6-shared",), 10_000, ADAM, ADAM),
}


def curve(trial: Trial, base: str | None) -> dict[int, dict[str, float]]:
    if base:
        check_unseen(base, [Molecule.load(trial.molecule)], any_geometry=True)
    settings = FIRST_GENERATION | (trial.for_bases if base else trial.for_scratch)
    trainer, state = prepared(trial.molecule, base, settings, ("energy", "update"))
    points = {}
    for steps in BASE_STEPS if base else SCRATCH_STEPS:
        while state.step < steps:
            state, _ = trainer.step(state, time.perf_counter)
        stream = Stream.FINAL_EVALUATION
        points[steps] = trainer.evaluate(state, 0, stream, trial.eval_samples, lambda *_: None)
    return points


@threadpoolctl.threadpool_limits.wrap(limits=1)
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--starts", nargs="+", help="only these bases, or 'scratch'")
    parser.add_argument(
        "--folder", type=Path, default=Path("runs/speedups"), help="curves found there are reused"
    )
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    print_header("Molecule", "Start", "Steps", "Energy (Ha)", "Spread of local energies")
    for name in args.trials:
        for base in (*TRIALS[name].bases, None):
            start = base or "scratch"
            if args.starts and start not in args.starts:
                continue
            saved = args.folder / f"{name}-{start}.json"
            if not saved.exists():
                saved.write_text(json.dumps(curve(TRIALS[name], base)))
            for steps, point in json.loads(saved.read_text()).items():
                energy = f"{point['energy']:.4f} ± {point['energy_error']:.4f}"
                print_row(name, start, steps, energy, f"{point['local_energy_std']:.2f}")


if __name__ == "__main__":
    main()
