"""How far each electron reaches from each atom, and the factor that makes ψ decay beyond.

Training cannot shape ψ where no walker goes. Left alone, the basis's slowest functions would grow
a second lobe there.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pyscf import df, gto, scf

from wfhub.orbitals.meanfield import calculating, is_large
from wfhub.orbitals.solution import Solution, occupations

# The electrons of one spin that CASSCF has beyond an atom's extent.
_BEYOND = 3e-5
# A density that leaves so few outside has an amplitude that falls about as exp(-7.5 r / extent).
_RATE = 7.5
_ONSET = 0.15  # of the extent
_RADII = np.geomspace(0.05, 80, 160)
_OCCUPIED, _PRESENT = 0.3, 0.003


def electron_extents(mol: gto.Mole, solution: Solution) -> Float[np.ndarray, "atoms n_el"]:
    """A point counts for its nearest atom. Each spin has its own, as Li's 1s↓ ends far sooner."""
    sphere, nuclei = _directions(64), mol.atom_coords()
    volumes = 4 * np.pi * np.log(_RADII[1] / _RADII[0]) * _RADII[:, None] ** 3 / len(sphere)
    by_spin, extents = occupations(solution), np.zeros((mol.natm, 2))
    levels = _levels(mol, solution)
    for atom, nucleus in enumerate(nuclei):
        points = nucleus + _RADII[:, None, None] * sphere
        is_own = np.linalg.norm(points[:, :, None] - nuclei, axis=-1).argmin(-1) == atom
        weights = (volumes * is_own).ravel()
        orbitals = mol.eval_gto("GTOval", points.reshape(-1, 3)) @ solution.orbitals
        for spin, (occupied, (energies, mixtures)) in enumerate(zip(by_spin, levels, strict=True)):
            shells = (orbitals**2 @ occupied * weights).reshape(is_own.shape).sum(1)
            beyond = np.cumsum(shells[::-1]) + 1e-30
            found = np.interp(np.log(_BEYOND), np.log(beyond), _RADII[::-1])
            present = energies[weights @ (orbitals @ mixtures) ** 2 > _PRESENT]
            extents[atom, spin] = min(found, _physical_extent(present, mol.charge))
    # An atom that CASSCF leaves bare still gets room for a 1s electron.
    return np.repeat(np.maximum(extents, 4 / mol.atom_charges()[:, None]), mol.nelec, axis=1)


def _levels(mol: gto.Mole, solution: Solution) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each spin, the energies of its occupied orbitals, and those as mixtures of CASSCF's."""
    orbitals, by_spin = solution.orbitals, occupations(solution)
    densities = np.array([orbitals * x @ orbitals.T for x in by_spin])
    with calculating(mol):
        if is_large(mol):  # fitted integrals do for a rate of decay
            coulomb, exchange = df.DF(mol).get_jk(densities)
        else:
            coulomb, exchange = scf.hf.get_jk(mol, densities)
        common = scf.hf.get_hcore(mol) + coulomb.sum(0)
    levels = []
    for occupied, own in zip(by_spin, exchange, strict=True):
        chosen = np.eye(len(occupied))[:, occupied > _OCCUPIED]
        fock = (orbitals @ chosen).T @ (common - own) @ orbitals @ chosen
        energies, vectors = np.linalg.eigh(fock)
        levels.append((energies, chosen @ vectors))
    return levels


def _physical_extent(energies: Float[np.ndarray, " orbitals"], charge: int) -> float:
    """By the loosest electron's r^power exp(-rate r). The basis is made for neutral atoms, and
    gives even CASSCF too long a tail in a cation."""
    if not energies.size or energies.max() >= 0:
        return np.inf
    rate = np.sqrt(-2 * energies.max())
    power = max((charge + 1) / rate - 1, 0)
    return float((_RATE + 2.6 * power) / rate)


def _directions(count: int) -> Float[np.ndarray, "count 3"]:
    """A Fibonacci spiral, which covers the sphere evenly."""
    heights = (2 * np.arange(count) + 1) / count - 1
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (1 + 5**0.5) * np.arange(count))
    return np.column_stack([around.real, around.imag, heights])


def nearness(
    extents: Float[Array, "atoms n_el"], distances: Float[Array, "atoms n_el walkers"]
) -> Float[Array, "atoms n_el walkers"]:
    """About 1 at the extent. Summed over atoms, it is all but that of the nearest."""
    return ((distances / extents[:, :, None]) ** 2 + 0.01) ** -4


def log_decay(total_nearness: Float[Array, "n_el walkers"]) -> Float[Array, "n_el walkers"]:
    """Zero within the extents, so that cusps and bases are untouched, and linear far outside."""
    excess = jnp.maximum((total_nearness + 1e-16) ** -0.125 - 1, 0)
    return -_RATE * excess**3 / (excess**2 + _ONSET**2)
