"""Element symbols, their cores, and the spins of free atoms."""

import re
from typing import Any

from ase.data import atomic_numbers, chemical_symbols

from wfhub.errors import InputError, quoted

ECP_NAME = "ccECP"
_ISOTOPES = {"D": "H", "T": "H"}
# Capacities of the subshells in the order in which they fill.
_SUBSHELLS = (2, 2, 6, 2, 6, 2, 10, 6, 2, 10, 6, 2, 14, 10, 6, 2, 14, 10, 6)


def symbol_of(label: Any) -> str:
    """The element of a symbol in any case, an atomic number, or a label such as C1 or H_a."""
    text = str(label)
    if number := re.fullmatch(r"([0-9]{1,3})(\.0*)?", text):
        if 0 < int(number[1]) < len(chemical_symbols):
            return str(chemical_symbols[int(number[1])])
    elif word := re.fullmatch(r"([A-Za-z]{1,2})([0-9_(][\w()']*|-[0-9]+|'+)?", text):
        symbol = word[1].capitalize()
        if atomic_numbers.get(symbol) or symbol in _ISOTOPES:
            return _ISOTOPES.get(symbol, symbol)
    raise InputError(
        f"{quoted(text)} is not an element. Use symbols or atomic numbers, without dummy atoms."
    )


def atomic_number(symbol: str) -> int:
    return int(atomic_numbers[symbol])


def core_electrons(number: int) -> int:
    """Those that the pseudopotential stands in for. H and He stay bare."""
    return 10 if number > 10 else 2 if number > 2 else 0


def atomic_spin(n_electrons: int) -> int:
    """Unpaired electrons by the aufbau principle and Hund's first rule."""
    for capacity in _SUBSHELLS:
        if n_electrons <= capacity:
            return min(n_electrons, capacity - n_electrons)
        n_electrons -= capacity
    return n_electrons % 2
