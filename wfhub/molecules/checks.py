"""Whether a molecule can be calculated."""

import numpy as np

from wfhub.errors import InputError
from wfhub.molecules import limits
from wfhub.molecules.molecule import Molecule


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
