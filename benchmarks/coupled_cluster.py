"""Stand-in references for H4+ geometries that have no published energy.

CCSD(T) is nearly exact for three electrons. What its basis lacks changes slowly with the geometry,
so that is fitted to the published MRCI-F12 energies of other geometries.
"""

from typing import Any

import numpy as np
from common import reference_entries
from jaxtyping import Float
from pyscf import cc, gto, scf


def h4plus_references(entries: list[dict[str, Any]]) -> tuple[Float[np.ndarray, " n"], float]:
    """Their energies, and the fit's root-mean-square error on points that it left out."""
    known = reference_entries("h4plus_train_112")[::5]
    missing = np.array([entry["energy"] - _triple_zeta(entry) for entry in known])
    design = np.array([_terms(entry) for entry in known])
    inverse = np.linalg.pinv(design)
    left_out = (missing - design @ inverse @ missing) / (1 - np.diag(design @ inverse))
    energies = [_triple_zeta(entry) + _terms(entry) @ inverse @ missing for entry in entries]
    return np.array(energies), float(np.sqrt(np.mean(left_out**2)))


def _triple_zeta(entry: dict[str, Any]) -> float:
    atoms = list(zip(entry["symbols"], entry["coords"], strict=True))
    mol = gto.M(atom=atoms, unit="bohr", basis="cc-pVTZ", charge=1, spin=1, verbose=0)
    solver = cc.UCCSD(scf.UHF(mol).run()).run()
    assert solver.converged
    return solver.e_tot + solver.ccsd_t()


def _terms(entry: dict[str, Any]) -> Float[np.ndarray, " terms"]:
    params = entry["params"]
    near, tilt = params["r"] ** -3, np.sin(np.radians(params["theta_deg"])) ** 2
    return np.array([1, params["d"], near, near * tilt])
