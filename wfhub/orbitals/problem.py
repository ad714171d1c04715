"""Turns a molecule and settings into a CASSCF problem, or refuses them. Nothing is solved here."""

import math
import os
import warnings
from dataclasses import dataclass

import numpy as np
from pyscf import gto

from wfhub.errors import InputError
from wfhub.molecules.elements import ECP_NAME, atomic_number, core_electrons
from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.exponentials import Shells, exponential_shells, gaussian_fits
from wfhub.orbitals.settings import OrbitalSettings

AUTOMATIC_DETERMINANTS = math.comb(10, 5) ** 2
MAX_DETERMINANTS = math.comb(14, 7) ** 2
MAX_ACTIVE_ORBITALS = 30
MAX_BASIS_FUNCTIONS = 400
ECP_BASIS = "ccecp-cc-pvdz"
_DIFFUSE_RATIO, _LIGHT_P_WIDTH = 3.3, 0.12
_MADE_FOR_ECPS = ("ecp", "gth", "bfd", "sbkjc", "stuttgart", "crenb", "lanl")


@dataclass(frozen=True)
class ActiveSpace:
    core: int
    orbitals: int
    up: int
    down: int

    @property
    def determinants(self) -> int:
        return math.comb(self.orbitals, self.up) * math.comb(self.orbitals, self.down)

    @property
    def has_higher_spin(self) -> bool:
        return self.down > 0 and self.up < self.orbitals

    @property
    def spin_squared(self) -> float:
        spin = (self.up - self.down) / 2
        return spin * (spin + 1)

    @property
    def states(self) -> int:
        """Of this spin. The other determinants make up the higher spins."""
        higher = self.down and math.comb(self.orbitals, self.down - 1)
        return self.determinants - higher * math.comb(self.orbitals, self.up + 1)


@dataclass(frozen=True)
class Problem:
    mol: gto.Mole
    active: ActiveSpace
    # For each atom, the functions that `mol` holds fits of.
    exponentials: list[tuple[Shells, ...]] | None = None
    states: int = 1
    is_chosen: bool = False  # the active space, by the user


def pose(molecule: Molecule, settings: OrbitalSettings) -> Problem:
    """The problem, with the nuclei centred: float32 has no digits to spare for an offset."""
    basis = settings.basis or "6-311G"
    cored = {x for x in molecule.symbols if molecule.ecp and core_electrons(atomic_number(x))}
    is_excited = settings.states > 1 and not settings.basis
    diffuse = 0 if settings.basis else _diffuse_shells_needed(molecule, is_excited)
    # Heavier atoms bring diffuse p shells of their own, which reach over their hydrogens.
    light_p = is_excited and bool(molecule.numbers.max() <= 2)
    exponentials = None
    if settings.basis or settings.radial == "gaussian":
        by_element = {}
        for symbol in sorted(set(molecule.symbols)):
            name = settings.basis or (ECP_BASIS if symbol in cored else basis)
            shells = _load_basis(name, symbol) + [[1, [_LIGHT_P_WIDTH, 1.0]]] * light_p
            by_element[symbol] = _augmented(shells, diffuse)
        if settings.basis:
            _check_kind(settings.basis, bool(cored))
    else:
        basis = "The default basis"
        exponentials = [
            exponential_shells(atomic_number(x), diffuse, x in cored, light_p)
            for x in molecule.symbols
        ]
        own = dict(zip(molecule.symbols, exponentials, strict=True))
        by_element = {symbol: gaussian_fits(own[symbol]) for symbol in sorted(own)}
    centred = molecule.coords - molecule.coords.mean(0)
    mol = gto.M(
        atom=list(zip(molecule.symbols, centred.tolist(), strict=True)),
        unit="bohr",
        basis=by_element,
        ecp=dict.fromkeys(sorted(cored), ECP_NAME),
        charge=molecule.charge,
        spin=molecule.spin,
        verbose=0,
        parse_arg=False,
    )
    if not molecule.n_up <= mol.nao <= MAX_BASIS_FUNCTIONS:
        raise InputError(
            f"{basis} gives {molecule.name} {mol.nao} functions, and {molecule.n_up} to "
            f"{MAX_BASIS_FUNCTIONS} are needed. Choose another orbitals.basis."
        )
    if settings.active_electrons is None and settings.active_orbitals is None:
        return Problem(mol, _valence_space(molecule, mol.nao), exponentials, settings.states)
    chosen = _chosen_space(molecule, mol.nao, settings)
    return Problem(mol, chosen, exponentials, settings.states, is_chosen=True)


