"""`reaction` with its defaults, and a `scan` through a triple bond, beside CCSD(T)/cc-pVTZ."""

from pathlib import Path

import numpy as np

import wfhub
from benchmarks.bench import Bench, milli, print_table
from benchmarks.coupled_cluster import triple_zeta
from benchmarks.references import energies_of
from wfhub.molecules.geometry import BOHR_IN_ANGSTROM
from wfhub.units import PER_HARTREE

KCAL = PER_HARTREE["kcal/mol"]


def on_axis(symbols: str, *places: float, spin: int = 0) -> wfhub.Molecule:
    return wfhub.Molecule(symbols.split(), [[0, 0, z] for z in places], spin=spin)


def umbrella(
    symbol: str, ribs: int, length: float, tilt: float, *axial: float, spin: int = 0
) -> wfhub.Molecule:
    """An atom with `ribs` hydrogens `tilt` degrees off an axis, and more at `axial` on it."""
    turns, angle = 2 * np.pi * np.arange(ribs) / ribs, np.radians(tilt)
    ring = [[np.sin(angle) * np.cos(x), np.sin(angle) * np.sin(x), np.cos(angle)] for x in turns]
    coords = [[0, 0, 0], *(length * np.array(ring)), *([0, 0, z] for z in axial)]
    return wfhub.Molecule([symbol, *"H" * (len(coords) - 1)], coords, spin=spin)


H, TETRAHEDRAL = on_axis("H", 0, spin=1), 109.4712
# Each species' coefficient, in bohr, and the energy in hartree. Barriers: BH76, as in GMTKN55
# (Goerigk et al., Phys. Chem. Chem. Phys. 19, 32184 (2017)). The others: W4-17 (Karton, Sylvetsky
# and Martin, J. Comput. Chem. 38, 2063 (2017)).
REACTIONS = {
    "H+H2": (
        [(-1, H), (-1, on_axis("H H", 0, 1.40194))],
        [(1, on_axis("H H H", -1.75645, 0, 1.75645, spin=1))],
        0.015458,
    ),
    "H+CH4": (
        [(-1, H), (-1, umbrella("C", 3, 2.05497, TETRAHEDRAL, 2.05497))],
        [(1, umbrella("C", 3, 2.04680, 103.459, 2.61270, 4.32112, spin=1))],
        0.023904,
    ),
    "H+OH": (
        [(-1, H), (-1, on_axis("O H", 0, 1.83095, spin=1))],
        [(1, on_axis("O H H", 0, 2.24748, 3.97019, spin=2))],
        0.017370,
    ),
    "H+HCl": (
        [(-1, H), (-1, on_axis("Cl H", 0, 2.40836))],
        [(1, on_axis("Cl H H", 0, 2.91751, 4.38022, spin=1))],
        0.009721,
    ),
    "CH4": (
        [(-1, umbrella("C", 3, 2.05583, TETRAHEDRAL, 2.05583))],
        [(1, on_axis("C", 0, spin=2)), (4, H)],
        0.670014,
    ),
    "NH3": (
        [(-1, umbrella("N", 3, 1.91316, 67.4097))],
        [(1, on_axis("N", 0, spin=3)), (3, H)],
        0.474910,
    ),
    "water": (
        [(-1, umbrella("O", 2, 1.81017, 52.06))],
        [(1, on_axis("O", 0, spin=2)), (2, H)],
        0.371278,
    ),
    "HF": ([(-1, on_axis("F H", 0, 1.73055))], [(1, on_axis("F", 0, spin=1)), (1, H)], 0.225718),
    "CH2": (
        [(-1, umbrella("C", 2, 2.03573, 66.8194, spin=2))],
        [(1, umbrella("C", 2, 2.09503, 50.9481))],
        0.014821,
    ),
}
# Bond lengths, and energies from spectroscopy: Le Roy, Huang and Jary, J. Chem. Phys. 125, 164310
# (2006), as tabulated in github.com/mdsunivie/deeperwin.
NITROGEN = {
    1.601512: -109.223165,
    2.068: -109.542171,
    2.669186: -109.41567,
    3.203023: -109.286613,
    3.736861: -109.21806,
    4.270698: -109.192461,
    5.338372: -109.180768,
}
# Two exact atoms (Chakravorty et al., Phys. Rev. A 47, 3649 (1993)), less two with ccECP
# (Annaberdiyev et al., J. Chem. Theory Comput. 16, 1482 (2020)).
NITROGEN_CORES = 2 * (-54.5892 + 9.766)


def written(molecule: wfhub.Molecule, folder: Path) -> Path:
    path = folder / f"{''.join(molecule.symbols)}-spin-{molecule.spin}.xyz"
    places = molecule.coords * BOHR_IN_ANGSTROM
    rows = [
        f"{s} {x:.8f} {y:.8f} {z:.8f}"
        for s, (x, y, z) in zip(molecule.symbols, places, strict=True)
    ]
    path.write_text("\n".join([str(len(rows)), f"multiplicity={molecule.spin + 1}", *rows, ""]))
    return path


def reactions(bench: Bench) -> None:
    toy = [(-1, on_axis("H H", 0, 1.4))], [(1, on_axis("H H", 0, 1.6))], 0.005893
    rows = []
    for name, (left, right, known) in bench.rows(REACTIONS, toy):
        terms = []
        for label, side in (("reactants", left), ("products", right)):
            (inputs := bench.folder / f"{label}-{name}").mkdir(exist_ok=True)
            terms.append(" + ".join(f"{abs(count)} {written(m, inputs)}" for count, m in side))
        result = bench.run(name, wfhub.reaction, " -> ".join(terms)).result
        theirs = sum(count * triple_zeta(molecule) for count, molecule in left + right)
        ours = (
            f"{KCAL * (result[key] - known):.2f} ± {KCAL * result[f'{key}_error']:.2f}"
            for key in ("energy", "estimate")
        )
        rows.append([name, f"{KCAL * known:.2f}", *ours, f"{KCAL * (theirs - known):.2f}"])
    print_table(["Reaction", "Reference (kcal/mol)", "Our error", "By estimate", "CCSD(T)'s"], rows)


def nitrogen(bench: Bench) -> None:
    """Errors in mHa."""
    lengths, known = np.transpose(list(NITROGEN.items()))
    molecules = [on_axis("H H" if bench.quick else "N N", 0, length) for length in lengths]
    theirs = 1000 * (np.array([*map(triple_zeta, molecules)]) - known)
    rows = [["CCSD(T)", *(f"{x:.1f}" for x in (*theirs, np.nanmax(theirs) - np.nanmin(theirs)))]]
    for label, ecp in bench.rows({"all-electron": False, "ccECP": True}, False):
        budget = {"steps": 2100, "eval_samples": 100_000, "settings": {"sharing": "all"}}
        energies, bars = energies_of(
            bench.run(f"N2-{label}", wfhub.scan, None, molecules, ecp=ecp, **budget)
        )
        above = energies + ecp * NITROGEN_CORES - known
        rows.append([label, *map(milli, above, bars), f"{1000 * np.ptp(above):.1f}"])
    print_table(["Bond (bohr)", *(f"{x:.2f}" for x in lengths), "Spread"], rows)
