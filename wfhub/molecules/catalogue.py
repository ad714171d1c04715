"""The names of molecules: our templates, atoms, chains, and ASE's copy of the G2 set."""

import functools
import re

import numpy as np
from ase.collections import g2
from ase.data import chemical_symbols

from wfhub.errors import InputError
from wfhub.molecules.geometry import BOHR_IN_ANGSTROM
from wfhub.molecules.limits import MAX_ATOMS
from wfhub.molecules.templates import TEMPLATES, Template, chain, charge_of, pair

# What else chemists call them. A name without a template is ASE's.
_NAMES = """
2-butyne: but-2-yne; AlCl3: aluminium chloride, aluminum chloride;
AlF3: aluminium fluoride, aluminum fluoride; BCl3: boron trichloride; BF3: boron trifluoride;
BeH: beryllium monohydride; C2Cl4: tetrachloroethene, tetrachloroethylene;
C2F4: tetrafluoroethene, tetrafluoroethylene; C2H2: ethyne, acetylene; C2H3: vinyl;
C2H4: ethene, ethylene; C2H5: ethyl; C2H6: ethane; C2H6CHOH: isopropanol, 2-propanol, propan-2-ol;
C2H6NH: dimethylamine; C2H6SO: dimethyl sulfoxide, DMSO; C3H4_C2v: cyclopropene; C3H4_C3v: propyne;
C3H4_D2d: allene, propadiene; C3H6_Cs: propene, propylene; C3H6_D3h: cyclopropane; C3H7: isopropyl;
C3H7Cl: propyl chloride, 1-chloropropane; C3H8: propane; C3H9C: tert-butyl, t-butyl;
C3H9N: trimethylamine; C4H4NH: pyrrole; C4H4O: furan; C4H4S: thiophene; C5H5N: pyridine;
C5H8: spiropentane; C6H6: benzene; CCH: ethynyl; CCl4: carbon tetrachloride, tetrachloromethane;
CF3CN: trifluoroacetonitrile; CF4: carbon tetrafluoride, tetrafluoromethane; CH: methylidyne;
CH2NHCH2: aziridine; CH2OCH2: oxirane, ethylene oxide; CH2SCH2: thiirane;
CH2_s1A1d: singlet methylene; CH2_s3B1d: methylene, triplet methylene, CH2; CH3: methyl;
CH3CH2Cl: chloroethane, ethyl chloride; CH3CH2NH2: ethylamine; CH3CH2O: ethoxy;
CH3CH2OCH3: methoxyethane, ethyl methyl ether; CH3CH2OH: ethanol, C2H5OH; CH3CH2SH: ethanethiol;
CH3CHO: acetaldehyde, ethanal; CH3CN: acetonitrile; CH3CO: acetyl; CH3COCH3: acetone;
CH3COCl: acetyl chloride; CH3COF: acetyl fluoride; CH3CONH2: acetamide; CH3COOH: acetic acid;
CH3Cl: chloromethane, methyl chloride; CH3NO2: nitromethane; CH3O: methoxy; CH3OCH3: dimethyl ether;
CH3OH: methanol; CH3ONO: methyl nitrite; CH3S: methylthio, thiomethoxy; CH3SCH3: dimethyl sulfide;
CH3SH: methanethiol; CH3SiH3: methylsilane; CH4: methane; CN: cyano; CO: carbon monoxide;
CO2: carbon dioxide; COF2: carbonyl fluoride; CS: carbon monosulfide; CS2: carbon disulfide;
Cl2: dichlorine; ClF: chlorine monofluoride; ClF3: chlorine trifluoride;
ClNO: nitrosyl chloride, NOCl; ClO: chlorine monoxide; F2: difluorine; F2O: oxygen difluoride, OF2;
H2: dihydrogen; H2CCHCN: acrylonitrile; H2CCHCl: vinyl chloride, chloroethene;
H2CCHF: vinyl fluoride, fluoroethene; H2CCO: ketene; H2CCl2: dichloromethane;
H2CF2: difluoromethane; H2CO: formaldehyde; H2COH: hydroxymethyl, CH2OH; H2O: water;
H2O2: hydrogen peroxide; H3CNH2: methylamine, CH3NH2; HCCl3: chloroform;
HCF3: fluoroform, trifluoromethane; HCN: hydrogen cyanide; HCO: formyl; HCOOCH3: methyl formate;
HCOOH: formic acid; HCl: hydrogen chloride; HF: hydrogen fluoride; HOCl: hypochlorous acid;
Li2: dilithium; LiF: lithium fluoride; LiH: lithium hydride; N2: dinitrogen; N2H4: hydrazine;
N2O: nitrous oxide; NCCN: cyanogen; NF3: nitrogen trifluoride; NH: imidogen; NH2: amidogen;
NH3: ammonia; NO: nitric oxide; NO2: nitrogen dioxide; Na2: disodium; NaCl: sodium chloride;
O2: dioxygen; O3: ozone; OCHCHO: glyoxal; OCS: carbonyl sulfide; OH: hydroxyl; P2: diphosphorus;
PF3: phosphorus trifluoride; PH2: phosphino; PH3: phosphine; S2: disulfur; SH: sulfanyl, mercapto;
SH2: hydrogen sulfide; SO: sulfur monoxide; SO2: sulfur dioxide; Si2: disilicon; Si2H6: disilane;
SiCl4: silicon tetrachloride; SiF4: silicon tetrafluoride; SiH2_s1A1d: silylene, SiH2;
SiH2_s3B1d: triplet silylene; SiH3: silyl; SiH4: silane; SiO: silicon monoxide;
butadiene: 1,3-butadiene; isobutene: isobutylene; trans-butane: butane, n-butane; OH-: hydroxide;
"""
_SYNONYMS = dict(re.findall(r"(\S+): (.*?);", _NAMES))
_OWN = {template.name: template for template in TEMPLATES}
_EVERYDAY = {*_OWN, "NH3", "NH2", "CH3", "C2H2", "C2H6", "HCN", "CO2", "H2CO", "CH3OH", "H2O2"}
_EVERYDAY |= {"N2H4", "O3", "CH2_s3B1d"}


