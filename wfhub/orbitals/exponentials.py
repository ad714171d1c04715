"""The default basis: radial functions that are sums of exponentials, made from the free atom.

Gaussians make the local energy swing by hartrees near a heavy nucleus, and die out too fast far
from it. These functions have the cusp and the tail of real orbitals. PySCF gets Gaussian fits.
Under a pseudopotential, r in the exponent becomes √(r² + a²) - a, which has the tail and no cusp.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import threadpoolctl
from jaxtyping import Float
from pyscf import gto, scf
from pyscf.data import elements

from wfhub.molecules.elements import ECP_NAME
from wfhub.orbitals.cores import core_radius

_RATIO = 1.5  # of one exponent to the next
# Extra charge, smeared over the valence shell. An orbital's responses to it become further shells.
_PULLS = (0.0, 0.7, 2.0)
_LIGHT_P = (0.5, 0.85, 0.3)  # the first is that of hydrogen's 2p
_RADII = np.geomspace(1e-5, 120, 1500)
_VOLUMES = _RADII**3 * math.log(_RADII[1] / _RADII[0])


class Shells(NamedTuple):
    """An element's shells of one angular momentum l: r^l Σ weights · exp(-exponents r)."""

    exponents: Float[np.ndarray, " primitives"]
    weights: Float[np.ndarray, "primitives shells"]
    softening: float = 0.0


@functools.cache
def exponential_shells(
    charge: int, diffuse: int, ecp: bool = False, light_p: bool = False
) -> tuple[Shells, ...]:
    """By angular momentum, ending with polarisation. Each begins with its valence shell.

    With `light_p`, H and He get p shells for an excited electron.
    """
    valence, softening = _valence_exponent(charge), core_radius(charge) * ecp
    lowest = (0.3 + 0.25 * valence) / (1 + diffuse)
    highest = 6 / softening if ecp else 2.0 * charge + 1
    count = 1 + math.ceil(math.log(highest / lowest, _RATIO))
    exponents = np.geomspace(lowest, highest, count)
    with threadpoolctl.threadpool_limits(1):
        occupied = [
            _from_atom(charge, momentum, exponents, diffuse, softening)
            for momentum in range(1 + (charge > 2))
        ]
    wanted = 0.6 + 0.65 * valence if charge > 2 else 1 + 0.7 * charge
    wanted *= 1.15 if ecp else 1  # softening widens a function
    nearest = exponents[[np.abs(np.log(exponents / wanted)).argmin()]]
    nearest = np.append(nearest, _LIGHT_P[: (1 + diffuse) * light_p])
    norms = np.sqrt(_VOLUMES @ _exponentials(len(occupied), nearest, softening) ** 2)
    return (*occupied, Shells(nearest, np.diag(1 / norms), softening))


def gaussian_fits(by_momentum: tuple[Shells, ...]) -> list:
    """The same shells, in PySCF's notation."""
    fits = []
    for momentum, (exponents, weights, softening) in enumerate(by_momentum):
        tightest = (110 if momentum == 0 else 1.5) * exponents.max() ** 2
        tightest = exponents[-1] / softening if softening else tightest
        widths = _even_tempered(0.09 * exponents.min() ** 2, tightest, 2.7)
        fitted = _fit(momentum, widths, _exponentials(momentum, exponents, softening) @ weights)
        # Rounding keeps the key of the CASSCF cache the same from one process to the next.
        fits.append([momentum, *np.column_stack([widths, fitted]).round(8).tolist()])
    return fits


def _valence_exponent(charge: int) -> float:
    """By Slater's rules."""
    if charge <= 2:
        return charge - 0.3 * (charge - 1)
    if charge <= 10:
        return (charge - 1.7 - 0.35 * (charge - 3)) / 2
    return (charge - 8.8 - 0.35 * (charge - 11)) / 3


