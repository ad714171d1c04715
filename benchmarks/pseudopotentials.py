"""`train --ecp` with its defaults, from scratch and with seed 0."""

import functools
import itertools
import resource
from pathlib import Path

import numpy as np
from common import median_seconds, prepared, print_header, print_row
from heavy_atoms import WALKERS, header, row
from runs import energies_of, finished, milli_mean, run_parts

import wfhub
from wfhub.vmc.settings import SamplerSettings

# Exact energies with ccECP, and the local energies of training. Atoms: Annaberdiyev et al.,
# J. Chem. Theory Comput. 16, 1482 (2020). The others are those atoms less the W4-17 atomisation
# energy (Karton, Sylvetsky and Martin 2017), which leaves out the potential's own error.
CASES = {
    "C": (-5.4175, 128_000),
    "O": (-15.8844, 128_000),
    "Si": (-3.76207, 128_000),
    "S": (-10.0974, 192_000),
    "Cl": (-14.9267, 256_000),
    "SiH4": (-6.27991, 320_000),
    "water": (-17.25568, 256_000),
    "HCl": (-15.598, 256_000),
}
BAR = 0.0005  # hartree


def accuracy(name: str, folder: Path) -> None:
    budget = {"steps": CASES[name][1] // WALKERS, "precision": 0.0004}
    run = finished(folder / f"ecp-{name}", wfhub.train, name, ecp=True, **budget)
    header()
    row(name, run, CASES[name][0])


def briefly_trained(name: str, ecp: bool, folder: Path) -> wfhub.Run:
    path = folder / f"brief-{name}-{'ecp' if ecp else 'all'}"
    return finished(path, wfhub.train, name, ecp=ecp, steps=100, eval_samples=16_384)


def cost(folder: Path) -> None:
    """After equally many steps. The seconds are scaled from the bar of a shorter evaluation."""
    print_header("Molecule", "Cores", "Scatter (Ha)", "Samples a second", "Seconds to 0.5 mHa")
    for name, ecp in itertools.product(("water", "ethene"), (False, True)):
        result = briefly_trained(name, ecp, folder).result
        evaluating = {"ecp": ecp, "sampler.moves": SamplerSettings().eval_moves}
        trainer, state = prepared(name, None, evaluating, ("energy",))
        calls = (trainer.calls(state, 0)[kernel] for kernel in ("sample", "energy"))
        speed = WALKERS / sum(median_seconds(call, *given, budget=3) for call, given in calls)
        seconds = result["eval_samples"] / speed * (result["energy_error"] / BAR) ** 2
        cores, scatter = result["ecp"] or "calculated", f"{result['local_energy_std']:.2f}"
        print_row(name, cores, scatter, f"{speed:,.0f}", f"{seconds:,.0f}")


def forces(folder: Path) -> None:
    """Simpson's rule over the forces on HCl, against the difference of our own energies."""
    options = {"ecp": True, "forces": True, "steps": 240, "eval_samples": 12_000}
    run = finished(folder / "ecp-forces", wfhub.scan, molecule="HCl:r=2.0:2.4:0.2", **options)
    slopes, noise = [], []
    for psi, result in zip(run.wavefunctions, run.result["results"], strict=True):
        bond = psi.molecule.coords[1] - psi.molecule.coords[0]
        slopes.append(-np.dot(result["forces"][1], bond) / np.linalg.norm(bond))
        noise.append(np.linalg.norm(result["forces_error"][1] * bond) / np.linalg.norm(bond))
    simpson, (energies, errors) = np.array([1, 4, 1]) / 2, energies_of(run)
    ends = 2 * np.array([-1, 1]) / 0.4
    print_header("Mean slope from 2.0 to 2.4 bohr (mHa/bohr): forces", "Energies")
    print_row(
        milli_mean(simpson * slopes, simpson * noise, 1),
        milli_mean(ends * energies[::2], ends * errors[::2], 1),
    )


def benzene(folder: Path) -> None:
    """The peak is the process's, so run this part alone."""
    options = {"ecp": True, "steps": 100, "walkers": 32, "eval_samples": 1024}
    run = finished(folder / "ecp-benzene", wfhub.train, "benzene", **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print_header("Steps", "Rejected", "Training (s)", "Below CASSCF (mHa)", "Peak (GB)")
    result, (energies, errors) = run.result, energies_of(run)
    gain = milli_mean(result["casscf_energy"] - energies, errors, 0)
    counts = result["steps"], result["rejected_updates"], round(result["training_seconds"])
    print_row(*counts, gain, f"{peak / 1e9:.1f}")


if __name__ == "__main__":
    molecules = {name: functools.partial(accuracy, name) for name in CASES}
    run_parts(molecules | {"cost": cost, "forces": forces, "benzene": benzene}, __doc__)
