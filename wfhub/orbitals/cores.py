"""The ccECP pseudopotentials (Bennett et al., J. Chem. Phys. 147, 224106, 2017), as arrays."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from pyscf import gto

from wfhub.molecules.elements import ECP_NAME, core_electrons

_POWERS, _TERMS = 3, 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cores:
    """Each potential is Σ strength · exp(-exponent r²). Bare atoms have no strength.

    The `local` ones are times 1/r, 1 and r. The `projected` ones act on s, and perhaps on p.
    Each walker evaluates the projectors for `slots` pairs of an electron and an atom.
    """

    numbers: Float[Array, " atoms"]
    radii: Float[Array, " atoms"]
    local: Float[Array, "exponent_strength powers terms atoms"]
    projected: Float[Array, "exponent_strength momenta terms atoms"]
    slots: int = field(metadata={"static": True})


def tabulate_cores(mol: gto.Mole) -> Cores | None:
    if not mol.has_ecp():
        return None
    numbers = [gto.charge(mol.atom_pure_symbol(atom)) for atom in range(mol.natm)]
    local, projected = (np.stack(x, -1) for x in zip(*map(_potentials, numbers), strict=True))
    fields: list[Any] = [np.array(numbers, float), np.array([core_radius(x) for x in numbers])]
    fields += [local, projected[:, : 1 + (max(numbers) > 10)]]
    slots = min(math.ceil(sum(map(_slots, numbers))), mol.nelectron * mol.natm)
    return Cores(*fields, slots)  # type: ignore[call-arg]


def core_radius(number: int) -> float:
    """Where the s projector has faded, and within which orbitals are smooth. 0 for a bare atom."""
    exponents, strengths = _potentials(number)[1][:, 0]
    return float(1.6 / np.sqrt(exponents[strengths != 0].min())) if strengths.any() else 0.0


def _slots(number: int) -> float:
    """Enough for the electrons that are usually near the core. See docs/pseudopotentials.md."""
    core = core_electrons(number)
    return (number - core) * 2 / 3 * bool(core)


@functools.cache
def _potentials(number: int) -> tuple[Float[np.ndarray, "2 3 2"], Float[np.ndarray, "2 2 2"]]:
    local, projected = np.zeros((2, _POWERS, _TERMS)), np.zeros((2, 2, _TERMS))
    if core_electrons(number):
        symbol = gto.ELEMENTS[number]
        # PySCF lists a channel's terms by the power of r, counted from -2.
        for momentum, by_power in gto.basis.load_ecp(ECP_NAME, symbol)[1]:
            for power, terms in enumerate(by_power, start=-2):
                for k, term in enumerate(terms):
                    if momentum < 0:
                        local[:, power + 1, k] = term
                    else:
                        projected[:, momentum, k] = term
    return local, projected
