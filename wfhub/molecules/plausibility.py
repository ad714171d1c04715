"""Warnings for molecules that are valid, and probably not what was meant."""

import numpy as np
from ase.data import covalent_radii
from jaxtyping import Float, Int

from wfhub.errors import warn
from wfhub.molecules.geometry import BOHR_IN_ANGSTROM, distances

# Bond lengths over the sum of covalent radii, which run from 0.77 (N2) to 1.25 (F2). A wrong unit
# scales them by 1.89.
_SHORTEST, _LONGEST = 0.72, 1.35
# The tabulated radius is that of hydrogen on heavier atoms; this one suits H2 as well.
_HYDROGEN_RADIUS = 0.37
# Electrons that leave two of them to a degenerate pair of orbitals, by the atoms' periods.
_TRIPLET_ELECTRONS: dict[tuple[int, ...], tuple[int, ...]] = {
    (1, 2): (8,),  # NH
    (1, 3): (16,),  # PH
    (1, 1, 2): (8,),  # CH2
    (2, 2): (10, 16),  # B2, O2
    (2, 3): (20, 24),  # SiC, SO
    (3, 3): (26, 28, 32),  # Al2, Si2, S2
}
# Li, Be, Na and Mg give their electrons away, and leave closed shells.
_IONIC = {3, 4, 11, 12}


def warn_of_wrong_unit(
    name: str, charges: Int[np.ndarray, " atoms"], coords: Float[np.ndarray, "atoms 3"], unit: str
) -> None:
    if len(charges) < 2:
        return
    radii = np.where(charges == 1, _HYDROGEN_RADIUS, covalent_radii[charges])
    lengths = distances(coords) * BOHR_IN_ANGSTROM
    typical = np.median((lengths / (radii[:, None] + radii)).min(1))
    if unit == "angstrom" and typical > _LONGEST:
        other = "bohr"
    elif unit == "bohr" and typical < _SHORTEST:
        other = "angstrom"
    else:
        return
    warn(
        f"Read in {unit}, the bonds of {name} are {typical:.1f} times their usual "
        f"length. If the coordinates are in {other}, give --unit {other}."
    )


def warn_of_likely_triplet(name: str, charges: Int[np.ndarray, " atoms"], electrons: int) -> None:
    """For a molecule that got spin 0 because none was stated."""
    periods = tuple(sorted(np.searchsorted([0, 2, 10, 18], charges).tolist()))
    if electrons in _TRIPLET_ELECTRONS.get(periods, ()) and not _IONIC.intersection(charges):
        warn(
            f"{name} is taken as a singlet, but its ground state is probably a triplet. Give "
            "--spin 2 for that, or --spin 0 to confirm the singlet."
        )
