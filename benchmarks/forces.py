"""Forces from h6-shared against references, in mHa/bohr."""

import warnings

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

import wfhub
from benchmarks.bench import Bench, milli, print_table
from benchmarks.references import published
from wfhub.vmc.forces import ESTIMATORS


def estimators(bench: Bench) -> None:
    """Bias along the bond, and a sample's deviation on the noisier atom. LiH is at its minimum."""
    warnings.filterwarnings("ignore", ".*not trained on Li")
    rows = []
    for label, molecule in bench.rows({"H2": "H2:r=2", "LiH": "LiH"}, "H2"):
        run = bench.run(
            f"forces-{label}", wfhub.finetune, "h6-shared", molecule, steps=1500, eval_samples=1
        )
        slope = _h2_slope(2) if label == "H2" else 0.0
        for name in ESTIMATORS:
            samples, settings = 256 if bench.quick else 60_000, {"force_estimator": name, "seed": 0}
            found = wfhub.evaluate(run, forces=True, eval_samples=samples, settings=settings).result
            biases = np.array(found["forces"])[:, 0] - [slope, -slope]
            errors = np.array(found["forces_error"])[:, 0]
            deviation = f"{1000 * errors.max() * found['eval_samples'] ** 0.5:.0f}"
            rows.append([label, name, *map(milli, biases, errors), deviation])
    print_table(["Molecule", "Estimator", "Bias, first atom", "Second atom", "Deviation"], rows)


def slopes(bench: Bench) -> None:
    """One scan of H2, with each geometry turned at random."""
    lengths = np.linspace(1, 3, 5)
    axes = Rotation.random(len(lengths), rng=0).apply([1, 0, 0])
    molecules = [wfhub.Molecule("HH", [[0, 0, 0], x]) for x in lengths[:, None] * axes]
    results = bench.run("slopes", wfhub.scan, "h6-shared", molecules, forces=True).result["results"]
    rows = [
        [
            r,
            "" if bench.quick else f"{1000 * _h2_slope(r):.1f}",
            milli(x["forces"][0] @ axis, np.max(x["forces_error"])),
        ]
        for r, axis, x in zip(lengths, axes, results, strict=True)
    ]
    print_table(["r (bohr)", "Exact slope", "Ours"], rows)


def _h2_slope(r: float) -> float:
    curve = published("h2_curve")
    lengths = np.array([x["R"] for x in curve.parameters])
    # Without the nuclei's repulsion, the curve is smooth enough for a spline.
    smooth = CubicSpline(lengths[lengths >= 0.6], (curve.energies - 1 / lengths)[lengths >= 0.6])
    return float(smooth(r, 1)) - 1 / r**2