def _from_atom(
    charge: int,
    momentum: int,
    exponents: Float[np.ndarray, " primitives"],
    diffuse: int,
    softening: float,
) -> Shells:
    """The valence orbital, its responses, any diffuse orbitals, and then the core."""
    span = scipy.linalg.null_space((exponents - charge / (momentum + 1))[None])  # the cusp
    span = np.eye(len(exponents)) if softening else span
    widths, fock = _fock(charge, momentum, bool(softening))
    fitted = _fit(momentum, widths, _exponentials(momentum, exponents, softening) @ span)
    values = _gaussians(momentum, widths) @ fitted
    overlap = values.T * _VOLUMES @ values
    smeared = 1 / np.hypot(_RADII, 1.5 / _valence_exponent(charge))
    pull = values.T * (_VOLUMES * smeared) @ values

    def orbitals(extra: float) -> Float[np.ndarray, "span span"]:
        return scipy.linalg.eigh(fitted.T @ fock @ fitted - extra * pull, overlap)[1].T

    core = 0 if softening else (charge > 2) + (charge > 10) - momentum
    # An empty p shell is bound only by the charge that an excited electron leaves behind.
    empty = momentum == 1 and charge in (3, 4, 11, 12)
    chosen = [*orbitals(0)[:core], *(orbitals(extra + empty)[core] for extra in _PULLS)]
    chosen += list(orbitals(1)[core + 1 : core + 1 + diffuse])
    columns = np.transpose(chosen)
    columns = columns @ np.linalg.inv(np.linalg.cholesky(columns.T @ overlap @ columns)).T
    columns *= np.sign((_VOLUMES * _RADII) @ values @ columns)
    return Shells(exponents, np.roll(span @ columns, -core, axis=1), softening)


def _fock(
    charge: int, momentum: int, ecp: bool
) -> tuple[Float[np.ndarray, " gaussians"], Float[np.ndarray, "gaussians gaussians"]]:
    """Gaussians, and between them the Fock operator of the most strongly bound component."""
    widths, fock = _atom(charge, ecp)
    start, size = sum(len(x) for x in widths[:momentum]), 2 * momentum + 1
    own = slice(start, start + size * len(widths[momentum]))
    components = [fock[own, own][m::size, m::size] for m in range(size)]
    return widths[momentum], min(components, key=np.trace)


@functools.cache
def _atom(charge: int, ecp: bool) -> tuple[list[np.ndarray], Float[np.ndarray, "n_ao n_ao"]]:
    """The free atom's spin-up Fock matrix, near the basis-set limit."""
    widths = [_even_tempered(0.004, top * charge**2, 2.1) for top in (2e4, 60)[: 1 + (charge > 2)]]
    widths = [_even_tempered(0.004, 80, 1.9)] * 2 if ecp else widths
    in_s, in_p = elements.CONFIGURATION[charge][:2]
    mol = gto.M(
        atom=[(charge, (0, 0, 0))],
        basis=[[momentum, [x, 1.0]] for momentum, row in enumerate(widths) for x in row[::-1]],
        ecp=ECP_NAME if ecp else {},
        spin=in_s % 2 + min(in_p % 6, -in_p % 6),
        symmetry="D2h",  # keeps the open shell along the axes
        verbose=0,
        parse_arg=False,
    )
    widths = [row[::-1] for row in widths]
    if mol.nelectron == 1:
        return widths, scf.hf.get_hcore(mol)
    mean_field = scf.UHF(mol)
    mean_field.chkfile = None
    return widths, mean_field.run().get_fock()[0]


def _even_tempered(lowest: float, highest: float, ratio: float) -> Float[np.ndarray, " count"]:
    return np.geomspace(lowest, highest, 1 + math.ceil(math.log(highest / lowest, ratio)))


def _exponentials(
    momentum: int, exponents: Float[np.ndarray, " count"], softening: float
) -> Float[np.ndarray, "radii count"]:
    softened = np.hypot(_RADII, softening) - softening
    return _RADII[:, None] ** momentum * np.exp(-np.outer(softened, exponents))


def _gaussians(
    momentum: int, widths: Float[np.ndarray, " count"]
) -> Float[np.ndarray, "radii count"]:
    shapes = _RADII[:, None] ** momentum * np.exp(-np.outer(_RADII**2, widths))
    return shapes * gto.gto_norm(momentum, widths)


def _fit(
    momentum: int, widths: Float[np.ndarray, " count"], values: Float[np.ndarray, "radii shells"]
) -> Float[np.ndarray, "count shells"]:
    """Least squares, weighted by 1 / r as the attraction of the nucleus is."""
    roots = np.sqrt(_VOLUMES / _RADII)[:, None]
    return np.linalg.lstsq(_gaussians(momentum, widths) * roots, values * roots)[0]
