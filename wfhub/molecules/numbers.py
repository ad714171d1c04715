"""Numbers as programs and people spell them."""

import re

_NUMBER = re.compile(
    r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:(?:[ed]|\*\^)([+-]?[0-9]+))?", re.IGNORECASE
)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
MINUS_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011", "----")


def parse_number(text: str) -> float | None:
    """Takes Fortran's D and Mathematica's *^ exponents too. The result may be nan or infinite."""
    text = text.strip().translate(MINUS_SIGNS)
    if match := _NUMBER.fullmatch(text):
        return float(f"{match[1]}e{match[2] or 0}")
    return float(text) if text.isascii() and _NOT_FINITE.fullmatch(text) else None
