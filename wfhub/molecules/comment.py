"""What an XYZ comment says of charge, spin, unit, columns and periodicity."""

import re
from typing import Any

from wfhub.errors import InputError, quoted
from wfhub.molecules.numbers import MINUS_SIGNS, parse_number
from wfhub.molecules.rows import Columns

# A key is a whole word, not part of one such as partial_charge or spin-orbit.
_KEY = r"(?<![\w-])(?:{})[\"']?\s*(?:[=:]|is\b)?\s*[\"']?"
_VALUE = r"([+-]?[0-9]+(?:\.[0-9]*)?(?:e[+-]?[0-9]+)?(?:/[0-9]+)?[+-]?)(?![\w.]*\w)"
_CHARGE = re.compile(_KEY.format(r"(?:(?:total|net|molecular)[_-]?)?(?:charge|chrg|chg)") + _VALUE)
_MULTIPLICITY = re.compile(_KEY.format(r"(?:spin[_-]?)?(?:multiplicity|mult)|2s\+1") + _VALUE)
_SPIN = re.compile(_KEY.format(r"spin|uhf|unpaired(?:[ _]electrons)?") + _VALUE)
_BARE_PAIR = re.compile(r"\s*([+-]?[0-9])[\s,;]+([1-9][0-9]?)[\s,;]*")
_UNIT = re.compile(
    r"(?:(?<![\w-])units?\s*[=:]?\s*[\"']?|\b(?:coord\w*|geometry|positions)\s+(?:are\s+)?(?:in\s+|[(\[])"
    r"|^\s*[(\[]?(?:in\s+)?)(bohr|angstrom|atomic units|a\.u\.|au\b|nm\b|pm\b)"
)
_WORDS = {
    "charge": re.compile(r"\b(?:di)?(?:cation|anion)(?:ic)?\b|(?<![\w-])(?:charge|q)\s*[=:]"),
    "spin": re.compile(r"\b(?:triplet|quartet|quintet|sextet)\b|(?<![\w-])(?:spin|mult\w*)\s*[=:]"),
}


def read_comment(comment: str) -> dict[str, Any]:
    """Arguments for a `Frame`."""
    text = " ".join(comment.lower().translate(MINUS_SIGNS).split())
    _refuse_periodic(text)
    found = {
        "charge": [_whole(value) for value in _CHARGE.findall(text)],
        "spin": [_whole(value) for value in _SPIN.findall(text)]
        + [_whole(value, less=1) for value in _MULTIPLICITY.findall(text)],
    }
    if pair := _BARE_PAIR.fullmatch(text):
        found = {"charge": [int(pair[1])], "spin": [int(pair[2]) - 1]}

    stated: dict[str, Any] = {"doubts": {}, "hints": {}}
    for key, values in found.items():
        if None in values or len(set(values)) > 1:
            stated["doubts"][key] = (
                f"the comment {quoted(comment.strip())} gives no one whole {key}"
            )
        elif values:
            stated[key] = values[0]
        elif word := _WORDS[key].search(text):
            stated["hints"][key] = (
                f"the comment says {quoted(word[0])}, but no {key} was read from it"
            )
    if unit := _UNIT.search(text):
        if unit[1] in ("nm", "pm"):
            stated["doubts"]["unit"] = f"the comment says {unit[1]}, not angstrom or bohr"
        stated["unit"] = "angstrom" if unit[1] == "angstrom" else "bohr"
    return stated


def read_columns(comment: str) -> Columns | None:
    """Where extended XYZ's Properties put the element and the position."""
    match = re.search(r"(?<!\w)properties\s*=\s*[\"']?([^\s\"']+)", comment.lower())
    if not match:
        return None
    parts, starts, column = match[1].split(":"), {}, 0
    for name, width in zip(parts[::3], parts[2::3], strict=False):
        if not re.fullmatch("[0-9]{1,4}", width):
            break
        starts[name], column = column, column + int(width)
    element, position = (
        starts.get("species", starts.get("z")),
        starts.get("pos", starts.get("positions")),
    )
    if element is None or position is None:
        raise InputError(f"Properties={quoted(match[1])} does not locate both species and pos.")
    return Columns(element, position)


def _refuse_periodic(text: str) -> None:
    flags = re.search(r"(?<!\w)pbc\s*=\s*(\"[^\"]*\"|'[^']*'|\[[^\]]*\]|\S+)", text)
    # Extended XYZ takes a lattice as periodic, unless pbc says otherwise.
    if re.search(r"\b(t|true|1)\b", flags[1]) if flags else re.search(r"(?<!\w)lattice\s*=", text):
        raise InputError('periodic cells are not supported. If it is only a box, add pbc="F F F".')


def _whole(text: str, less: int = 0) -> int | None:
    if text[-1] in "+-":  # as chemists write an ion's charge
        text = text[-1] + text[:-1]
    number = parse_number(text)
    return int(number) - less if number is not None and number.is_integer() else None
