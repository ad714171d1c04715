"""Chemical equations, such as "H + H2 -> ts.xyz" or "H2O -> 2 H + O"."""

import re
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from wfhub.errors import InputError, quoted
from wfhub.molecules.molecule import Molecule, species

_MOST_TERMS = 20
# A number that starts inline coordinates is an element, and is followed by another number.
_COEFFICIENT = re.compile(r"(\d{1,4}(?:\.\d{1,6}|/[1-9]\d{0,3})?)\s+(?![-+.\d]+[\s,])(.+)", re.S)
# These have no electronic energy. The values are their atoms and their charge.
_BARE: dict[str, tuple[tuple[str, ...], int]] = {"e-": ((), -1), "H+": (("H",), 1)}


class Equation(NamedTuple):
    """Reactants have negative coefficients. `electrons_lost` are those that leave the molecules."""

    molecules: list[Molecule]
    coefficients: list[float]
    electrons_lost: float


def parse_equation(text: str, unit: str | None) -> Equation:
    sides = re.split(r"(?<!\S)(?:->|→)(?!\S)", text) if isinstance(text, str) else []
    if len(sides) != 2:
        raise InputError(
            f"{quoted(str(text))} is not a reaction. Write it as 'A + 2 B -> C', with blanks "
            "around + and ->."
        )
    molecules: list[Molecule] = []
    totals: dict[int, Fraction] = defaultdict(Fraction)
    atoms: dict[str, list[Fraction]] = defaultdict(lambda: [Fraction(), Fraction()])
    lost = named_electrons = Fraction()
    for side, sign in enumerate((-1, 1)):
        for count, source in _terms(sides[side]):
            if source in _BARE:
                symbols, charge = _BARE[source]
            else:
                molecule = Molecule.load(source, unit=unit)
                symbols, charge = molecule.symbols, molecule.charge
                totals[_place(molecule, molecules)] += sign * count
            for symbol in symbols:
                atoms[symbol][side] += count
            if symbols:
                lost += sign * count * charge
            else:
                named_electrons += sign * count

    if odd := [f"{a} {symbol} become {b}" for symbol, (a, b) in sorted(atoms.items()) if a != b]:
        raise InputError(f"The atoms do not balance: {', '.join(odd)}.")
    if named_electrons and named_electrons != lost:
        raise InputError(f"The charges do not balance: the molecules lose {lost} electrons.")
    kept = [k for k, total in totals.items() if total]
    if not kept:
        raise InputError("Both sides are the same. Give a state as NAME:spin=0 or NAME:charge=1.")
    return Equation([molecules[k] for k in kept], [float(totals[k]) for k in kept], float(lost))


def _terms(side: str) -> list[tuple[Fraction, str]]:
    terms = [term.strip() for term in re.split(r"(?<!\S)\+(?!\S)", side)]
    if not all(terms) or len(terms) > _MOST_TERMS:
        raise InputError(f"Each side needs 1 to {_MOST_TERMS} species, with one + between them.")
    matches = [(_COEFFICIENT.fullmatch(term), term) for term in terms]
    counted = [(Fraction(m[1]), m[2]) if m else (Fraction(1), term) for m, term in matches]
    if not all(count for count, _ in counted):
        raise InputError("A coefficient must be more than 0.")
    return counted


def _place(molecule: Molecule, known: list[Molecule]) -> int:
    """A species that appears twice is calculated once."""
    for index, other in enumerate(known):
        if species(other) == species(molecule) and np.array_equal(other.coords, molecule.coords):
            return index
    known.append(molecule)
    return len(known) - 1
