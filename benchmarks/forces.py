"""Forces from h6-shared against references, in mHa/bohr, and three relaxations."""

import argparse
import contextlib
import tempfile
import warnings

import numpy as np
from common import print_header, print_row, reference_entries
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

import wfhub
from wfhub.molecules.geometry import distances
from wfhub.molecules.named import displacement
from wfhub.vmc.forces import ESTIMATORS

INTERIOR = [(1.3, 2.0), (1.5, 2.2), (1.7, 2.6)]
REPEATS = 8


def h2_slope(r: float) -> float:
    entries = [e for e in reference_entries("h2_curve") if e["params"]["R"] >= 0.6]
    lengths, energies = np.transpose([(e["params"]["R"], e["energy"]) for e in entries])
    # Without the nuclei's repulsion, the curve is smooth enough for a spline.
    return float(CubicSpline(lengths, energies - 1 / lengths)(r, 1)) - 1 / r**2


def milli(value: float, error: float) -> str:
    return f"{1000 * value:.1f} ± {1000 * error:.1f}"


def estimators() -> None:
    """Bias along the bond, and one sample's deviation. LiH is at its minimum."""
    print_header("Molecule", "Steps", "Estimator", "Bias, first atom", "Second atom", "Deviation")
    for molecule, slope in (("H2:r=2", h2_slope(2)), ("LiH", 0.0)):
        run = wfhub.finetune("h6-shared", molecule, steps=0, eval_samples=1)
        for steps in (100, 1500):
            run = wfhub.resume(run, steps=steps)
            for name in ESTIMATORS:
                options = {"eval_samples": 60_000, "settings": {"force_estimator": name}}
                found = wfhub.evaluate(run, forces=True, seed=0, **options).result
                biases = np.array(found["forces"])[:, 0] - [slope, -slope]
                errors = np.array(found["forces_error"])[:, 0]
                deviation = f"{1000 * errors.max() * found['eval_samples'] ** 0.5:.0f}"
                print_row(molecule, steps, name, *map(milli, biases, errors), deviation)


def h2() -> None:
    """One scan, with each geometry turned at random."""
    lengths = np.linspace(1, 3, 5)
    axes = Rotation.random(len(lengths), rng=0).apply([1, 0, 0])
    molecules = [wfhub.Molecule("HH", [[0, 0, 0], x]) for x in lengths[:, None] * axes]
    results = wfhub.scan("h6-shared", molecules, forces=True)
    print_header("r", "Exact slope", "Ours", "Largest error of a component", "Sum of forces")
    for r, axis, row in zip(lengths, axes, results.result["results"], strict=True):
        forces, slope = np.array(row["forces"]), h2_slope(r)
        worst = np.abs(forces - slope * np.array([axis, -axis])).max()
        ours = milli(forces[0] @ axis, np.max(row["forces_error"]))
        total = np.abs(forces.sum(0)).max()
        print_row(
            f"{r:.1f}", f"{1000 * slope:.1f}", ours, f"{1000 * worst:.1f}", f"{1000 * total:.3f}"
        )


def chain(name: str) -> None:
    """Slopes for each bond. Their errors are the scatter of repeated evaluations."""
    entries = reference_entries(f"{name.lower()}_train_49")
    grid = np.reshape(
        sorted((e["params"]["a"], e["params"]["x"], e["energy"]) for e in entries), (7, 7, 3)
    )
    names = [f"{name}:a={a},x={x}" for a, x in INTERIOR]
    run = wfhub.scan("h6-shared", names, eval_samples=1)
    repeats = [
        wfhub.evaluate(
            run, forces=True, seed=seed, eval_samples=10_000, settings={"sampler.burn_in": 100}
        ).result["results"]
        for seed in range(REPEATS)
    ]
    print_header("Molecule", "Along", "MRCI", "Ours")
    for index, (a, x) in enumerate(INTERIOR):
        molecule = wfhub.Molecule.load(names[index])
        along_a, along_x = grid[:, round((x - 1.6) / 0.2)], grid[round((a - 1.2) / 0.1)]
        pairs = len(molecule.symbols) // 2
        for key, line, at, bonds in (
            ("a", along_a[:, ::2], a, pairs),
            ("x", along_x[:, 1:], x, pairs - 1),
        ):
            expected = CubicSpline(*line.T)(at, 1) / bonds
            motion = displacement(molecule.name, molecule.coords, key) / bonds
            slopes = [-np.vdot(results[index]["forces"], motion) for results in repeats]
            ours = milli(np.mean(slopes), np.std(slopes, ddof=1) / REPEATS**0.5)
            print_row(names[index], key, f"{1000 * expected:.1f}", ours)


def relax() -> None:
    bent = wfhub.Molecule("HHH", [[0, 0, 0], [1.5, 0, 0], [-0.5, 1.6, 0.2]], charge=1)
    print_header("Start", "Geometries", "Converged", "Distances (bohr)", "Known")
    for start, known in (("H2:r=1.7", 1.401), (bent, 1.65), ("LiH:r=3.4", 3.015)):
        result = wfhub.relax("h6-shared", start).result
        table = distances(np.array(result["coords"]))
        found = ", ".join(f"{x:.3f}" for x in table[np.triu_indices(len(table), 1)])
        label = start if isinstance(start, str) else "bent H3+"
        print_row(label, len(result["trajectory"]), result["converged"], found, known)


PARTS = {
    "estimators": estimators,
    "H2": h2,
    "H6": lambda: chain("H6"),
    "H10": lambda: chain("H10"),
    "relax": relax,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parts = parser.parse_args().parts
    warnings.filterwarnings("ignore", ".*not trained on Li")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for part in parts:
            PARTS[part]()
            print()


if __name__ == "__main__":
    main()
