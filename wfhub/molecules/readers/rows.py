"""Lines of an element and three coordinates, shared by XYZ files and inline molecules."""

import math
import re
from typing import NamedTuple

from wfhub.errors import InputError, quoted
from wfhub.molecules.elements import atomic_number, symbol_of
from wfhub.molecules.numbers import parse_number


class Columns(NamedTuple):
    element: int
    first_coordinate: int


class Row(NamedTuple):
    symbol: str
    position: list[float]
    fields: list[str]


def split_fields(line: str) -> list[str]:
    """Splits at blanks, semicolons or commas, unless the commas are decimal marks."""
    words = re.sub(r"[;\"|]", " ", re.split("[#!]", line, maxsplit=1)[0]).strip(" \t,").split()
    commas_separate = any(word.startswith(",") or word.endswith(",") for word in words)
    if len(words) >= 4 and not commas_separate:
        return [word.replace(",", ".") for word in words]
    return " ".join(words).replace(",", " ").split()


def read_row(line: str, columns: Columns | None = None) -> Row:
    fields = split_fields(line)
    if columns is None:
        numbered = len(fields) > 4 and fields[0].isdecimal() and fields[1][0].isalpha()
        columns = Columns(1, 2) if numbered else Columns(0, 1)
    texts = fields[columns.first_coordinate :][:3]
    # An empty cell would shift a later column into the coordinates.
    gap = re.search(r"[,;]\s*[,;]", line.strip(" \t,;"))
    if len(texts) < 3 or len(fields) <= columns.element or gap:
        raise InputError(f"expected an element and three coordinates, not {quoted(line.strip())}.")
    symbol, position = symbol_of(fields[columns.element]), []
    for text in texts:
        number = parse_number(text)
        if number is None or not math.isfinite(number):
            raise InputError(f"the coordinate {quoted(text)} is not a finite number.")
        position.append(number)
    if "," in line and len(fields) > 4 and "." not in "".join(fields):
        raise InputError("commas may be separators or decimal marks here. Use decimal points.")
    return Row(symbol, position, fields[columns.element :])


def is_row(line: str) -> bool:
    """Whether the line is meant as an atom, even if it is a faulty one."""
    fields = split_fields(line)
    if len(fields) > 4 and fields[0].isdecimal() and fields[1][0].isalpha():
        fields = fields[1:]
    return (
        len(fields) >= 4
        and re.fullmatch(r"[A-Za-z]{1,2}([^A-Za-z=:]\S*)?|[0-9]{1,3}(\.0)?", fields[0]) is not None
        and all(parse_number(field) is not None for field in fields[1:4])
    )


def check_extra_columns(rows: list[Row]) -> None:
    """Columns after the coordinates are ignored, so refuse layouts that have one before them."""
    if not all(len(row.fields) > 4 and parse_number(row.fields[4]) is not None for row in rows):
        return
    seconds = [row.fields[1] for row in rows]
    if all(row.position[0] == atomic_number(row.symbol) for row in rows):
        meaning = "the nuclear charge"
    elif (
        all(re.fullmatch("-?[0-9]+", text) for text in seconds)
        and all("." in row.fields[4] for row in rows)
        and any("." in row.fields[3] for row in rows)
    ):
        meaning = "an index, an atomic number or a flag"
    else:
        return
    raise InputError(
        f"the second column may be x or {meaning}. Keep only the element and three coordinates."
    )
