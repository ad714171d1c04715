"""How far above the exact energy a wavefunction probably lies, judged by its local energy.

Both constants are middle values of all-electron runs. docs/accuracy.md says how far they hold.
"""

import math

from wfhub.hub.base import has_heavy_atoms
from wfhub.molecules.molecule import Molecule
from wfhub.training.settings import Settings

_FACTOR = 0.008
_PER_VARIANCE = 0.13  # per hartree


def likely_error(settings: Settings, molecule: Molecule, local_energy_std: float) -> float:
    """In hartree."""
    if settings.optimizer.name == "gauss-newton" and has_heavy_atoms(molecule.symbols):
        # It removes the rough errors that scatter much and cost little. An admixture of states
        # that lie Δ higher raises the energy by the variance over Δ.
        return _PER_VARIANCE * local_energy_std**2
    # The scatter of n like parts grows as √n, and their error as n.
    return _FACTOR * local_energy_std * math.sqrt(molecule.n_electrons)
