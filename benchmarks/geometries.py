"""Figs. 3 to 5 of Scherbela et al.: new geometries, two barriers and the H10 surface."""

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import RectBivariateSpline

import wfhub
from benchmarks.bench import WALKERS, Bench, milli, print_table
from benchmarks.coupled_cluster import h4plus_references
from benchmarks.references import (
    UNTRAINED,
    Values,
    check_unseen,
    energies_of,
    milli_mean,
    published,
)
from wfhub.molecules.molecule import load_many
from wfhub.molecules.named import displacement, parameters_of

_TOY = "H2:r=1.3:1.5:0.1"
_ALONE = {"steps": 62, "eval_samples": 15_000, "settings": {"sharing": "none"}}
# The data, and the options with `steps` for each geometry.
_NEW: dict[str, tuple[str, str, dict[str, Any]]] = {
    **{x: (f"{x}-shared", f"{x}_heldout_16", _ALONE) for x in ("h4plus", "h6", "h10")},
    "ethene": ("ethene-shared-2", "ethene_heldout_20", UNTRAINED | {"eval_samples": 12_288}),
    "distorted": (
        "universal-3",
        "ethene_distorted_10",
        {"steps": 100_000 // WALKERS, "eval_samples": 12_288},
    ),
}


def new_geometries(bench: Bench) -> None:
    rows = []
    for label, (base, name, options) in bench.rows(_NEW, ("h6-shared", _TOY, _ALONE)):
        data = published(name)
        check_unseen(base, data.molecules)
        budget = options | {"steps": options["steps"] * len(data.molecules)}
        energies, errors = energies_of(bench.run(label, wfhub.scan, base, data.molecules, **budget))
        above = energies - (h4plus_references(data) if label == "h4plus" else data.energies)
        worst = milli(above.max(), errors[above.argmax()])
        rows.append([label, base, len(above), milli_mean(above, errors), worst])
    print_table(["Row", "Base", "Geometries", "Mean above the reference (mHa)", "Worst"], rows)


def barriers(bench: Bench) -> None:
    """The ends and the top are known beforehand, so noise does not choose them."""
    cases: dict[str, tuple[str, str, dict[int, Any], dict[str, Any]]] = {
        "path": (
            "h4plus-shared",
            "h4plus_path_19",
            {0: -0.5, 9: 1, 18: -0.5},
            {"steps": 1900, "eval_samples": 200_000},
        ),
        "twist": (
            "ethene-shared-2",
            "ethene_train_30",
            {0: -1, 1: 1},
            UNTRAINED | {"eval_samples": 440_000},
        ),
    }
    rows = []
    for label, (base, name, shares, options) in bench.rows(
        cases, ("h6-shared", _TOY, {0: -1, 2: 1}, {})
    ):
        data = published(name)
        if label == "twist":  # planar, and at 90 degrees
            data = data.at(np.flatnonzero(np.isfinite(data.energies))[::9])
            check_unseen(base, data.molecules)
        run = bench.run(f"barrier-{label}", wfhub.scan, base, data.molecules, **options)
        weights = np.array(list(shares.values()))
        energies, errors, known = (x[list(shares)] for x in (*energies_of(run), data.energies))
        ours = milli(weights @ energies, float(np.linalg.norm(weights * errors)), 2)
        rows.append([label, ours, f"{1000 * weights @ known:.2f}"])
    print_table(["Row", "Barrier (mHa)", "MRCI"], rows)


def surface(bench: Bench) -> None:
    grid = "H3:a=1.2:1.8:0.2,x=1.6:2.8:0.4" if bench.quick else "H10:a=1.2:1.8:0.1,x=1.6:2.8:0.2"
    run = bench.run(
        "surface", wfhub.scan, "h10-shared", grid, forces=True, steps=980, eval_samples=8_000
    )
    molecules, data = load_many(grid), published(grid if bench.quick else "h10_train_49")
    a, x = np.transpose([list(parameters_of(m.name, m.coords).values()) for m in molecules])
    known = {tuple(own.values()): y for own, y in zip(data.parameters, data.energies, strict=True)}
    references = (
        data.energies if bench.quick else np.array([known[p] for p in zip(a, x, strict=True)])
    )
    energies, errors = energies_of(run)

    spline = RectBivariateSpline(np.unique(a), np.unique(x), references.reshape(len(set(a)), -1))
    inside = (a.min() < a) & (a < a.max()) & (x.min() < x) & (x < x.max())
    misses = []
    for key, bonds in {"a": 5, "x": 4}.items():
        ours = [
            -np.vdot(row["forces"], displacement(m.name, m.coords, key))
            for row, m in zip(run.result["results"], molecules, strict=True)
        ]
        misses.append((ours - spline.ev(a, x, dx=key == "a", dy=key == "x"))[inside] / bonds)

    edge = x == x.max()
    redrawn = np.random.default_rng(0).normal(energies[edge], errors[edge], (200, edge.sum()))
    spread = np.std([_bond(a[edge], row) for row in redrawn])
    figures = {
        "Mean above MRCI (mHa)": milli_mean(energies - references, errors),
        "Slopes' rms miss (mHa/bohr)": f"{1000 * np.mean(np.square(misses)) ** 0.5:.1f}",
        "Lowest point": molecules[energies.argmin()].name,
        "Bond at the widest gap": f"{_bond(a[edge], energies[edge]):.3f} ± {spread:.3f}",
        "The same from MRCI": f"{_bond(a[edge], references[edge]):.3f}",
    }
    print_table(["Figure", "Value"], figures.items())


def _bond(lengths: Values, energies: Values) -> float:
    """Where a cubic through the energies is lowest."""
    fine = np.linspace(lengths.min(), lengths.max(), 601)
    return float(fine[Polynomial.fit(lengths, energies, 3)(fine).argmin()])
