"""The second generation of bases on molecules that they never saw, and against the first."""

import functools
from pathlib import Path

import numpy as np
from common import ROOT, print_header, print_row, reference_entries
from heavy_atoms import WALKERS, header, row
from runs import (
    UNTRAINED,
    check_unseen,
    energies_of,
    finished,
    milli_mean,
    molecules_of,
    run_parts,
)

import wfhub

BASE = "universal-2"
STAGE = str(ROOT / "recipes" / "stages" / "universal-2-stage-1")
# Exact energies, from the sources of heavy_atoms.py, and the local energies of training.
UNSEEN = {
    "Li2": (-14.9954, [250_000]),
    "BH": (-25.28933, [250_000]),
    "NH3": (-56.56411, [50_000, 250_000]),
    "HCN": (-93.43367, [50_000, 500_000]),
    "formaldehyde": (-114.50934, [500_000]),
    "ethene": (-78.58895, [500_000]),
}
# The references are those of pseudopotentials.py.
UNSEEN_WITH_ECP = {"NH3": (-11.74091, [50_000]), "HCl": (-15.598, [100_000])}
# Those energies belong to W4-17's geometries, in bohr. The named HCN is about 1 mHa higher.
W4_GEOMETRIES = {
    "HCN": wfhub.Molecule("HCN", [[0, 0, 0], [0, 0, 2.01596], [0, 0, 4.20124]]),
    "formaldehyde": wfhub.Molecule(
        "OCHH", [[0, 0, 0], [0, 0, 2.28014], [1.77059, 0, 3.3771], [-1.77059, 0, 3.3771]]
    ),
    "ethene": wfhub.Molecule(
        "CCHHHH",
        [[0, 0, 0], [0, 0, 2.52127]]
        + [[x, 0, z] for z in (3.58809, -1.06681) for x in (1.74498, -1.74498)],
    ),
}
PRECISION = 7e-4
# Each older base on its own molecule, with the samples of the evaluation after K-FAC.
RIVALS = {"methane-shared": ("CH4", 60_000), "ethene-shared": ("ethene", 30_000)}
# These budgets leave K-FAC a little more time than Gauss-Newton.
STEPS, RIVAL_STEPS = 48, 288


def molecule_of(name: str) -> wfhub.Molecule:
    return W4_GEOMETRIES.get(name) or wfhub.Molecule.load(name)


def unseen(base: str, name: str, exact: float, training: int, folder: Path) -> None:
    molecule, path = molecule_of(name), folder / f"{base}-{name}-{training}"
    check_unseen(base, [molecule], any_geometry=True)
    budget = {"steps": training // WALKERS, "precision": PRECISION}
    header()
    row(name, finished(path, wfhub.finetune, base, molecule, **budget), exact)


def untrained(folder: Path) -> None:
    header()
    for name, (exact, _) in UNSEEN.items():
        path, options = folder / f"{BASE}-{name}-0", UNTRAINED | {"eval_samples": 40_000}
        row(name, finished(path, wfhub.finetune, BASE, molecule_of(name), **options), exact)


def hcn_from_scratch(folder: Path) -> None:
    budget = {"steps": 250_000 // WALKERS, "eval_samples": 50_000}
    run = finished(folder / "scratch-HCN", wfhub.train, molecule_of("HCN"), **budget)
    header()
    row("HCN", run, UNSEEN["HCN"][0])


def distorted(folder: Path) -> None:
    """Ten ethenes together, against CCSD(T) at the complete-basis limit."""
    entries = reference_entries("ethene_distorted_10")
    molecules = molecules_of(entries)
    check_unseen(BASE, molecules, any_geometry=True)
    budget = {"steps": len(entries) * (100_000 // WALKERS), "eval_samples": 16_384}
    run = finished(folder / "distorted", wfhub.scan, BASE, molecules, **budget)
    energies, errors = energies_of(run)
    above = energies - np.array([entry["energy"] for entry in entries])
    print_header("Geometries", "Mean above the reference (mHa)")
    print_row(len(entries), milli_mean(above, errors, 1))


def against(rival: str, folder: Path) -> None:
    name, samples = RIVALS[rival]
    print_header("Molecule", "Base", "Steps", "Above the reference (mHa)", "Scatter (Ha)")
    for base, steps, evaluation in ((rival, RIVAL_STEPS, samples), (STAGE, STEPS, samples // 4)):
        budget, label = {"steps": steps, "eval_samples": evaluation}, Path(base).name
        run = finished(folder / f"choice-{name}-{label}", wfhub.finetune, base, name, **budget)
        energies, errors = energies_of(run)
        above = milli_mean(energies - run.result["reference"]["energy"], errors, 1)
        print_row(name, label, steps, above, f"{run.result['local_energy_std']:.2f}")


if __name__ == "__main__":
    parts = {
        f"{name}{suffix}-{training // 1000}k": functools.partial(
            unseen, BASE + suffix, name, exact, training
        )
        for suffix, cases in (("", UNSEEN), ("-ecp", UNSEEN_WITH_ECP))
        for name, (exact, budgets) in cases.items()
        for training in budgets
    }
    others = {"untrained": untrained, "HCN-scratch": hcn_from_scratch, "distorted": distorted}
    rivals = {rival: functools.partial(against, rival) for rival in RIVALS}
    run_parts(parts | others | rivals, __doc__)
