"""CCSD(T) from PySCF, and stand-in references for H4+ geometries with no published energy."""

import numpy as np
from jaxtyping import Float
from pyscf import cc, gto, scf

import wfhub
from benchmarks.references import Published, published


def triple_zeta(molecule: wfhub.Molecule) -> float:
    """With frozen cores, and unrestricted for an open shell. NaN if it does not converge."""
    atoms = list(zip(molecule.symbols, molecule.coords, strict=True))
    state = {"charge": molecule.charge, "spin": molecule.spin}
    mean_field = scf.HF(gto.M(atom=atoms, unit="bohr", basis="cc-pVTZ", verbose=0, **state)).run()
    if molecule.n_electrons == 1:
        return float(mean_field.e_tot)
    solver = cc.CCSD(mean_field).set_frozen().run(max_cycle=200)
    return solver.e_tot + solver.ccsd_t() if mean_field.converged and solver.converged else np.nan


def h4plus_references(wanted: Published) -> Float[np.ndarray, " n"]:
    """Their energies. It prints the fit's root-mean-square error on points that it left out.

    CCSD(T) is nearly exact for three electrons. What its basis lacks changes slowly with the
    geometry, so that is fitted to the published MRCI-F12 energies of other geometries.
    """
    known = published("h4plus_train_112").at(slice(None, None, 5))
    missing = known.energies - [*map(triple_zeta, known.molecules)]
    design = np.array([*map(_terms, known.parameters)])
    inverse = np.linalg.pinv(design)
    left_out = (missing - design @ inverse @ missing) / (1 - np.diag(design @ inverse))
    print(f"The stand-in references are good to {1000 * np.mean(left_out**2) ** 0.5:.2f} mHa.\n")
    corrections = np.array([*map(_terms, wanted.parameters)]) @ inverse @ missing
    return np.array([*map(triple_zeta, wanted.molecules)]) + corrections


def _terms(params: dict[str, float]) -> Float[np.ndarray, " terms"]:
    near, tilt = params["r"] ** -3, np.sin(np.radians(params["theta_deg"])) ** 2
    return np.array([1, params["d"], near, near * tilt])
