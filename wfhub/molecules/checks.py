"""Whether a molecule can be calculated."""

import numpy as np

from wfhub.errors import InputError
from wfhub.molecules import limits
from wfhub.molecules.elements import core_electrons
from wfhub.molecules.molecule import Molecule


def check_calculable(molecule: Molecule) -> None:
    charges, numbers = molecule.charges, molecule.numbers
    heaviest = molecule.symbols[numbers.argmax()]
    if numbers.max() > limits.MAX_ATOMIC_NUMBER:
        reason = f"it contains {heaviest}, and the elements are H to Ar"
    elif numbers.max() > limits.MAX_ALL_ELECTRON_NUMBER and not molecule.ecp:
        reason = f"it contains {heaviest}, and elements beyond Ne need --ecp"
    elif molecule.n_electrons > limits.MAX_ELECTRONS:
        kind = "valence electrons" if molecule.ecp else "electrons"
        reason = f"it has {molecule.n_electrons} {kind}, and the limit is {limits.MAX_ELECTRONS}"
        valence = molecule.n_electrons - sum(map(core_electrons, numbers))
        if not molecule.ecp and valence <= limits.MAX_ELECTRONS:
            reason += f". With --ecp, only {valence} count"
    elif len(charges) > limits.MAX_CALCULATED_ATOMS:
        reason = f"it has {len(charges)} atoms, and the limit is {limits.MAX_CALCULATED_ATOMS}"
    elif -molecule.charge > min(limits.MAX_ANION_CHARGE, len(charges)):
        reason = f"its nuclei cannot bind {-molecule.charge} extra electrons"
    elif (extent := np.ptp(molecule.coords, axis=0).max()) > limits.MAX_EXTENT:
        reason = f"it spans {extent:.0f} bohr, and the limit is {limits.MAX_EXTENT:.0f}"
    else:
        return
    raise InputError(f"{molecule.name} cannot be calculated: {reason}.")
