"""PDB and GROMACS files, whose atoms have names that ASE would take for elements."""

import dataclasses
import re

from ase.data import chemical_symbols

from wfhub.errors import InputError, quoted
from wfhub.molecules.frames import Frame
from wfhub.molecules.readers.hydrogens import note_from_lengths
from wfhub.molecules.readers.statements import Statement, in_text
from wfhub.molecules.readers.through_ase import ase_frames, with_note

_ELEMENTS = set(chemical_symbols[1:])
# In these residues every element has one letter: CA is a carbon, and HE1 a hydrogen.
_RESIDUES = re.compile(
    "ALA|ARG|AS[NP]|CYS|GL[NUY]|HI[SDEP]|ILE|LEU|LYS|MET|PHE|PRO|SER|THR|TRP|TYR|VAL|ACE|NME"
    "|HOH|WAT|SOL|D?[ACGTU]"
)
_ATOM = re.compile(r"(?m)^(?:ATOM  |HETATM).*")


def pdb_frames(text: str) -> list[Frame]:
    # A cube of side 1 is how PDB files say that there is no cell.
    text = re.sub(r"(?m)^CRYST1( +[01]\.0+){3} .*\n", "", text)
    rows = _ATOM.findall(text)
    if len({row[16:17] for row in rows} - {" ", ""}) > 1:
        raise InputError("it has alternate locations for its atoms. Keep one of them.")
    # By the standard, a name starts in column 13 only if its element has two letters.
    long = [re.sub("[^A-Za-z]", "", row[12:14]).capitalize() for row in rows if row[12:13] > "9"]
    is_aligned = all(name in _ELEMENTS and len(name) == 2 and name[0] != "H" for name in long)

    def with_element(match: re.Match[str]) -> str:
        row = match[0].ljust(80)
        if row[76:78].strip().capitalize() in _ELEMENTS:
            return row
        if row[76:78].strip().isalpha() and row[76:78] != " D":
            raise InputError(f"{quoted(row[76:78])} in columns 77 and 78 is not an element.")
        element = _element(row[12:16], row[17:20], is_aligned and row[12].isalpha())
        return f"{row[:76]}{element.upper():>2}{row[78:]}"

    titles = " ".join(re.findall(r"(?m)^(?:TITLE |COMPND|REMARK)(.*)", text))
    frames = []
    for model in re.split(r"(?m)^ENDMDL.*\n?", _ATOM.sub(with_element, text)):
        statements = in_text(titles, "the header")
        if charges := re.findall(r"(?m)^(?:ATOM  |HETATM).{72}([1-9][+-]|[+-][1-9])", model):
            total = sum(int("".join(sorted(charge))) for charge in charges)
            statements.append(Statement("charge", total, "its formal charges"))
        if _ATOM.search(model):
            frames += ase_frames(model, "proteindatabank", statements)
    return [with_note(frame, note_from_lengths(frame)) for frame in frames]


def gromacs_frames(text: str) -> list[Frame]:
    lines, frames = text.split("\n"), []
    for frame in ase_frames(text, "gromacs", in_text(lines[0], "the title")):
        rows = lines[2 : 2 + len(frame.symbols)]
        symbols = [_element(row[10:15], row[5:10], False) for row in rows]
        frame = dataclasses.replace(frame, symbols=symbols)
        frames.append(with_note(frame, note_from_lengths(frame)))
    return frames


def _element(name: str, residue: str, has_two_letters: bool) -> str:
    letters = re.sub(r"^[^A-Za-z]*([A-Za-z]{0,2}).*", r"\1", name)
    one, two = letters[:1].upper(), letters.capitalize()
    choices = [symbol for symbol in dict.fromkeys((one, two)) if symbol in _ELEMENTS]
    if len(choices) == 2 and _RESIDUES.fullmatch(residue.strip()):
        return one
    if len(choices) == 2 and (has_two_letters or letters == two or letters == residue.strip()):
        return two
    if len(choices) == 1 or one == "D":
        return choices[0] if choices else "H"
    meaning = f"could be {one} or {two}" if choices else "names no element"
    raise InputError(
        f"the atom name {quoted(name.strip())} {meaning}. State the elements, in columns 77 and "
        "78 of a PDB file, or use XYZ."
    )
