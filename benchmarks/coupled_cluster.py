"""CCSD(T) from PySCF, and stand-in references for H4+ geometries with no published energy."""

from typing import Any

import numpy as np
from common import reference_entries
from jaxtyping import Float
from pyscf import cc, gto, scf
from runs import molecules_of

import wfhub


def triple_zeta(molecule: wfhub.Molecule) -> float:
    """With frozen cores, and unrestricted for an open shell. NaN if it does not converge."""
    atoms = list(zip(molecule.symbols, molecule.coords, strict=True))
    state = {"charge": molecule.charge, "spin": molecule.spin}
    mean_field = scf.HF(gto.M(atom=atoms, unit="bohr", basis="cc-pVTZ", verbose=0, **state)).run()
    if molecule.n_electrons == 1:
        return mean_field.e_tot
    solver = cc.CCSD(mean_field).set_frozen().run(max_cycle=200)
    return solver.e_tot + solver.ccsd_t() if mean_field.converged and solver.converged else np.nan


def h4plus_references(entries: list[dict[str, Any]]) -> tuple[Float[np.ndarray, " n"], float]:
    """Their energies, and the fit's root-mean-square error on points that it left out.

    CCSD(T) is nearly exact for three electrons. What its basis lacks changes slowly with the
    geometry, so that is fitted to the published MRCI-F12 energies of other geometries.
    """
    known = reference_entries("h4plus_train_112")[::5]
    missing = np.array([entry["energy"] - _triple_zeta(entry) for entry in known])
    design = np.array([_terms(entry) for entry in known])
    inverse = np.linalg.pinv(design)
    left_out = (missing - design @ inverse @ missing) / (1 - np.diag(design @ inverse))
    energies = [_triple_zeta(entry) + _terms(entry) @ inverse @ missing for entry in entries]
    return np.array(energies), float(np.sqrt(np.mean(left_out**2)))


def _triple_zeta(entry: dict[str, Any]) -> float:
    energy = triple_zeta(*molecules_of([entry]))
    assert np.isfinite(energy)
    return energy


def _terms(entry: dict[str, Any]) -> Float[np.ndarray, " terms"]:
    params = entry["params"]
    near, tilt = params["r"] ** -3, np.sin(np.radians(params["theta_deg"])) ** 2
    return np.array([1, params["d"], near, near * tilt])
