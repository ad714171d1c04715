"""XYZ and extended XYZ, as they are really saved.

ASE's readers need a well-formed header, and take neither charge nor spin from a plain comment.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator

from wfhub.errors import InputError, quoted
from wfhub.molecules.frames import Frame
from wfhub.molecules.limits import MAX_ATOMS
from wfhub.molecules.numbers import parse_number
from wfhub.molecules.readers.comment import (
    atom_columns,
    read_properties,
    read_unit,
    refuse_periodic,
)
from wfhub.molecules.readers.rows import check_extra_columns, is_row, read_row, split_fields
from wfhub.molecules.readers.statements import COLUMNS, in_columns, in_text, weighed

# QCElemental writes the unit after the count.
_COUNT = re.compile(
    r"[\s\"]*([0-9]{1,9})(?:\s+atoms?)?(?:\s+(au|bohr|angstrom))?[\s,;\"]*(?:[#!].*)?", re.I
)
_BLANK = re.compile(r"[\s,;\"]*")
_MAX_LINE = 20_000


def xyz_frames(text: str, source: str) -> Iterator[Frame]:
    return _Reader(text.split("\n"), source).frames()


def starts_with_count(text: str) -> bool:
    return bool(_COUNT.fullmatch(text.lstrip().partition("\n")[0][:_MAX_LINE]))


class _Reader:
    def __init__(self, lines: list[str], source: str) -> None:
        self._lines, self._source = lines, source

    def frames(self) -> Iterator[Frame]:
        for index, line in enumerate(self._lines):
            if len(line) > _MAX_LINE or re.search("[\0-\x08]", line):
                raise InputError(f"{self._where(index)}: this is not the text of an XYZ file.")
        start = self._next_structure(0)
        if start is None:
            raise InputError(
                f"{self._source} holds no atoms. An XYZ file has a count, a comment, and then "
                "lines such as 'H 0.0 0.0 0.74'."
            )
        if is_row(self._lines[start]):
            yield self._headless(start)
            return
        while start is not None:
            frame, end = self._counted(start)
            yield frame
            # Other text after a frame is skipped, such as the SMILES lines of QM9.
            start = self._next_structure(end)
            if start is not None and is_row(self._lines[start]):
                raise InputError(
                    f"{self._where(start)}: this atom is beyond the count of "
                    f"{len(frame.symbols)}. Correct the count, or give each frame its own."
                )

    def _counted(self, start: int) -> tuple[Frame, int]:
        count, comment = self._count(start), start + 1
        if not count or count > MAX_ATOMS:
            raise InputError(
                f"{self._where(start)}: a frame needs 1 to {MAX_ATOMS} atoms, not {count}."
            )
        rows = self._content(comment + 1, count)
        if comment < len(self._lines) and is_row(self._lines[comment]):
            if len(rows) == count and is_row(self._lines[rows[-1]]):
                raise InputError(
                    f"{self._where(comment)}: the comment line looks like an atom. If it is one, "
                    f"the count should be {count + 1}; if not, reword it."
                )
            return self._with_rows(start, None, [comment, *rows[: count - 1]])
        # Double spacing puts the comment where the first atom should be.
        is_spaced = (
            rows and _BLANK.fullmatch(self._lines[comment]) and not is_row(self._lines[rows[0]])
        )
        later = self._content(rows[0] + 1, count) if is_spaced else []
        if len(later) == count and all(is_row(self._lines[index]) for index in later):
            return self._with_rows(start, rows[0], later)
        return self._with_rows(start, comment, rows)

    def _with_rows(self, start: int, comment: int | None, rows: list[int]) -> tuple[Frame, int]:
        if len(rows) != self._count(start):
            raise InputError(
                f"{self._where(start)}: the count is {self._count(start)}, but the file ends "
                f"after {len(rows)} more lines. It may be cut short."
            )
        header = _COUNT.fullmatch(self._lines[start])
        return self._frame(comment, rows, header and header[2]), rows[-1] + 1

    def _headless(self, start: int) -> Frame:
        """Without a count, nothing would reveal a lost atom, so every later line must be one."""
        rows, above = self._content(start, MAX_ATOMS + 1), self._content(0, 2)
        above = [index for index in above if index < start]
        for index in above:
            if len(above) > 1 or re.match(
                r"\s*\w{1,3}[\s,;]+\S*[0-9]\.[0-9]\S*[\s,;]+\S*[0-9]", self._lines[index]
            ):
                raise InputError(
                    f"{self._where(index)}: expected the number of atoms, a comment or an atom, "
                    f"not {quoted(self._lines[index].strip())}."
                )
        gaps = [later - earlier for earlier, later in itertools.pairwise(rows)]
        if len(set(gaps)) > 1:
            raise InputError(
                f"{self._where(rows[gaps.index(max(gaps))] + 1)}: without atom counts, this "
                "gap may or may not start a new frame. Remove it, or add the counts."
            )
        return self._frame(above[0] if above else None, rows, None)

    def _frame(self, comment: int | None, indices: list[int], unit: str | None) -> Frame:
        first, text = (indices[0], "") if comment is None else (comment, self._lines[comment])
        with self._at(first):
            refuse_periodic(text)
            spans = read_properties(text)
        columns, rows = atom_columns(spans), []
        per_atom: dict[str, list] = {name: [] for name in spans.keys() & COLUMNS.keys()}
        for index in indices:
            with self._at(index):
                rows.append(read_row(self._lines[index], columns))
                for name, values in per_atom.items():
                    values.append(_numbers(self._lines[index], name, spans[name]))
        if columns is None:
            with self._at(indices[0]):
                check_extra_columns(rows)
        symbols, positions = [row.symbol for row in rows], [row.position for row in rows]
        stated = weighed(in_text(text) + in_columns(per_atom))
        units = sorted({x for x in (read_unit(text), read_unit(unit or "")) if x})
        if units in (["angstrom"], ["bohr"]):
            stated |= {"unit": units[0], "states_unit": True}
        elif units:
            stated["doubts"]["unit"] = f"it says {' and '.join(units)}, not angstrom or bohr"
        return Frame(symbols, positions, where=self._where(first), **stated)

    def _count(self, index: int) -> int | None:
        match = _COUNT.fullmatch(self._lines[index])
        return int(match[1]) if match else None

    def _next_structure(self, start: int) -> int | None:
        """The next line that is a count or an atom."""
        for index in range(start, len(self._lines)):
            line = self._lines[index]
            if line and (self._count(index) is not None or is_row(line)):
                return index
        return None

    def _content(self, start: int, most: int) -> list[int]:
        """The next lines that are not blank."""
        found: list[int] = []
        for index in range(start, len(self._lines)):
            if len(found) == most:
                break
            if not _BLANK.fullmatch(self._lines[index]):
                found.append(index)
        return found

    def _where(self, index: int) -> str:
        return f"{self._source}, line {index + 1}"

    @contextlib.contextmanager
    def _at(self, index: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._where(index)}: {error}") from None


def _numbers(line: str, name: str, span: slice) -> list[float | None]:
    numbers = [parse_number(field) for field in split_fields(line)[span]]
    if None in numbers or len(numbers) < span.stop - span.start:
        raise InputError(f"expected a number for {name} in column {span.start + 1}.")
    return numbers
