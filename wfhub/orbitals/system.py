"""All that compiled functions know of a geometry, as arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.basis import Basis, tabulate
from wfhub.orbitals.cores import Cores, tabulate_cores
from wfhub.orbitals.excitations import Excitations, chosen_virtuals
from wfhub.orbitals.expansion import kept_amplitudes
from wfhub.orbitals.extents import electron_extents
from wfhub.orbitals.problem import Problem, pose
from wfhub.orbitals.settings import OrbitalSettings
from wfhub.orbitals.solution import Solution

_RIDGE = 0.3
# With orbitals of its own, a higher spin that lies less than this above may end up below.
NEARBY_SPIN = 0.06  # hartree
_WEAKEST_HOLD = 0.1  # hartree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """Determinant d is the product of strings `up_of[d]` and `down_of[d]`.

    A string lists occupied orbitals. Many determinants share one, and it is evaluated once.
    A `whole` expansion is one whose terms must keep their proportions and their common orbitals.
    ψ decays beyond the `extents`. Training adds `spin_penalty` times S² to the energy. Of
    several states, each has its `height` above the first. The user's `potential` is never stored.
    """

    nuclei: Float[Array, "atoms 3"]
    charges: Float[Array, " atoms"]
    basis: Basis
    orbitals: Float[Array, "functions*atoms orbitals"]
    smooth_orbitals: Float[Array, "functions*atoms orbitals"]
    up_strings: Int[Array, "strings n_up"]
    down_strings: Int[Array, "strings n_down"]
    up_of: Int[Array, " determinants"]
    down_of: Int[Array, " determinants"]
    amplitudes: Float[Array, " determinants"]
    cores: Cores | None = None
    extents: Float[Array, "atoms n_el"] | None = None
    spin_penalty: Float[Array, ""] | None = None
    whole: bool = field(default=False, metadata={"static": True})
    excitations: Excitations | None = None
    height: Float[Array, ""] | None = None
    potential: Callable[[Array], Array] | None = field(default=None, metadata={"static": True})

    @property
    def numbers(self) -> Float[Array, " atoms"]:
        """Atomic numbers. `charges` are less the electrons that a pseudopotential replaces."""
        return self.charges if self.cores is None else self.cores.numbers

    @property
    def sharpness(self) -> Float[Array, " atoms"]:
        """One over the shortest length on which ψ should vary near each nucleus.

        A pseudopotential keeps electrons out of its core, so training hardly sees that region.
        Sharper features would leave rare local energies of tens of hartree there.
        """
        if self.cores is None:
            return self.charges
        return 1 / jnp.where(self.cores.radii > 0, self.cores.radii, 1 / self.charges)

    @property
    def n_up(self) -> int:
        return self.up_strings.shape[1]

    @property
    def n_electrons(self) -> int:
        return self.n_up + self.down_strings.shape[1]


@dataclass(frozen=True)
class Baseline:
    """A geometry's orbitals, with what CASSCF reported. One that failed has no facts."""

    system: System
    facts: dict[str, Any]


def build_system(
    problem: Problem, solution: Solution, settings: OrbitalSettings, whole: bool = False
) -> System:
    """Keeps the leading determinants and the orbitals they use. The result is in float64."""
    amplitudes = kept_amplitudes(solution, settings, whole)
    up, up_of = np.unique(solution.up[: len(amplitudes)], axis=0, return_inverse=True)
    down, down_of = np.unique(solution.down[: len(amplitudes)], axis=0, return_inverse=True)
    used, orbitals, excitations = np.union1d(up, down), solution.orbitals, None
    core = 0 if problem.mol.has_ecp() else int((problem.mol.atom_charges() > 2).sum())
    if not whole and (chosen := chosen_virtuals(solution, settings.virtuals, core)):
        used, orbitals = np.union1d(used, chosen[0]), np.hstack([orbitals, solution.further])
        fields: list[Any] = [np.searchsorted(used, chosen[0]), chosen[1], core]
        excitations = replace(Excitations(*fields), are_trained=settings.train_excitations)
    basis, layout = tabulate(problem)
    arrays: dict[str, Any] = {
        "nuclei": problem.mol.atom_coords(),
        "charges": problem.mol.atom_charges().astype(float),
        "orbitals": layout @ orbitals[:, used],
        "smooth_orbitals": layout @ smoothed(problem, orbitals[:, used]),
        "up_strings": np.searchsorted(used, up),
        "down_strings": np.searchsorted(used, down),
        "up_of": up_of.ravel(),
        "down_of": down_of.ravel(),
        "amplitudes": amplitudes,
        "excitations": excitations,
        "extents": electron_extents(problem.mol, solution),
    }
    return System(basis=basis, cores=tabulate_cores(problem.mol), whole=whole, **arrays)


