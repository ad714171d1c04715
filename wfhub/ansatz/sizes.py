"""The memory that one walker takes."""

from wfhub.ansatz.settings import AnsatzSettings
from wfhub.orbitals.system import System


def jet_bytes(settings: AnsatzSettings, n_electrons: int, n_atoms: int) -> int:
    """Roughly what one walker's forward Laplacian holds at its peak."""
    width = 128 if settings.preset == "paper" else max(settings.pair_width, settings.width // 4)
    return 4 * 5 * width * 3 * n_electrons**2 * max(n_electrons, n_atoms)


def walker_bytes(settings: AnsatzSettings, system: System) -> int:
    """A pseudopotential's quadrature holds up to as much again as the jets."""
    return jet_bytes(settings, system.n_electrons, len(system.nuclei)) * (1 + bool(system.cores))
