"""Hartree-Fock's forces and curvature: a cheap sketch of the surface near a minimum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from pyscf import scf
from pyscf.tools import finite_diff

from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.meanfield import calculating, converged
from wfhub.orbitals.problem import ECP_BASIS, pose
from wfhub.orbitals.settings import OrbitalSettings


class Sketch(NamedTuple):
    forces: Float[np.ndarray, "points atoms*3"]
    hessians: Float[np.ndarray, "points atoms*3 atoms*3"]


def sketched(molecules: Sequence[Molecule]) -> Sketch:
    """Each geometry starts from the first one's density, and so keeps to its state."""
    has_cores = (molecules[0].charges != molecules[0].numbers).any()
    settings = OrbitalSettings(basis=ECP_BASIS if has_cores else "cc-pvdz")
    forces, hessians, first = [], [], None
    for molecule in molecules:
        mol = pose(molecule, settings).mol
        mean_field = scf.uhf.UHF(mol) if mol.spin else scf.RHF(mol)
        with calculating(mol):
            mean_field.init_guess = mean_field.init_guess if first is None else first
            mean_field = converged(mean_field)
            first = mean_field.make_rdm1() if first is None else first
            forces.append(-mean_field.Gradients().kernel().ravel())
            # PySCF's formula needs electrons of both spins.
            hessian = (
                mean_field.Hessian().kernel()
                if molecule.n_down
                else finite_diff.kernel(mean_field.Gradients())
            )
            hessians.append(hessian.swapaxes(1, 2).reshape(3 * mol.natm, -1))
    return Sketch(np.array(forces), np.array(hessians))
