"""How far above the exact energy a wavefunction probably lies, judged by its local energy.

Both constants are middle values of all-electron runs. docs/results.md says how far they hold.
"""

import math

_FACTOR = 0.008
_PER_VARIANCE = 0.13  # per hartree


def above_exact(local_energy_std: float, n_electrons: int) -> float:
    """In hartree. The scatter of n like parts grows as √n, and their error as n."""
    return _FACTOR * local_energy_std * math.sqrt(n_electrons)


def above_exact_when_smooth(local_energy_std: float) -> float:
    """After Gauss-Newton, which removes the rough errors that scatter much and cost little.

    An admixture of states that lie Δ higher raises the energy by the variance over Δ.
    """
    return _PER_VARIANCE * local_energy_std**2
