"""How far above the exact energy a wavefunction probably lies, judged by its local energy."""

import math

# A middle value of all-electron runs. docs/pseudopotentials.md checks it on other systems.
_FACTOR = 0.008


def above_exact(local_energy_std: float, n_electrons: int) -> float:
    """In hartree. The scatter of n like parts grows as √n, and their error as n."""
    return _FACTOR * local_energy_std * math.sqrt(n_electrons)
