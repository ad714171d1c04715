"""Figs. 3 and S3 of Scherbela et al.: new geometries of a base's own molecule, with seed 0."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from common import FIRST_GENERATION, print_header, print_row, reference_entries
from coupled_cluster import h4plus_references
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

import wfhub

# Just under 16,000 local energies.
STEPS = 62
SAMPLES = 15_000


def fine_tune(
    path: Path, base: Any, entries: list[dict[str, Any]], references: Values, **changes: Any
) -> None:
    """Each geometry alone, with the default settings."""
    options = {"steps": STEPS * len(entries), "eval_samples": SAMPLES}
    options = options | {"settings": {"sharing": "none"}} | changes
    run = finished(path, wfhub.scan, base, molecules_of(entries), **options)
    energies, errors = energies_of(run)
    above = energies - references
    worst = [above.argmax()]
    print_header("Start", "Geometries", "Mean above the reference (mHa)", "Worst")
    print_row(
        path.name, len(entries), milli_mean(above, errors), milli_mean(above[worst], errors[worst])
    )


def from_base(stem: str, folder: Path) -> None:
    base, entries = f"{stem}-shared", reference_entries(f"{stem}_heldout_16")
    check_unseen(base, molecules_of(entries))
    if stem == "h4plus":
        references, doubt = h4plus_references(entries)
        print(f"The stand-in references are good to {1000 * doubt:.2f} mHa.\n")
    else:
        references = _published(entries)
    fine_tune(folder / base, base, entries, references)


def ethene(folder: Path) -> None:
    base, entries = "ethene-shared-2", reference_entries("ethene_heldout_20")
    check_unseen(base, molecules_of(entries))
    fine_tune(folder / base, base, entries, _published(entries), eval_samples=12_288, **UNTRAINED)


def one_geometry(folder: Path) -> None:
    """Fig. S3's baseline: all the weights of a default run from scratch, at the grid's centre."""
    run = finished(
        folder / "h6-centre",
        wfhub.train,
        "H6:a=1.5,x=2.2",
        eval_samples=SAMPLES,
        settings=FIRST_GENERATION,
    )
    entries = reference_entries("h6_heldout_16")
    fine_tune(folder / "one-h6-run", run, entries, _published(entries))


def _published(entries: list[dict[str, Any]]) -> Values:
    return np.array([entry["energy"] for entry in entries])


if __name__ == "__main__":
    parts = {stem: functools.partial(from_base, stem) for stem in ("h4plus", "h6", "h10")}
    run_parts(parts | {"ethene": ethene, "one-geometry": one_geometry}, __doc__)
