"""Fig. 1b of Scherbela et al.: single molecules against their references, with seed 0."""

import functools
from pathlib import Path

from common import FIRST_GENERATION, print_header, print_row
from runs import energies_of, finished, milli_mean, run_parts

import wfhub

# The figure's H10 is the README's main job.
MOLECULES = ("LiH", "Li2", "Be", "B", "C")


def measure(molecule: str, folder: Path) -> None:
    """`finetune` from `universal`, by plain K-FAC."""
    options = {"steps": 2500, "eval_samples": 150_000, "settings": FIRST_GENERATION}
    run = finished(folder / f"default-{molecule}", wfhub.finetune, "universal", molecule, **options)
    energies, errors = energies_of(run)
    above = milli_mean(energies - run.result["reference"]["energy"], errors, 1)
    print_header("Molecule", "Base", "Energy (Ha)", "Above the reference (mHa)")
    print_row(molecule, run.result["base_source"], f"{run.energy:.4f}", above)


if __name__ == "__main__":
    run_parts({name: functools.partial(measure, name) for name in MOLECULES}, __doc__)
