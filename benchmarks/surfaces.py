"""Figs. 4 and 5 of Scherbela et al.: two barriers and the H10 surface, with seed 0."""

import shutil
from pathlib import Path

import numpy as np
from common import ROOT, print_header, print_row, reference_entries
from numpy.polynomial import Polynomial
from runs import (
    UNTRAINED,
    Values,
    check_unseen,
    energies_of,
    finished,
    milli_mean,
    molecules_of,
    run_parts,
)
from scipy.interpolate import RectBivariateSpline

import wfhub
from wfhub.molecules.named import displacement, parameters_of

H10_GRID = "H10:a=1.2:1.8:0.1,x=1.6:2.8:0.2"
H10_BONDS = {"a": 5, "x": 4}


def print_barrier(energies: Values, errors: Values, references: Values, weights: Values) -> None:
    """The ends and the top are known beforehand, so noise does not choose them."""
    barrier, error = weights @ energies, np.linalg.norm(weights * errors)
    print_header("Barrier (mHa)", "MRCI", "Each point above MRCI")
    above = zip((energies - references)[:, None], errors[:, None], strict=True)
    print_row(
        f"{1000 * barrier:.2f} ± {1000 * error:.2f}",
        f"{1000 * weights @ references:.2f}",
        ", ".join(milli_mean(*point) for point in above),
    )


def path(folder: Path) -> None:
    entries, known = reference_entries("h4plus_path_19"), [0, 9, 18]
    options = {"steps": 1900, "eval_samples": 200_000}
    run = finished(folder / "path", wfhub.scan, "h4plus-shared", molecules_of(entries), **options)
    energies, errors = energies_of(run)
    references = np.array([entries[k]["energy"] for k in known])
    print_barrier(energies[known], errors[known], references, np.array([-0.5, 1, -0.5]))
    shutil.copy(run.path / "scan.png", ROOT / "docs" / "h4plus-path.png")


def twist(folder: Path) -> None:
    """Planar ethene and the top of its twist, at 1.33 angstrom."""
    entries = [entry for entry in reference_entries("ethene_train_30") if entry["energy"]][::9]
    base, molecules = "ethene-shared-2", molecules_of(entries)
    check_unseen(base, molecules)
    run = finished(folder / "twist", wfhub.scan, base, molecules, eval_samples=440_000, **UNTRAINED)
    references = np.array([entry["energy"] for entry in entries])
    print_barrier(*energies_of(run), references, np.array([-1, 1]))


def surface(folder: Path) -> None:
    options = {"steps": 980, "eval_samples": 8_000}
    run = finished(folder / "surface", wfhub.scan, "h10-shared", H10_GRID, forces=True, **options)
    molecules = [psi.molecule for psi in run.wavefunctions]
    a, x = np.transpose(
        [list(parameters_of(molecule.name, molecule.coords).values()) for molecule in molecules]
    )
    published = {
        tuple(e["params"].values()): e["energy"] for e in reference_entries("h10_train_49")
    }
    references = np.array([published[point] for point in zip(a, x, strict=True)])
    energies, errors = energies_of(run)
    above = energies - references

    spline = RectBivariateSpline(np.unique(a), np.unique(x), references.reshape(7, 7))
    inside = (a.min() < a) & (a < a.max()) & (x.min() < x) & (x < x.max())
    forces = [row["forces"] for row in run.result["results"]]
    misses = []
    for key, bonds in H10_BONDS.items():
        ours = [
            -np.vdot(f, displacement(m.name, m.coords, key))
            for f, m in zip(forces, molecules, strict=True)
        ]
        expected = spline.ev(a, x, dx=key == "a", dy=key == "x")
        misses.append((ours - expected)[inside] / bonds)

    edge = x == x.max()
    redrawn = np.random.default_rng(0).normal(energies[edge], errors[edge], (200, edge.sum()))
    spread = np.std([_bond(a[edge], row) for row in redrawn])
    print_header("Figure", "Value")
    print_row("Mean above MRCI (mHa)", milli_mean(above, errors))
    print_row("Mean absolute difference", f"{1000 * np.abs(above).mean():.2f}")
    print_row("One point's error bar", f"{1000 * errors.mean():.2f}")
    print_row("Slopes' rms miss (mHa/bohr)", f"{1000 * np.mean(np.square(misses)) ** 0.5:.1f}")
    print_row("Lowest point", molecules[energies.argmin()].name)
    print_row("Bond at the widest gap", f"{_bond(a[edge], energies[edge]):.3f} ± {spread:.3f}")
    print_row("The same from MRCI", f"{_bond(a[edge], references[edge]):.3f}")
    shutil.copy(run.path / "scan.png", ROOT / "docs" / "h10-surface.png")


def _bond(lengths: Values, energies: Values) -> float:
    """Where a cubic through the energies is lowest."""
    fine = np.linspace(lengths.min(), lengths.max(), 601)
    return fine[Polynomial.fit(lengths, energies, 3)(fine).argmin()]


if __name__ == "__main__":
    run_parts({"path": path, "twist": twist, "surface": surface}, __doc__)