def look_up(name: str) -> Template | None:
    """Letter case is ignored, except that an element written as such wins: Co is not CO."""
    if found := _known(name):
        return _OWN.get(found) or _from_g2(found)
    key = name.lower()
    match = re.fullmatch(r"([a-z]{1,2})([1-9][0-9]{0,5})?(\+{0,9}|-{1,9})", key)
    if not match or (symbol := match[1].capitalize()) not in chemical_symbols[1:]:
        return None
    count, charge = int(match[2] or 1), charge_of(key)
    if count == 1:
        return Template(symbol + match[3], [symbol], lambda: [[0, 0, 0]], {}, charge)
    if symbol == "H" and count <= MAX_ATOMS:
        return chain(count, charge, key.upper())
    if len(match[3]) == 1 and count < 10:
        raise InputError(
            f"'{name}' could be an atomic ion or a charged molecule. Write "
            f"{symbol}{match[3] * count} for the atom, or give the molecule with --charge."
        )
    return None


def is_everyday_name(name: str) -> bool:
    found = _known(name)
    return found in _EVERYDAY if found else look_up(name) is not None


def names() -> list[str]:
    return [key for key, found in _index().items() if len(found) == 1]


def _known(text: str) -> str | None:
    """A formula of several isomers is refused."""
    found = [] if text in chemical_symbols else _index().get(_key(text), [])
    if len(found) > 1:
        isomers = ", ".join(_SYNONYMS.get(name, name).split(", ")[0] for name in found)
        raise InputError(f"'{text}' is the formula of several molecules: {isomers}. Name one.")
    return found[0] if found else None


@functools.cache
def _index() -> dict[str, list[str]]:
    molecules = [name for name in sorted(g2.names) if len(g2[name]) > 1]
    index: dict[str, list[str]] = {}
    for name in molecules:
        index.setdefault(_key(g2[name].get_chemical_formula()), []).append(name)
    for name in (*molecules, *_OWN):
        index |= {_key(x): [name] for x in [name, *_SYNONYMS.get(name, name).split(", ")]}
    return index


def _key(text: str) -> str:
    """Blanks and hyphens are ignored. Closing minus signs are a charge, and stay."""
    return re.sub(r" |-+(?=[^-])", "", text.lower())


def _from_g2(name: str) -> Template:
    atoms, label = g2[name], "CH2" if name == "CH2_s3B1d" else name
    symbols, spin = atoms.get_chemical_symbols(), round(atoms.get_initial_magnetic_moments().sum())
    coords = atoms.positions / BOHR_IN_ANGSTROM
    if len(atoms) == 2:
        length = float(np.linalg.norm(coords[1] - coords[0]))
        return Template(label, symbols, pair, {"r": length}, spin=spin)
    return Template(label, symbols, lambda: coords, {}, spin=spin)
