"""A minimum's bonds, angles and vibrations, from noisy forces near it.

The surface is taken as Hartree-Fock's plus a quadratic, which is fitted to the forces. So
anharmonicity does no harm, and the geometries can lie far enough apart to drown the noise.
Errors come from fitting again and again, with the forces' noise drawn afresh.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase.data import atomic_masses_common
from jaxtyping import Float
from scipy import linalg

from wfhub.molecules.bonds import bonded_pairs, bonded_triples
from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.derivatives import Sketch
from wfhub.results.models import Coordinate, GeometryResult
from wfhub.units import ELECTRON_MASSES_PER_DALTON, WAVENUMBERS_PER_HARTREE

# A mode's column moves the atoms by one unit of its mass-weighted coordinate.
Modes = Float[np.ndarray, "atoms*3 modes"]
_STRAIGHT = 0.1  # bohr from a line
# A displacement costs about so many hartree, within these changes of a distance.
_RISE, _SHORTEST, _LONGEST = 0.004, 0.15, 0.35
_LONGEST_STEP = 0.1  # bohr
_SOFTEST = (100 / WAVENUMBERS_PER_HARTREE) ** 2
# What training leaves in each component of a force, per hartree of scatter.
_BIAS_PER_SCATTER = 0.02
# Of Hartree-Fock's curvature, where nothing corrects it.
_CURVATURE_ERROR = 0.2
_DRAWS = 1000


def normal_modes(molecule: Molecule, hessian: Float[np.ndarray, "atoms*3 atoms*3"]) -> Modes:
    """Without shifts and turns. A straight molecule has one turn fewer."""
    roots, centred = np.sqrt(_masses(molecule)), molecule.coords - molecule.coords.mean(0)
    axes = np.linalg.svd(centred)[2]
    is_straight = np.linalg.norm(centred @ axes[1:].T, axis=1).max() < _STRAIGHT
    rigid = [np.broadcast_to(axis, centred.shape) for axis in axes]
    rigid += [np.cross(axis, centred) for axis in axes[int(is_straight) :]]
    inner = linalg.null_space(np.reshape(rigid, (len(rigid), -1)) * roots) / roots[:, None]
    return np.asarray(inner @ np.linalg.eigh(inner.T @ hessian @ inner)[1])


def displacements(
    molecule: Molecule, hessian: Float[np.ndarray, "atoms*3 atoms*3"]
) -> Float[np.ndarray, "points atoms 3"]:
    """None at all, and then either way along each mode."""
    found = [np.zeros_like(molecule.coords)]
    for mode in normal_modes(molecule, hessian).T:
        moves = mode.reshape(-1, 3)
        reach = np.linalg.norm(moves[:, None] - moves, axis=-1).max()
        wanted = reach * math.sqrt(2 * _RISE / max(abs(mode @ hessian @ mode), _SOFTEST))
        found += [sign * moves * np.clip(wanted, _SHORTEST, _LONGEST) / reach for sign in (1, -1)]
    return np.array(found)


def structure(
    molecules: Sequence[Molecule], rows: Sequence[GeometryResult], sketch: Sketch
) -> dict[str, Any]:
    """The fields of a result. Vibrations need `displacements`, and the rest the first geometry."""
    centre, rng = molecules[0], np.random.default_rng(0)
    modes = normal_modes(centre, sketch.hessians[0])
    places = np.array([(x.coords - centre.coords).ravel() for x in molecules])
    places = places * _masses(centre) @ modes
    misses = (_drawn_forces(rows, rng) - sketch.forces) @ modes
    hessians = modes.T @ sketch.hessians @ modes
    forces = sketch.forces[0] @ modes + misses.mean(1)
    if len(rows) == 1:
        curvatures = hessians[0] * np.exp(_CURVATURE_ERROR * _noise((), rng))[:, None, None]
        return _bonds_and_angles(centre, _newton_steps(curvatures, forces) @ modes.T)
    inverse = np.linalg.pinv(places)
    slopes = inverse @ misses
    curvatures = hessians[0] - (slopes + slopes.swapaxes(1, 2)) / 2
    steps = _newton_steps(curvatures, forces)
    # The curvature that counts is the minimum's.
    curvatures += np.einsum("dm,mp,pij->dij", steps, inverse, hessians)
    return _bonds_and_angles(centre, steps @ modes.T) | _vibrations(curvatures)


def _masses(molecule: Molecule) -> Float[np.ndarray, " atoms*3"]:
    """Of the commonest isotopes."""
    return np.repeat(atomic_masses_common[molecule.numbers] * ELECTRON_MASSES_PER_DALTON, 3)


def _noise(shape: tuple[int, ...], rng: np.random.Generator) -> Float[np.ndarray, "draws *shape"]:
    """The first draw has none, and gives the values."""
    return np.concatenate([np.zeros((1, *shape)), rng.normal(size=(_DRAWS, *shape))])


def _drawn_forces(
    rows: Sequence[GeometryResult], rng: np.random.Generator
) -> Float[np.ndarray, "draws points atoms*3"]:
    forces, errors = (np.array([getattr(x, k) for x in rows]) for k in ("forces", "forces_error"))
    atoms, bias = forces.shape[1], _BIAS_PER_SCATTER * rows[0].local_energy_std
    # Half of the bias's variance is common to the geometries, which share most weights.
    noise = np.hypot(errors, bias / 2**0.5) * _noise(forces.shape, rng)
    noise += bias / 2**0.5 * _noise((1, atoms, 3), rng)
    # Forces sum to zero, so the share of this noise that shifts the molecule really strains it.
    return np.asarray(forces + noise * math.sqrt(atoms / (atoms - 1))).reshape(
        -1, len(rows), 3 * atoms
    )


def _newton_steps(
    curvatures: Float[np.ndarray, "draws modes modes"], forces: Float[np.ndarray, "draws modes"]
) -> Float[np.ndarray, "draws modes"]:
    values, vectors = np.linalg.eigh(curvatures)
    values = np.copysign(np.maximum(np.abs(values), _SOFTEST), values)
    return np.asarray(np.einsum("dik,dk,djk,dj->di", vectors, 1 / values, vectors, forces))


def _bonds_and_angles(
    molecule: Molecule, moves: Float[np.ndarray, "draws atoms*3"]
) -> dict[str, list[Coordinate]]:
    # A long step is not to be trusted. What is cut from it becomes error.
    moves[0] *= _LONGEST_STEP / max(np.abs(moves[0]).max(), _LONGEST_STEP)
    coords = molecule.coords + moves.reshape(len(moves), -1, 3)

    def length(one: int, other: int) -> Float[np.ndarray, " draws"]:
        return np.asarray(np.linalg.norm(coords[:, one] - coords[:, other], axis=-1))

    def angle(one: int, middle: int, other: int) -> Float[np.ndarray, " draws"]:
        first, second = (coords[:, x] - coords[:, middle] for x in (one, other))
        sines = np.linalg.norm(np.cross(first, second), axis=-1)
        return np.asarray(np.degrees(np.arctan2(sines, (first * second).sum(-1))))

    def coordinate(atoms: tuple[int, ...], draws: Float[np.ndarray, " draws"]) -> Coordinate:
        return Coordinate(atoms=list(atoms), value=draws[0], error=float(_spread(draws)))

    pairs = bonded_pairs(molecule.numbers, molecule.coords)
    return {
        "bonds": [coordinate(x, length(*x)) for x in pairs],
        "angles": [coordinate(x, angle(*x)) for x in bonded_triples(pairs)],
    }


def _vibrations(curvatures: Float[np.ndarray, "draws modes modes"]) -> dict[str, Any]:
    values = np.linalg.eigvalsh(curvatures)
    quanta = np.sign(values) * np.sqrt(np.abs(values))
    wavenumbers, zero_points = WAVENUMBERS_PER_HARTREE * quanta, np.maximum(quanta, 0).sum(1) / 2
    return {
        "wavenumbers": wavenumbers[0].tolist(),
        "wavenumbers_error": _spread(wavenumbers).tolist(),
        "zero_point_energy": float(zero_points[0]),
        "zero_point_energy_error": float(_spread(zero_points)),
    }


def _spread(draws: Float[np.ndarray, "draws *shape"]) -> Float[np.ndarray, "*shape"]:
    return np.asarray(np.sqrt(((draws[1:] - draws[0]) ** 2).mean(0)))
