"""Hydrogens that a file implies and gives no coordinates for."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from ase.data import covalent_radii

from wfhub.molecules.elements import atomic_number, symbol_of
from wfhub.molecules.frames import Frame
from wfhub.molecules.geometry import distances
from wfhub.molecules.limits import MAX_ATOMS

_VALENCE_ELECTRONS = {"B": 3, "C": 4, "N": 5, "O": 6, "F": 7, "Al": 3, "Si": 4, "P": 5, "S": 6}
_VALENCE_ELECTRONS |= {"Cl": 7, "Br": 7, "I": 7}
_PAULING_LENGTH = 0.3  # ångström for each factor of e in bond order
_OPEN_VALENCE = 0.75


def implied_by_bonds(
    symbols: Sequence[str], charges: Sequence[int], filled: Iterable[float]
) -> int:
    """`filled` is each atom's sum of bond orders, plus its radical electrons."""
    return sum(
        max(0, math.floor(_valence(symbol, charge) - bonds))
        for symbol, charge, bonds in zip(symbols, charges, filled, strict=True)
    )


def note_from_lengths(frame: Frame) -> str | None:
    """For formats without bond orders, whose files often leave hydrogens out."""
    symbols = [symbol_of(symbol) for symbol in frame.symbols]
    if len(symbols) > MAX_ATOMS or not np.isfinite(frame.coords).all():
        return None
    radii = covalent_radii[[atomic_number(symbol) for symbol in symbols]]
    lengths = distances(np.asarray(frame.coords, float))
    orders = np.exp((radii[:, None] + radii - lengths) / _PAULING_LENGTH)
    lacking = [
        _valence(symbol, 0) - bonds
        for symbol, bonds in zip(symbols, np.where(orders > 0.3, orders, 0).sum(1), strict=True)
        if symbol in ("C", "N", "O", "S")
    ]
    # A stated charge or spin explains as many open valences.
    explained = abs(frame.charge or 0) + (frame.spin or 0)
    if sum(round(x) for x in lacking if x > _OPEN_VALENCE) <= explained:
        return None
    return (
        "its bond lengths leave valences open, so hydrogens may be missing. It is calculated as "
        "it stands: add any that belong."
    )


def _valence(symbol: str, charge: int) -> int:
    electrons = _VALENCE_ELECTRONS[symbol] - charge if symbol in _VALENCE_ELECTRONS else 0
    return min(electrons, 8 - electrons)
