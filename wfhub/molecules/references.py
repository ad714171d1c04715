"""Published energies of a few geometries, to show beside a result. Training never sees them."""

import functools
from dataclasses import dataclass

from wfhub.molecules.molecule import Molecule, built, is_same_geometry
from wfhub.molecules.named import named_frames


@dataclass(frozen=True)
class Reference:
    energy: float
    method: str
    source: str


_SCHERBELA = "Scherbela et al., arXiv:2105.08351"
_PFAU = "as in Pfau et al., Phys. Rev. Research 2, 033429 (2020)"
_CHAKRAVORTY = "Chakravorty et al., Phys. Rev. A 47, 3649 (1993)"
_W4 = "its atoms less W4-17, Karton et al., J. Comput. Chem. 38, 2063 (2017)"
_ANNABERDIYEV = "Annaberdiyev et al., J. Chem. Theory Comput. 16, 1482 (2020)"
_REFERENCES = {
    "H": Reference(-0.5, "exact", "analytic"),
    "He+": Reference(-2.0, "exact", "analytic"),
    "He": Reference(-2.903724, "exact", "Schwartz, arXiv:math-ph/0605018"),
    "Li": Reference(-7.478060, "exact", _PFAU),
    "Be": Reference(-14.66736, "estimated exact", _CHAKRAVORTY),
    "B": Reference(-24.65391, "estimated exact", _CHAKRAVORTY),
    "C": Reference(-37.8450, "estimated exact", _CHAKRAVORTY),
    "N": Reference(-54.5892, "estimated exact", _CHAKRAVORTY),
    "O": Reference(-75.0673, "estimated exact", _CHAKRAVORTY),
    "F": Reference(-99.7339, "estimated exact", _CHAKRAVORTY),
    "Ne": Reference(-128.9376, "estimated exact", _CHAKRAVORTY),
    "H2+": Reference(-0.602634, "exact", "the separable one-electron problem"),
    "H2": Reference(-1.174476, "exact", "Pachucki, Phys. Rev. A 82, 032509 (2010)"),
    "HeH+": Reference(-2.978708, "exact", "Pachucki, Phys. Rev. A 85, 042511 (2012)"),
    "H3+": Reference(-1.343836, "exact", "Pavanello and Adamowicz, as in arXiv:1105.5435"),
    "LiH": Reference(-8.070548, "exact", _PFAU),
    "Li2": Reference(-14.9954, "estimated exact", _PFAU),
    "BH": Reference(-25.28933, "estimated exact", _W4),
    "NH3": Reference(-56.56411, "estimated exact", _W4),
    "H2O": Reference(-76.43858, "estimated exact", _W4),
    "HF": Reference(-100.45962, "estimated exact", _W4),
    "N2": Reference(-109.54251, "estimated exact", _W4),
    "HCN": Reference(-93.43367, "estimated exact", _W4),
    "formaldehyde": Reference(-114.50934, "estimated exact", _W4),
    "ethene": Reference(-78.58895, "estimated exact", _W4),
    "CH4": Reference(-40.5150, "CCSD(T)/CBS", _PFAU),
    "C2H4": Reference(-78.577446, "MRCI-F12", _SCHERBELA),
    "C2H4:twist=90": Reference(-78.457632, "MRCI-F12", _SCHERBELA),
    "H4+": Reference(-1.852837, "MRCI-F12", _SCHERBELA),
    "H6": Reference(-3.405832, "MRCI-F12", _SCHERBELA),
    "H10": Reference(-5.662855, "MRCI-F12", _SCHERBELA),
}
# W4-17's geometries in bohr, which no name gives.
_ETHENE = [[x, 0, z] for z in (3.58809, -1.06681) for x in (1.74498, -1.74498)]
_FORMALDEHYDE = [[0, 0, 0], [0, 0, 2.28014], [1.77059, 0, 3.3771], [-1.77059, 0, 3.3771]]
W4_GEOMETRIES = {
    "HCN": Molecule("HCN", [[0, 0, 0], [0, 0, 2.01596], [0, 0, 4.20124]]),
    "formaldehyde": Molecule("OCHH", _FORMALDEHYDE),
    "ethene": Molecule("CCHHHH", [[0, 0, 0], [0, 0, 2.52127], *_ETHENE]),
}
_WITH_ECP = {
    "C": Reference(-5.4175, "estimated exact with ccECP", _ANNABERDIYEV),
    "O": Reference(-15.8844, "estimated exact with ccECP", _ANNABERDIYEV),
    "Si": Reference(-3.76207, "estimated exact with ccECP", _ANNABERDIYEV),
    "S": Reference(-10.0974, "estimated exact with ccECP", _ANNABERDIYEV),
    "Cl": Reference(-14.9267, "estimated exact with ccECP", _ANNABERDIYEV),
    # These leave out the pseudopotential's own error, of perhaps 1 to 3 mHa.
    "NH3": Reference(-11.74091, "estimate with ccECP", _W4),
    "H2O": Reference(-17.25568, "estimate with ccECP", _W4),
    "SiH4": Reference(-6.27991, "estimate with ccECP", _W4),
    "HCl": Reference(-15.598, "estimate with ccECP", _W4),
}
CHEMICAL_ACCURACY = 0.0016  # hartree


def reference_for(molecule: Molecule) -> Reference | None:
    is_whole = (molecule.charges == molecule.numbers).all()
    for name, reference in (_REFERENCES if is_whole else _WITH_ECP).items():
        if is_same_geometry(molecule, _named(name)):
            return reference
    return None


@functools.cache
def _named(name: str) -> Molecule:
    return W4_GEOMETRIES.get(name) or built(named_frames(name, None) or [], None, None)[0]
