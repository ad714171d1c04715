"""Whether a molecule is plausible, and whether it can be calculated."""

import numpy as np
from ase.data import covalent_radii

from wfhub.errors import InputError, warn
from wfhub.molecules import limits
from wfhub.molecules.molecule import BOHR_IN_ANGSTROM, Molecule, distances

# Bond lengths over the sum of covalent radii. A wrong unit scales them by 1.89.
_SHORTEST, _LONGEST = 0.68, 1.6
# The tabulated radius is that of hydrogen on heavier atoms; this one suits H2 as well.
_HYDROGEN_RADIUS = 0.37


def warn_of_wrong_unit(molecule: Molecule, unit: str) -> None:
    if len(molecule.symbols) < 2:
        return
    radii = np.where(molecule.charges == 1, _HYDROGEN_RADIUS, covalent_radii[molecule.charges])
    lengths = distances(molecule.coords) * BOHR_IN_ANGSTROM
    typical = np.median((lengths / (radii[:, None] + radii)).min(1))
    if unit == "angstrom" and typical > _LONGEST:
        other = "bohr"
    elif unit == "bohr" and typical < _SHORTEST:
        other = "angstrom"
    else:
        return
    warn(
        f"Read in {unit}, the bonds of {molecule.name} are {typical:.1f} times their usual "
        f"length. If the coordinates are in {other}, give --unit {other}."
    )


def check_calculable(molecule: Molecule) -> None:
    charges = molecule.charges
    if charges.max() > limits.MAX_NUCLEAR_CHARGE:
        reason = f"it contains {molecule.symbols[charges.argmax()]}, and the elements are H to Ne"
    elif molecule.n_electrons > limits.MAX_ELECTRONS:
        reason = f"it has {molecule.n_electrons} electrons, and the limit is {limits.MAX_ELECTRONS}"
    elif len(charges) > limits.MAX_CALCULATED_ATOMS:
        reason = f"it has {len(charges)} atoms, and the limit is {limits.MAX_CALCULATED_ATOMS}"
    elif -molecule.charge > min(limits.MAX_ANION_CHARGE, len(charges)):
        reason = f"its nuclei cannot bind {-molecule.charge} extra electrons"
    elif (extent := np.ptp(molecule.coords, axis=0).max()) > limits.MAX_EXTENT:
        reason = f"it spans {extent:.0f} bohr, and the limit is {limits.MAX_EXTENT:.0f}"
    else:
        return
    raise InputError(f"{molecule.name} cannot be calculated: {reason}.")
