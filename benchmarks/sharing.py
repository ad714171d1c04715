"""The paper's Fig. 2: error against samples for each geometry, alone and with shared weights.

Shared runs train on all geometries. Every curve is the mean over the same subset, spread evenly
through the paper's list; independent runs train on that subset only.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np
from common import FIRST_GENERATION, ROOT, print_header, print_row, reference_entries
from matplotlib.figure import Figure

from wfhub import Molecule
from wfhub.molecules.references import CHEMICAL_ACCURACY
from wfhub.progress import stopwatch
from wfhub.reports.curves import Point, samples_to_reach
from wfhub.runs.baselines import solve_all
from wfhub.runs.job import Job
from wfhub.runs.origins import plan
from wfhub.runs.recipes import RECIPE_DEFAULTS
from wfhub.schema import merged
from wfhub.training.trainer import Stream

SUBSET = 4
SETTINGS = {"sampler.burn_in": 200}
# The data, the preset, and for each level of sharing the steps for each geometry.
CASES = {
    "H4+": ("h4plus_train_112", "default", {"none": (32, 1024), "75": (1, 16), "95": (1, 16)}),
    "H6": ("h6_train_49", "default", {"none": (256, 1024), "75": (16, 64), "95": (16, 64)}),
    "H4+ paper": ("h4plus_train_112", "paper", {"none": (32, 128), "75": (1, 4), "95": (1, 4)}),
}
# On H6, bolder steps than the defaults help with and without sharing.
BOLD_ALONE = {"optimizer": {"rate": 0.1, "damping": 3e-4}}
BOLD_SHARED = {"optimizer": {"rate": 0.15, "shared_rate": 0.08, "damping": 3e-4}}
EVAL_SAMPLES = {"H4+": 30_000, "H6": 25_000, "H4+ paper": 5_000}


def curve(case: str, sharing: str) -> list[Point]:
    data, preset, budgets = CASES[case]
    entries = reference_entries(data)
    subset = [(2 * k + 1) * len(entries) // (2 * SUBSET) + k for k in range(SUBSET)]
    if sharing == "none":
        entries, subset = [entries[k] for k in subset], list(range(SUBSET))
    molecules = [Molecule(e["symbols"], e["coords"], e["charge"], e["spin"]) for e in entries]
    own = {"sharing": sharing} | (
        {"ansatz.preset": preset} if preset == "paper" else FIRST_GENERATION
    )
    # Independent runs have the defaults of `train`, and shared ones those of a recipe.
    defaults, bold = ({}, BOLD_ALONE) if sharing == "none" else (RECIPE_DEFAULTS, BOLD_SHARED)
    manifest = plan(
        "pretrain", None, molecules, merged(defaults, SETTINGS, own, bold if case == "H6" else {})
    )[0]
    job = Job(manifest, solve_all(molecules, manifest.settings, None, False), stopwatch())
    job.begin({})
    points, (steps, most) = [], budgets[sharing]
    while steps <= most:
        job.train(steps * len(molecules))
        how = Stream.FINAL_EVALUATION, EVAL_SAMPLES[case], lambda *_: None
        found = {k: job.trainer.evaluate(job.state, k, *how) for k in subset}
        points.append(
            {
                "training_samples": steps * manifest.settings.batch_size,
                "energy": np.mean([x["energy"] - entries[k]["energy"] for k, x in found.items()]),
                "energy_error": math.hypot(*(x["energy_error"] for x in found.values())) / SUBSET,
            }
        )
        samples, error, bar = points[-1].values()
        print_row(case, sharing, f"{samples:,}", f"{1000 * error:.2f} ± {1000 * bar:.2f}")
        steps *= 2
    return points


def report(curves: dict[str, dict[str, list[Point]]]) -> None:
    figure = Figure(figsize=(3.4 * len(curves), 3.6), layout="constrained")
    panels = figure.subplots(1, len(curves), sharey=True, squeeze=False)[0]
    print_header("Case", "Sharing", "Samples to 1.6 mHa", "Times fewer than independent")
    for axes, (case, levels) in zip(panels, curves.items(), strict=True):
        alone = samples_to_reach(levels["none"], CHEMICAL_ACCURACY)
        for sharing, points in levels.items():
            samples, errors, bars = np.transpose([list(point.values()) for point in points])
            label = "independent" if sharing == "none" else f"{sharing}% shared"
            axes.errorbar(samples, 1000 * errors, 1000 * bars, fmt="o-", markersize=3, label=label)
            needed = samples_to_reach(points, CHEMICAL_ACCURACY)
            ratio = f"{alone / needed:.1f}" if alone and needed else ""
            print_row(case, sharing, f"{needed:,.0f}" if needed else "not reached", ratio)
        axes.axhline(1000 * CHEMICAL_ACCURACY, color="black", linewidth=1, linestyle=":")
        axes.set(title=case, xscale="log", yscale="log", xlabel="local energies for each geometry")
        axes.yaxis.set_major_formatter("{x:g}")
    panels[0].set_ylabel("energy above MRCI (mHa)")
    panels[0].legend()
    figure.savefig(ROOT / "docs" / "sharing.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--folder", type=Path, default=Path("runs/sharing"), help="curves found there are reused"
    )
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    print_header("Case", "Sharing", "Local energies for each geometry", "Above MRCI (mHa)")
    curves: dict[str, dict[str, list[Point]]] = {case: {} for case in args.cases}
    for case in args.cases:
        for sharing in CASES[case][2]:
            saved = args.folder / f"{case}-{sharing}.json"
            if not saved.exists():
                saved.write_text(json.dumps(curve(case, sharing)))
            curves[case][sharing] = json.loads(saved.read_text())
    print()
    report(curves)


if __name__ == "__main__":
    main()