def holding_spin(system: System, gap: float) -> System:
    """With a penalty that lifts the next spin, now `gap` above, well clear of this one."""
    rise = 2 * system.n_up - system.n_electrons + 2  # of S²
    penalty: Any = np.array(_WEAKEST_HOLD + 2 * max(-gap, 0) / rise)
    return replace(system, spin_penalty=penalty)


def smoothed(
    problem: Problem, orbitals: Float[np.ndarray, "n_ao orbitals"]
) -> Float[np.ndarray, "n_ao orbitals"]:
    """Coefficients without the large, cancelling terms that overlapping diffuse functions need.

    Those change erratically from one molecule to the next, and backflow would undo the cancelling.
    """
    overlap = problem.mol.intor("int1e_ovlp")
    return np.linalg.solve(
        overlap + _RIDGE * np.eye(len(overlap)), (1 + _RIDGE) * overlap @ orbitals
    )


def placeholder_system() -> System:
    """The smallest system, for asking about shapes that do not depend on the molecule."""
    problem = pose(Molecule(["H"], [[0, 0, 0]]), OrbitalSettings(basis="STO-3G"))
    one, first, none = np.ones((1, 1)), np.zeros((1, 1), int), np.zeros((1, 0), int)
    solution = Solution(0.0, one, one[0], first, none, False, False)
    return cast(build_system(problem, solution, OrbitalSettings()), np.float32)


def outline(molecule: Molecule, settings: OrbitalSettings) -> System:
    """With every layer of heads that the molecule can have, though not at its final size."""
    problem = pose(molecule, settings)
    count = min(problem.mol.nao, molecule.n_up + 1)
    up, down = (np.tile(np.arange(n), (2, 1)) for n in (molecule.n_up, molecule.n_down))
    orbitals = np.eye(problem.mol.nao)
    solution = Solution(0.0, orbitals[:, :count], np.ones(2), up, down, False, False)
    solution = solution._replace(
        further=orbitals[:, count:], mp2_occupations=np.ones(len(orbitals))
    )
    return build_system(problem, solution, settings)


def to_arrays(system: System) -> dict[str, Any]:
    """The system as a tree of dicts and arrays, for storage."""

    def arrays(fields: Any) -> Any:
        fields = vars(fields) if is_dataclass(fields) else fields
        if not isinstance(fields, dict):
            return np.asarray(fields)
        return {name: arrays(x) for name, x in fields.items() if x is not None}

    return dict(arrays(system))


def from_arrays(arrays: dict[str, Any]) -> System:
    basis = arrays["basis"]
    # Format 1 has Gaussians only, and does not say so.
    static: dict[str, Any] = {
        "momenta": tuple(basis["momenta"].tolist()),
        "exponential": bool(basis.get("exponential", False)),
    }
    fields: dict[str, Any] = arrays | {"basis": Basis(**basis | static)}
    fields["whole"] = bool(arrays.get("whole", False))
    if cores := arrays.get("cores"):
        fields["cores"] = Cores(**cores | {"slots": int(cores["slots"])})
    if excitations := arrays.get("excitations"):
        static = {"core": int(excitations["core"])}
        static["are_trained"] = bool(excitations.get("are_trained", True))
        fields["excitations"] = Excitations(**excitations | static)
    return System(**fields)


def cast(system: System, dtype: Any) -> System:
    """The system as NumPy arrays, with its real numbers in `dtype`."""
    return jax.tree.map(
        lambda x: np.asarray(x, dtype if x.dtype.kind == "f" else np.int32, order="C"), system
    )


def share_shapes(systems: list[System]) -> list[System]:
    """Pads geometries of one molecule to the same shapes, so that they share a compilation."""
    families: dict[tuple, list[System]] = {}
    for system in systems:
        families.setdefault(_family(system), []).append(system)
    return [_padded(system, families[_family(system)]) for system in systems]


def _family(system: System) -> tuple:
    basis = system.basis
    return system.n_up, system.n_electrons, system.whole, basis.momenta, basis.exponents.shape


def _padded(system: System, family: list[System]) -> System:
    def pad(name: str, axis: int, mode: Any) -> Any:
        array = getattr(system, name)
        widths = [(0, 0)] * array.ndim
        widths[axis] = (0, max(getattr(s, name).shape[axis] for s in family) - array.shape[axis])
        return np.pad(array, widths, mode if array.size else "constant")

    # Extra strings and determinants repeat the last one, with no amplitude.
    repeated = ("up_strings", "down_strings", "up_of", "down_of")
    return replace(
        system,
        orbitals=pad("orbitals", 1, "constant"),
        smooth_orbitals=pad("smooth_orbitals", 1, "constant"),
        amplitudes=pad("amplitudes", 0, "constant"),
        **{name: pad(name, 0, "edge") for name in repeated},
    )
