"""`train` on molecules with core electrons, from scratch and with seed 0."""

import functools
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from common import FIRST_GENERATION, prepared, print_header, print_row
from runs import energies_of, finished, milli_mean, run_parts

import wfhub

# Exact energies, and the local energies of training and of the evaluation. Atoms: Chakravorty et
# al., Phys. Rev. A 47, 3649 (1993). Li2: as in Pfau et al., Phys. Rev. Research 2, 033429 (2020).
# The others are those atoms less the W4-17 atomisation energy (Karton, Sylvetsky and Martin 2017).
CASES = {
    "Li2": (-14.9954, 256_000, 40_000),
    "Be": (-14.66736, 128_000, 40_000),
    "B": (-24.65391, 256_000, 80_000),
    "C": (-37.8450, 256_000, 120_000),
    "water": (-76.43858, 500_000, 200_000),
    "NH3": (-56.56411, 500_000, 100_000),
    "CH4": (-40.51501, 500_000, 80_000),
    "N2": (-109.54251, 1_000_000, 250_000),
}
WALKERS = 256
# For a few hundred steps. Chosen for their scatter, among five trials with seed 1.
SHORT_RUN = {
    "ansatz.determinants": 1,
    "optimizer.rate": 0.35,
    "optimizer.decay_steps": 100,
    "optimizer.implicit_time": 0.5,
    "optimizer.norm_limit": 3,
    "optimizer.history": 512,
}


def row(label: str, run: wfhub.Run, exact: float) -> None:
    (energies, errors), result = energies_of(run), run.result
    print_row(
        label,
        f"{result['training_samples']:,}",
        f"{result['training_seconds']:.0f}",
        milli_mean(energies - exact, errors, 1),
        f"{1000 * result['above_exact']:.1f}",
        f"{result['local_energy_std']:.2f}",
    )


def header() -> None:
    print_header(
        "Run", "Local energies", "Training (s)", "Above exact (mHa)", "Stated", "Scatter (Ha)"
    )


def accuracy(name: str, folder: Path, determinants: int | None = None) -> None:
    exact, training, evaluation = CASES[name]
    options: dict[str, Any] = {"steps": training // WALKERS, "eval_samples": evaluation}
    label = name
    if determinants:
        label, options["settings"] = f"{name}-{determinants}", {"ansatz.determinants": determinants}
    header()
    row(label, finished(folder / f"scratch-{label}", wfhub.train, name, **options), exact)


def race(folder: Path) -> None:
    """From nothing, in half the training time of 2,500 K-FAC steps from `universal`."""
    released = {"steps": 2500, "eval_samples": 1_000_000, "settings": FIRST_GENERATION}
    first = finished(folder / "race-first", wfhub.finetune, "universal", "water", **released)
    budget = {"minutes": first.result["training_seconds"] / 120, "eval_samples": 200_000}
    second = finished(folder / "race-second", wfhub.train, "water", settings=SHORT_RUN, **budget)
    header()
    row("K-FAC from universal", first, CASES["water"][0])
    row("Gauss-Newton from scratch", second, CASES["water"][0])


def stability(folder: Path) -> None:
    """Past its limit, K-FAC's last weights scatter far more than their average does."""
    print_header("K-FAC on C", "Above exact (mHa)", "Scatter: averaged weights", "Last weights")
    for tau in (0.0, 0.1):
        options: dict[str, Any] = {"optimizer": "kfac", "steps": 600, "eval_samples": 40_000}
        options["settings"] = {"optimizer.implicit_time": tau}
        run = finished(folder / f"kfac-{tau}", wfhub.train, "C", **options)
        energies, errors = energies_of(run)
        print_row(
            f"implicit_time {tau}",
            milli_mean(energies - CASES["C"][0], errors, 1),
            f"{run.result['local_energy_std']:.2f}",
            f"{np.median(run.history['local_energy_std'][-100:]):.2f}",
        )


def peak_gigabytes(walkers: int) -> float:
    trainer, state = prepared("water", None, {"walkers": walkers}, ("respond", "update"))
    trainer.step(state, time.perf_counter, 3)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def memory(_: Path) -> None:
    print_header("Walkers on water", "Peak (GB)")
    for walkers in (WALKERS, 10 * WALKERS):
        # A process never forgets its peak.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print_row(f"{walkers:,}", f"{pool.submit(peak_gigabytes, walkers).result():.2f}")


if __name__ == "__main__":
    molecules = {name: functools.partial(accuracy, name) for name in CASES}
    molecules["N2-6"] = functools.partial(accuracy, "N2", determinants=6)
    run_parts(molecules | {"race": race, "stability": stability, "memory": memory}, __doc__)
