"""`estimate` after default runs, and projections, against exact energies."""

from typing import NamedTuple

import numpy as np

import wfhub
from benchmarks.bench import Bench, milli, print_table
from wfhub.molecules.molecule import with_ecp
from wfhub.molecules.references import W4_GEOMETRIES, reference_for


class Case(NamedTuple):
    """Without an `exact` energy, it is wfhub's own reference."""

    molecule: str | wfhub.Molecule
    exact: float | None = None
    ecp: bool = False


def _diatomic(symbols: str, bohr: float, spin: int = 0) -> wfhub.Molecule:
    return wfhub.Molecule(symbols, [[0, 0, 0], [0, 0, bohr]], spin=spin)


# Atoms and ions: Chakravorty et al. (1993), and with ccECP Annaberdiyev et al. (2020). Molecules:
# the atoms less W4-17. H2: Sims and Hagstrom (2006), and Kolos and Wolniewicz (1965) for the
# triplet. Chains: Motta et al. (2017), at the complete-basis limit.
# Only these were looked at to choose the method and its constants.
FITTED = {
    "H10": Case("H10", -5.66537),
    "H10-stretched": Case("H10:a=2.4,x=2.4", -5.51869),
    "H2-triplet": Case(_diatomic("HH", 1.4, 2), -0.784245),
    "He": Case("He"),
    "LiH": Case("LiH"),
    "B": Case("B"),
    "CH": Case(_diatomic("CH", 2.117, 1), -38.47921),
    "O-ecp": Case("O", ecp=True),
    "formaldehyde": Case(W4_GEOMETRIES["formaldehyde"]),
}
CHECKED = {
    "H2-stretched": Case(_diatomic("HH", 3.2), -1.045800),
    "H3+": Case("H3+"),
    "Li": Case("Li"),
    "Be": Case("Be"),
    "B+": Case("B+", -24.34892),
    "C": Case("C"),
    "C+": Case("C+", -37.43103),
    "O": Case("O"),
    "BH": Case("BH"),
    "NH": Case(_diatomic("NH", 1.960009, 2), -55.22161),
    "OH": Case(_diatomic("OH", 1.834282, 1), -75.73813),
    "NH3": Case("NH3"),
    "water": Case("water"),
    "F-ecp": Case("F", -24.198, ecp=True),
    "S-ecp": Case("S", ecp=True),
    "Cl-ecp": Case("Cl", ecp=True),
    "Li2": Case("Li2"),
    "N2": Case("N2"),
    "CO": Case(_diatomic("CO", 2.138036), -113.32621),
    "C2": Case(_diatomic("CC", 2.34326), -75.92431),
    "O2": Case(_diatomic("OO", 2.282411, 2), -150.32714),
    "HCN": Case(W4_GEOMETRIES["HCN"]),
    "ethene": Case(W4_GEOMETRIES["ethene"]),
}


def default_run(bench: Bench, label: str, case: Case) -> wfhub.Run:
    run: wfhub.Run = bench.run(
        f"{label}-default", wfhub.finetune, None, case.molecule, ecp=case.ecp
    )
    return run


def estimates(bench: Bench) -> None:
    rows, misses = [], []
    for label, case in bench.rows(FITTED | CHECKED, Case("H2")):
        molecule = wfhub.Molecule.load(case.molecule)
        known = reference_for(with_ecp(molecule, case.ecp))
        exact = case.exact or (known and known.energy)
        result = default_run(bench, label, case).result
        found = [(result[key] - exact, result[f"{key}_error"]) for key in ("energy", "estimate")]
        rows.append([label + " (fitted)" * (label in FITTED), *(milli(*x) for x in found)])
        misses += found[1:] * (label not in FITTED)
    print_table(["Row", "Energy above exact (mHa)", "Estimate above exact"], rows)
    if misses:
        miss, bar = np.abs(misses).T
        print(
            f"Of {len(miss)} that fixed no constant, {(miss < 2 * bar).sum()} are within two bars. "
            f"Mean miss {1000 * miss.mean():.2f} mHa, median bar {1000 * np.median(bar):.2f}."
        )


# The base, the steps from it, and the bar of the projection.
_POOR = {
    "H2": (None, 10, 5e-5),
    "He": (None, 40, 5e-5),
    "H3+": (None, 12, 5e-5),
    "LiH": ("universal-2", 8, 1e-4),
}


def projection(bench: Bench) -> None:
    """Of wavefunctions whose training has hardly begun."""
    rows = []
    for label, (base, steps, precision) in bench.rows(_POOR, ("h6-shared", 0, 0.1)):
        start = (wfhub.finetune, base) if base else (wfhub.train,)
        molecule = "H2" if bench.quick else label
        run = bench.run(f"{label}-poor", *start, molecule, steps=steps, eval_samples=20_000)
        result = wfhub.project(run, precision=precision).result
        exact, how = result["reference"]["energy"], result["projection"]
        keys = "energy", "projected_energy"
        above = [milli(result[key] - exact, result[f"{key}_error"], 2) for key in keys]
        rows.append([label, *above, f"{how['time']:.1f}", f"{how['samples']:,}"])
    print_table(["Row", "Above exact (mHa)", "Projected", "Time (1/Ha)", "Samples"], rows)
