"""The named molecules, and how their parameters place the atoms. Lengths are in bohr."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.collections import g2
from ase.data import chemical_symbols

from wfhub.errors import InputError
from wfhub.molecules.g2 import g2_name, index
from wfhub.molecules.geometry import BOHR_IN_ANGSTROM
from wfhub.molecules.limits import MAX_ATOMS

ANGLES = {"angle", "twist", "phi", "theta"}
_TETRAHEDRAL = float(np.degrees(np.arccos(-1 / 3)))


@dataclass(frozen=True)
class Template:
    name: str
    symbols: list[str]
    place: Callable[..., Any]
    defaults: dict[str, float]
    charge: int = 0
    spin: int | None = None
    unparametrised: Any = None  # a better geometry for the bare name than the defaults give


def _pair(r: float) -> Any:
    return [[0, 0, 0], [r, 0, 0]]


def _triangle(r: float) -> Any:
    return [[0, 0, 0], [r, 0, 0], [r / 2, r * 3**0.5 / 2, 0]]


def _bent(r: float, angle: float) -> Any:
    x, y = r * np.sin(np.radians(angle / 2)), r * np.cos(np.radians(angle / 2))
    return [[0, 0, 0], [x, y, 0], [-x, y, 0]]


def _methane(r: float, angle: float) -> Any:
    side, height = np.sin(np.radians(angle / 2)) / 2**0.5, np.cos(np.radians(angle / 2))
    corners = np.array([[0, 0, 0], [1, 1, 1], [-1, -1, 1], [1, -1, -1], [-1, 1, -1]])
    return r * corners * [side, side, height]


def _triangle_and_atom(d: float, r: float, phi: float, theta: float) -> Any:
    turns, tilt = np.radians(np.array([270, 150, 30]) - phi), np.radians(theta)
    corners = d / 3**0.5 * np.stack([np.cos(turns), np.sin(turns), np.zeros(3)], 1)
    return [*corners, [0, -r * np.cos(tilt), r * np.sin(tilt)]]


def _ethene(r: float, twist: float) -> Any:
    bond, opening, turn = 1.08 / BOHR_IN_ANGSTROM, np.radians(121.7), np.radians(twist)
    x, side = r / 2 - bond * np.cos(opening), bond * np.sin(opening)
    y, z = side * np.cos(turn), side * np.sin(turn)
    return [[-r / 2, 0, 0], [r / 2, 0, 0], [-x, side, 0], [-x, -side, 0], [x, y, z], [x, -y, -z]]


def _chain(atoms: int, charge: int, name: str) -> Template:
    index = np.arange(atoms)

    def place(a: float, x: float) -> Any:
        return np.outer(index // 2 * (a + x) + index % 2 * a, [1, 0, 0])

    return Template(name, ["H"] * atoms, place, {"a": 1.8, "x": 1.8}, charge)


def _diatomic(name: str, r: float, spin: int | None = None) -> Template:
    symbols = re.findall("[A-Z][a-z]?", name) * (2 if "2" in name else 1)
    return Template(name, symbols, _pair, {"r": r}, _charge(name), spin)


def _charge(name: str) -> int:
    return name.count("+") - name.count("-")


# The minimum on the path of Scherbela et al. (arXiv:2105.08351), Fig. 4a.
_H4_PLUS_MINIMUM = [
    [0, -1.060199, 0],
    [-0.79065, 0.530099, 0],
    [0.79065, 0.530099, 0],
    [0, -3.6893, 0],
]
_TEMPLATES = [
    _diatomic("H2", 1.4),
    _diatomic("H2+", 2.0),
    _diatomic("HeH+", 1.463283),
    _diatomic("LiH", 3.015),
    _diatomic("Li2", 5.051),
    _diatomic("BeH", 2.537),
    _diatomic("Be2", 4.63),
    _diatomic("BH", 2.329),
    _diatomic("B2", 3.005, spin=2),
    _diatomic("CH", 2.116),
    _diatomic("C2", 2.348),
    _diatomic("NH", 1.958, spin=2),
    _diatomic("N2", 2.074),
    _diatomic("OH", 1.832),
    _diatomic("OH-", 1.822),
    _diatomic("O2", 2.282, spin=2),
    _diatomic("HF", 1.733),
    _diatomic("F2", 2.668),
    _diatomic("LiF", 2.955),
    _diatomic("CO", 2.132),
    _diatomic("NO", 2.175),
    Template("H3+", ["H"] * 3, _triangle, {"r": 1.65}, charge=1),
    Template(
        "H4+",
        ["H"] * 4,
        _triangle_and_atom,
        {"d": 1.65, "r": 3.5, "phi": 0, "theta": 0},
        charge=1,
        unparametrised=_H4_PLUS_MINIMUM,
    ),
    Template("H2O", list("OHH"), _bent, {"r": 1.808843, "angle": 104.52}),
    Template("CH4", list("CHHHH"), _methane, {"r": 1.18886 * 3**0.5, "angle": _TETRAHEDRAL}),
    Template("C2H4", list("CCHHHH"), _ethene, {"r": 1.33 / BOHR_IN_ANGSTROM, "twist": 0}),
]
_FIXED = {template.name.lower(): template for template in _TEMPLATES}
# Taken from ASE's copy of the G2 set. The values are its names.
_FROM_G2 = {name.lower(): name for name in ("NH3", "NH2", "CH3", "C2H2", "C2H6", "HCN", "CO2")}
_FROM_G2 |= {name.lower(): name for name in ("H2CO", "CH3OH", "H2O2", "N2H4", "O3")}
_FROM_G2 |= {"ch2": "CH2_s3B1d"}
_ALIASES = {
    "water": "h2o",
    "methane": "ch4",
    "ethene": "c2h4",
    "ethylene": "c2h4",
    "ammonia": "nh3",
    "methyl": "ch3",
    "methylene": "ch2",
    "ethyne": "c2h2",
    "acetylene": "c2h2",
    "ethane": "c2h6",
    "formaldehyde": "h2co",
    "ch2o": "h2co",
    "methanol": "ch3oh",
    "hydrazine": "n2h4",
    "ozone": "o3",
    "hydroxyl": "oh",
    "hydroxide": "oh-",
}
_CORE_NAMES = [*_FIXED, *_FROM_G2, *_ALIASES]


def look_up(name: str) -> Template | None:
    """Letter case is ignored, except that an element written as such wins: Co is not CO."""
    key = _ALIASES.get(name.lower(), name.lower())
    if name not in chemical_symbols:
        if key in _FIXED:
            return _FIXED[key]
        if key in _FROM_G2:
            return _from_g2(_FROM_G2[key])
        if found := g2_name(key):
            return _from_g2(found)
    match = re.fullmatch(r"([a-z]{1,2})([1-9][0-9]{0,5})?(\+{0,9}|-{1,9})", key)
    if not match or (symbol := match[1].capitalize()) not in chemical_symbols[1:]:
        return None
    count, charge = int(match[2] or 1), _charge(key)
    if count == 1:
        return Template(symbol + match[3], [symbol], lambda: [[0, 0, 0]], {}, charge)
    if symbol == "H" and count <= MAX_ATOMS:
        return _chain(count, charge, key.upper())
    if len(match[3]) == 1 and count < 10:
        raise InputError(
            f"'{name}' could be an atomic ion or a charged molecule. Write "
            f"{symbol}{match[3] * count} for the atom, or give the molecule with --charge."
        )
    return None


def is_core_name(name: str) -> bool:
    return name.lower() in _CORE_NAMES or (not g2_name(name) and look_up(name) is not None)


def names() -> list[str]:
    return [*_CORE_NAMES, *(key for key, found in index().items() if len(found) == 1)]


def _from_g2(name: str) -> Template:
    """Where there is a template of our own, its geometry is the one that the name stands for."""
    if name.lower() in _FIXED:
        return _FIXED[name.lower()]
    atoms, label = g2[name], "CH2" if name == _FROM_G2["ch2"] else name
    symbols, spin = atoms.get_chemical_symbols(), round(atoms.get_initial_magnetic_moments().sum())
    coords = atoms.positions / BOHR_IN_ANGSTROM
    if len(atoms) == 2:
        length = float(np.linalg.norm(coords[1] - coords[0]))
        return Template(label, symbols, _pair, {"r": length}, spin=spin)
    return Template(label, symbols, lambda: coords, {}, spin=spin)