def _valence_orbitals(molecule: Molecule) -> int:
    """Core orbitals included."""
    return int(np.where(molecule.numbers > 2, 5 - molecule.ecp, 1).sum())


def _diffuse_shells_needed(molecule: Molecule, is_excited: bool) -> int:
    """An anion's outer electron needs more reach, as does one that is pushed far up."""
    room = _valence_orbitals(molecule) - molecule.n_up
    # As in triplet H2, whose second electron is in the last antibonding orbital.
    is_full = room == 0 and molecule.n_up > 1 and not molecule.n_down
    if molecule.charge >= 0 and room >= 0 and not (is_full or is_excited):
        return 0
    # In a molecule, a second set would be nearly linearly dependent.
    return 2 if len(molecule.symbols) == 1 else 1


def _augmented(shells: list, count: int) -> list:
    """Continues each angular momentum's exponents downwards, in a geometric series."""
    for _ in range(count):
        for momentum in sorted({shell[0] for shell in shells}):
            smallest = min(row[0] for shell in shells if shell[0] == momentum for row in shell[1:])
            shells = [*shells, [momentum, [smallest / _DIFFUSE_RATIO, 1.0]]]
    return shells


def _load_basis(name: str, symbol: str) -> list:
    if os.path.exists(name):
        # PySCF would read the file, and evaluate parts of it as Python.
        raise InputError(f"orbitals.basis must name a basis set, but '{name}' is a file here.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises another package on a miss
        try:
            shells = gto.basis.load(name, symbol)
        except (RuntimeError, KeyError, ValueError, OSError):
            shells = []
    if not shells:
        raise InputError(f"PySCF has no basis '{name}' for {symbol}. Try 6-311G or cc-pVDZ.")
    return list(shells)


def _check_kind(basis: str, has_cores: bool) -> None:
    if has_cores and not basis.lower().startswith("ccecp"):
        raise InputError(f"'{basis}' is not made for ccECP. Try {ECP_BASIS}, or name no basis.")
    if not has_cores and any(mark in basis.lower() for mark in _MADE_FOR_ECPS):
        raise InputError(f"'{basis}' is made for ECPs, and no atom here has one. Try 6-311G.")


def _valence_space(molecule: Molecule, n_basis: int) -> ActiveSpace:
    """The full valence space, shrunk from both ends until it is affordable."""
    heavy = int((molecule.numbers > 2).sum())
    core = min(heavy * (not molecule.ecp), molecule.n_down, molecule.n_up - 1)
    # The two electrons of H- keep to different distances, which takes a second orbital.
    extra = molecule.charge < 0 and not heavy
    top = min(max(_valence_orbitals(molecule) + extra, molecule.n_up), n_basis)
    while True:
        space = ActiveSpace(core, top - core, molecule.n_up - core, molecule.n_down - core)
        if space.determinants <= AUTOMATIC_DETERMINANTS and space.orbitals <= MAX_ACTIVE_ORBITALS:
            return space
        if top - molecule.n_up >= space.down:
            top -= 1
        else:
            core += 1


def _chosen_space(molecule: Molecule, n_basis: int, settings: OrbitalSettings) -> ActiveSpace:
    electrons, orbitals = settings.active_electrons, settings.active_orbitals
    if electrons is None or orbitals is None:
        raise InputError("Give orbitals.active_electrons and orbitals.active_orbitals together.")
    core, unpaired = divmod(molecule.n_electrons - electrons, 2)
    space = ActiveSpace(core, orbitals, molecule.n_up - core, molecule.n_down - core)
    most = min(n_basis - core, MAX_ACTIVE_ORBITALS)
    if core < 0 or unpaired or space.down < 0:
        reason = f"take {molecule.n_electrons} electrons or fewer, leaving only pairs outside"
    elif not space.up <= orbitals <= most:
        reason = f"take {space.up} to {most} orbitals"
    elif space.determinants > MAX_DETERMINANTS:
        reason = (
            f"it has {space.determinants:,} determinants, and the limit is {MAX_DETERMINANTS:,}"
        )
    elif space.states < settings.states:
        reason = f"it holds {space.states} states of this spin, and {settings.states} are asked for"
    else:
        return space
    raise InputError(
        f"The active space ({electrons}, {orbitals}) does not fit {molecule.name}: {reason}."
    )
