"""The molecules of the G2 set, from ASE, by ASE's name, by Hill formula and by common name."""

import functools

from ase.collections import g2

from wfhub.errors import InputError

# For each of ASE's names, what else chemists call it. Blanks and hyphens are ignored.
_COMMON = {
    "2-butyne": "but-2-yne",
    "AlCl3": "aluminium chloride, aluminum chloride",
    "AlF3": "aluminium fluoride, aluminum fluoride",
    "BCl3": "boron trichloride",
    "BF3": "boron trifluoride",
    "BeH": "beryllium monohydride",
    "C2Cl4": "tetrachloroethene, tetrachloroethylene",
    "C2F4": "tetrafluoroethene, tetrafluoroethylene",
    "C2H2": "ethyne, acetylene",
    "C2H3": "vinyl",
    "C2H4": "ethene, ethylene",
    "C2H5": "ethyl",
    "C2H6": "ethane",
    "C2H6CHOH": "isopropanol, 2-propanol, propan-2-ol",
    "C2H6NH": "dimethylamine",
    "C2H6SO": "dimethyl sulfoxide, DMSO",
    "C3H4_C2v": "cyclopropene",
    "C3H4_C3v": "propyne",
    "C3H4_D2d": "allene, propadiene",
    "C3H6_Cs": "propene, propylene",
    "C3H6_D3h": "cyclopropane",
    "C3H7": "isopropyl",
    "C3H7Cl": "propyl chloride, 1-chloropropane",
    "C3H8": "propane",
    "C3H9C": "tert-butyl, t-butyl",
    "C3H9N": "trimethylamine",
    "C4H4NH": "pyrrole",
    "C4H4O": "furan",
    "C4H4S": "thiophene",
    "C5H5N": "pyridine",
    "C5H8": "spiropentane",
    "C6H6": "benzene",
    "CCH": "ethynyl",
    "CCl4": "carbon tetrachloride, tetrachloromethane",
    "CF3CN": "trifluoroacetonitrile",
    "CF4": "carbon tetrafluoride, tetrafluoromethane",
    "CH": "methylidyne",
    "CH2NHCH2": "aziridine",
    "CH2OCH2": "oxirane, ethylene oxide",
    "CH2SCH2": "thiirane",
    "CH2_s1A1d": "singlet methylene",
    "CH2_s3B1d": "methylene, triplet methylene",
    "CH3": "methyl",
    "CH3CH2Cl": "chloroethane, ethyl chloride",
    "CH3CH2NH2": "ethylamine",
    "CH3CH2O": "ethoxy",
    "CH3CH2OCH3": "methoxyethane, ethyl methyl ether",
    "CH3CH2OH": "ethanol, C2H5OH",
    "CH3CH2SH": "ethanethiol",
    "CH3CHO": "acetaldehyde, ethanal",
    "CH3CN": "acetonitrile",
    "CH3CO": "acetyl",
    "CH3COCH3": "acetone",
    "CH3COCl": "acetyl chloride",
    "CH3COF": "acetyl fluoride",
    "CH3CONH2": "acetamide",
    "CH3COOH": "acetic acid",
    "CH3Cl": "chloromethane, methyl chloride",
    "CH3NO2": "nitromethane",
    "CH3O": "methoxy",
    "CH3OCH3": "dimethyl ether",
    "CH3OH": "methanol",
    "CH3ONO": "methyl nitrite",
    "CH3S": "methylthio, thiomethoxy",
    "CH3SCH3": "dimethyl sulfide",
    "CH3SH": "methanethiol",
    "CH3SiH3": "methylsilane",
    "CH4": "methane",
    "CN": "cyano",
    "CO": "carbon monoxide",
    "CO2": "carbon dioxide",
    "COF2": "carbonyl fluoride",
    "CS": "carbon monosulfide",
    "CS2": "carbon disulfide",
    "Cl2": "dichlorine",
    "ClF": "chlorine monofluoride",
    "ClF3": "chlorine trifluoride",
    "ClNO": "nitrosyl chloride, NOCl",
    "ClO": "chlorine monoxide",
    "F2": "difluorine",
    "F2O": "oxygen difluoride, OF2",
    "H2": "dihydrogen",
    "H2CCHCN": "acrylonitrile",
    "H2CCHCl": "vinyl chloride, chloroethene",
    "H2CCHF": "vinyl fluoride, fluoroethene",
    "H2CCO": "ketene",
    "H2CCl2": "dichloromethane",
    "H2CF2": "difluoromethane",
    "H2CO": "formaldehyde",
    "H2COH": "hydroxymethyl, CH2OH",
    "H2O": "water",
    "H2O2": "hydrogen peroxide",
    "H3CNH2": "methylamine, CH3NH2",
    "HCCl3": "chloroform",
    "HCF3": "fluoroform, trifluoromethane",
    "HCN": "hydrogen cyanide",
    "HCO": "formyl",
    "HCOOCH3": "methyl formate",
    "HCOOH": "formic acid",
    "HCl": "hydrogen chloride",
    "HF": "hydrogen fluoride",
    "HOCl": "hypochlorous acid",
    "Li2": "dilithium",
    "LiF": "lithium fluoride",
    "LiH": "lithium hydride",
    "N2": "dinitrogen",
    "N2H4": "hydrazine",
    "N2O": "nitrous oxide",
    "NCCN": "cyanogen",
    "NF3": "nitrogen trifluoride",
    "NH": "imidogen",
    "NH2": "amidogen",
    "NH3": "ammonia",
    "NO": "nitric oxide",
    "NO2": "nitrogen dioxide",
    "Na2": "disodium",
    "NaCl": "sodium chloride",
    "O2": "dioxygen",
    "O3": "ozone",
    "OCHCHO": "glyoxal",
    "OCS": "carbonyl sulfide",
    "OH": "hydroxyl",
    "P2": "diphosphorus",
    "PF3": "phosphorus trifluoride",
    "PH2": "phosphino",
    "PH3": "phosphine",
    "S2": "disulfur",
    "SH": "sulfanyl, mercapto",
    "SH2": "hydrogen sulfide",
    "SO": "sulfur monoxide",
    "SO2": "sulfur dioxide",
    "Si2": "disilicon",
    "Si2H6": "disilane",
    "SiCl4": "silicon tetrachloride",
    "SiF4": "silicon tetrafluoride",
    "SiH2_s1A1d": "silylene, SiH2",
    "SiH2_s3B1d": "triplet silylene",
    "SiH3": "silyl",
    "SiH4": "silane",
    "SiO": "silicon monoxide",
    "butadiene": "1,3-butadiene",
    "isobutene": "isobutylene",
    "trans-butane": "butane, n-butane",
}


def g2_name(text: str) -> str | None:
    """ASE's name for the molecule, in any letter case. A formula of several isomers is refused."""
    found = index().get(_key(text), [])
    if len(found) > 1:
        isomers = ", ".join(_COMMON.get(name, name).split(", ")[0] for name in found)
        raise InputError(f"'{text}' is the formula of several molecules: {isomers}. Name one.")
    return found[0] if found else None


@functools.cache
def index() -> dict[str, list[str]]:
    by_formula: dict[str, list[str]] = {}
    by_name: dict[str, list[str]] = {}
    for name in sorted(g2.names):
        if len(g2[name]) > 1:
            by_formula.setdefault(_key(g2[name].get_chemical_formula()), []).append(name)
            by_name |= {_key(x): [name] for x in [name, *_COMMON.get(name, name).split(", ")]}
    return by_formula | by_name


def _key(text: str) -> str:
    """A closing minus sign is a charge, and stays."""
    return text.lower()[:-1].replace(" ", "").replace("-", "") + text.lower()[-1:]
