"""Psi4 and Q-Chem input, whose molecules have the same layout."""

import re

from wfhub.errors import InputError
from wfhub.molecules.frames import Frame
from wfhub.molecules.readers.block import (
    PAIR,
    block_frame,
    fields_of,
    pair_statements,
    read_variables,
)
from wfhub.molecules.readers.statements import Statement, of_pair

_PSI4 = re.compile(r"(?ms)^[ \t]*molecule\b[\w \t]*\{(.*?)\}|geometry\(\s*[\"']{3}(.*?)[\"']{3}")
_DIRECTIVE = re.compile(r"\s*(units?|symmetry|no_?com|no_?reorient)\b", re.I)
_CHANGES = {"charge": ("set_molecular_charge", 0), "spin": ("set_multiplicity", 1)}


def psi4_frames(text: str) -> list[Frame]:
    text = re.sub("#.*", "", text)
    # The script may change the molecule afterwards, for some or all of its calculations.
    later = [
        Statement(key, int(value) - less, f"{call}({value})", firm=False)
        for key, (call, less) in _CHANGES.items()
        for value in re.findall(rf"{call}\(\s*([+-]?[0-9]{{1,3}})", text)
    ]
    frames = []
    for body in ("".join(groups) for groups in _PSI4.findall(text)):
        is_bohr = re.search(r"(?im)^\s*units?[\s=]+(bohr|au|a\.u\.)", body)
        lines = [line for line in body.split("\n") if not _DIRECTIVE.match(line)]
        frames.append(_frame(lines, "bohr" if is_bohr else "angstrom", later))
    return frames


def qchem_frames(text: str) -> list[Frame]:
    frames = []
    for job in re.split(r"(?m)^\s*@@@", re.sub("!.*", "", text)):
        is_bohr = re.search(r"(?im)^\s*input_bohr[\s=]+(true|1)\b", job)
        molecule = re.search(r"(?ims)^\s*\$molecule\b(.*?)^\s*\$end", job)
        if molecule and not re.search(r"(?im)^\s*read\b", molecule[1]):
            frames.append(_frame(molecule[1].split("\n"), "bohr" if is_bohr else "angstrom", []))
    return frames


def _frame(lines: list[str], unit: str, statements: list[Statement]) -> Frame:
    lines = [line for line in lines if fields_of(line)]
    if any(line.strip().startswith("**") for line in lines):
        raise InputError("it holds a reactant and a product. Keep one of them.")
    is_divider = [line.strip().startswith("--") for line in lines]
    pairs = [pair_statements(line) for line in lines if PAIR.fullmatch(line)]
    if pairs and PAIR.fullmatch(lines[0]) and (not any(is_divider) or is_divider[1]):
        statements = statements + pairs[0]
    elif pairs:  # of fragments, whose spins Psi4 takes as parallel
        charge, spin = (sum(pair[k].value or 0 for pair in pairs) for k in (0, 1))
        statements = statements + of_pair(charge, spin + 1, "its fragments")
    rest = [x for x, skip in zip(lines, is_divider, strict=True) if not (skip or PAIR.fullmatch(x))]
    variables = read_variables(line for line in rest if len(fields_of(line)) == 2)
    rows = [fields for fields in map(fields_of, rest) if len(fields) != 2]
    # Q-Chem allows a closing 0, as Gaussian does.
    rows = [row[:7] if row[7:] == ["0"] else row for row in rows]
    return block_frame(rows, variables, unit, statements)
