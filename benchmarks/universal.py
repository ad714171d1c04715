"""The second generation of bases on molecules that they never saw, and against the first."""

import functools
from pathlib import Path

from common import ROOT, print_header, print_row
from heavy_atoms import WALKERS, header, row
from runs import check_unseen, energies_of, finished, milli_mean, run_parts

import wfhub

BASE = "universal-2"
STAGE = str(ROOT / "recipes" / "stages" / "universal-2-stage-1")
# Exact energies, from the sources of heavy_atoms.py, and the local energies of training and of
# the evaluation.
UNSEEN = {
    "Li2": (-14.9954, 250_000, 30_000),
    "BH": (-25.28933, 250_000, 40_000),
    "NH3": (-56.56411, 50_000, 80_000),
    "HCN": (-93.43367, 50_000, 40_000),
}
# The references are those of pseudopotentials.py.
UNSEEN_WITH_ECP = {"NH3": (-11.74091, 50_000, 30_000), "HCl": (-15.598, 50_000, 30_000)}
# Each older base on its own molecule, with the samples of the evaluation after K-FAC.
RIVALS = {"methane-shared": ("CH4", 60_000), "ethene-shared": ("ethene", 30_000)}
# These budgets leave K-FAC a little more time than Gauss-Newton.
STEPS, RIVAL_STEPS = 48, 288


def unseen(base: str, name: str, case: tuple[float, int, int], folder: Path) -> None:
    exact, training, evaluation = case
    check_unseen(base, [wfhub.Molecule.load(name)], any_geometry=True)
    budget = {"steps": training // WALKERS, "eval_samples": evaluation}
    header()
    row(name, finished(folder / f"{base}-{name}", wfhub.finetune, base, name, **budget), exact)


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
    parts = {name: functools.partial(unseen, BASE, name, case) for name, case in UNSEEN.items()}
    for name, case in UNSEEN_WITH_ECP.items():
        parts[f"{name}-ecp"] = functools.partial(unseen, f"{BASE}-ecp", name, case)
    run_parts(parts | {rival: functools.partial(against, rival) for rival in RIVALS}, __doc__)
