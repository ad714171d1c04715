"""How the parameters of a name place its atoms. Lengths are in bohr."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from wfhub.molecules.geometry import BOHR_IN_ANGSTROM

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


def pair(r: float) -> Any:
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


def chain(atoms: int, charge: int, name: str) -> Template:
    index = np.arange(atoms)

    def place(a: float, x: float) -> Any:
        return np.outer(index // 2 * (a + x) + index % 2 * a, [1, 0, 0])

    return Template(name, ["H"] * atoms, place, {"a": 1.8, "x": 1.8}, charge)


def _diatomic(name: str, r: float, spin: int | None = None) -> Template:
    symbols = re.findall("[A-Z][a-z]?", name) * (2 if "2" in name else 1)
    return Template(name, symbols, pair, {"r": r}, charge_of(name), spin)


def charge_of(name: str) -> int:
    return name.count("+") - name.count("-")


# The minimum on the path of Scherbela et al. (arXiv:2105.08351), Fig. 4a.
_H4_PLUS_MINIMUM = [
    [0, -1.060199, 0],
    [-0.79065, 0.530099, 0],
    [0.79065, 0.530099, 0],
    [0, -3.6893, 0],
]
TEMPLATES = [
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
