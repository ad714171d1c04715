"""Whether today's network transfers: small trial bases on molecules that they never saw."""

import functools
import json
from pathlib import Path
from typing import Any, NamedTuple

from common import print_header, print_row
from runs import check_unseen, energies_of, finished, milli_mean, run_parts

import wfhub


class Trial(NamedTuple):
    geometries: str
    base_steps: int
    determinants: int
    target: str
    reference: float
    steps: int
    eval_samples: int


# H10: MRCI-F12 (Scherbela et al., arXiv:2105.08351). NH3: as in heavy_atoms.py.
TRIALS = {
    "H10": Trial("H6:a=1.2:1.8:0.3,x=1.6:2.8:0.4", 900, 1, "H10", -5.66286, 32, 15_000),
    "NH3": Trial("H2O:r=1.7:2.1:0.2,angle=95:115:20", 600, 4, "NH3", -56.56411, 64, 20_000),
}


def trial_base(trial: Trial, folder: Path) -> str:
    recipe = folder / f"trial-for-{trial.target}.toml"
    recipe.write_text(f'name = "trial"\nmolecules = [{json.dumps(trial.geometries)}]\n')
    settings = {"sharing": "all", "ansatz.determinants": trial.determinants}
    settings |= {"orbitals.determinants": 1, "optimizer.name": "gauss-newton"}
    budget = {"steps": trial.base_steps, "eval_samples": 1024}
    run = finished(recipe.with_suffix(""), wfhub.pretrain, recipe, settings=settings, **budget)
    return run.result["base"]


def carry_over(trial: Trial, folder: Path) -> None:
    base, target = trial_base(trial, folder), trial.target
    check_unseen(base, [wfhub.Molecule.load(target)], any_geometry=True)
    print_header("Molecule", "Start", "Local energies", "Above the reference (mHa)", "Scatter (Ha)")
    starts = [("base", 0), ("base", trial.steps), ("scratch", trial.steps)]
    for start, steps in starts:
        options: dict[str, Any] = {"steps": steps, "eval_samples": trial.eval_samples}
        call = (wfhub.finetune, base) if start == "base" else (wfhub.train,)
        path = folder / f"carried-{target}-{start}-{steps}"
        run = finished(path, *call, target, optimizer="gauss-newton", **options)
        energies, errors = energies_of(run)
        print_row(
            target,
            start,
            f"{run.result['training_samples']:,}",
            milli_mean(energies - trial.reference, errors, 1),
            f"{run.result['local_energy_std']:.2f}",
        )


if __name__ == "__main__":
    run_parts({name: functools.partial(carry_over, t) for name, t in TRIALS.items()}, __doc__)
