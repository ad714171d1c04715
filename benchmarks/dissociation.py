"""CASSCF curves from equilibrium to 16 bohr, against the sum of the atoms.

A solution in the wrong state shows as a step, so the largest fall after the minimum is listed.
"""

import argparse

import numpy as np
from common import print_header, print_row

from wfhub import Molecule
from wfhub.orbitals.casscf import solve
from wfhub.orbitals.problem import pose
from wfhub.orbitals.settings import OrbitalSettings

LENGTHS = (2.4, 2.7, 3.0, 3.3, 3.6, 4.0, 4.5, 5.0, 6.0, 7.0, 9.0, 12.0, 16.0)


def curve(name: str, settings: OrbitalSettings, as_scan: bool) -> np.ndarray:
    energies, last = [], None
    for text in (name, *(f"{name}:r={length}" for length in LENGTHS)):
        last = solve(pose(Molecule.load(text), settings), last if as_scan else None)
        energies.append(last.energy if last.casscf_converged else np.nan)
    return np.array(energies)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecules", nargs="*", default=["C2", "N2", "CO", "OH"])
    parser.add_argument("--radial", choices=["exponential", "gaussian"], default="exponential")
    parser.add_argument("--alone", action="store_true", help="give no geometry its neighbour")
    args = parser.parse_args()
    settings = OrbitalSettings(radial=args.radial)
    print_header("Molecule", "End less atoms (mHa)", "Largest fall", "Curve less atoms")
    for name in args.molecules:
        symbols = Molecule.load(name).symbols
        atoms = sum(solve(pose(Molecule.load(symbol), settings)).energy for symbol in symbols)
        above = 1000 * (curve(name, settings, not args.alone) - atoms)
        fall = max(0, -np.diff(above[np.nanargmin(above) :]).min())
        print_row(name, f"{above[-1]:.2f}", f"{fall:.2f}", " ".join(f"{x:.1f}" for x in above))


if __name__ == "__main__":
    main()
