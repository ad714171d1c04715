"""What a scan's energies say together: its varied parameters, its slopes and its barrier."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import stats

from wfhub.molecules.molecule import Molecule
from wfhub.molecules.named import displacement, parameters_of
from wfhub.results.models import Barrier, GeometryResult, summed_energies

_FALSE_ALARMS = 0.03
_ROUNDING = 1e-6  # hartree
# At multiples of these degrees, symmetry makes the energy stationary.
_MIRRORS = {"twist": 90, "angle": 180}
Column = Float[np.ndarray, " geometries"]


@dataclass(frozen=True)
class Surface:
    molecules: list[Molecule]
    results: list[GeometryResult]

    @functools.cached_property
    def varied(self) -> dict[str, Column]:
        named = [parameters_of(molecule.name, molecule.coords) for molecule in self.molecules]
        if len({(m.symbols, tuple(own)) for m, own in zip(self.molecules, named, strict=True)}) > 1:
            return {}
        columns = {key: np.array([own[key] for own in named]) for key in named[0]}
        return {key: values for key, values in columns.items() if np.ptp(values)}

    @property
    def is_grid(self) -> bool:
        counts = [len(set(values)) for values in self.varied.values()]
        return len(counts) == 2 and math.prod(counts) == len(self.results)

    @property
    def energies_and_errors(self) -> Float[np.ndarray, "2 geometries"]:
        return np.transpose([(x.energy, x.energy_error) for x in self.results])

    @property
    def barrier(self) -> Barrier | None:
        # Energies of different molecules are no path.
        if len({(m.symbols, m.charge) for m in self.molecules}) > 1 or len(self.varied) > 1:
            return None
        mirrored = any(x[-1] % _MIRRORS.get(key, np.inf) == 0 for key, x in self.varied.items())
        energies, errors = self.energies_and_errors
        if (found := greatest_barrier(energies, errors, mirrored)) is None:
            return None
        ends = (-1, self.results[found.bottom]), (1, self.results[found.top])
        return found.having(**summed_energies(ends))

    def slopes(self, key: str) -> Column:
        """dE/d(parameter), from the forces."""
        return np.array(
            [
                -np.vdot(x.forces, displacement(m.name, m.coords, key)) if x.forces else np.nan
                for m, x in zip(self.molecules, self.results, strict=True)
            ]
        )


def greatest_barrier(
    energies: Float[np.ndarray, " n"], errors: Float[np.ndarray, " n"], mirrored_end: bool = False
) -> Barrier | None:
    """The largest rise to a maximum, where both it and the fall beyond stand out of the noise.

    Past a `mirrored_end` the path repeats itself backwards, so a rise to that end will do.
    """
    count = len(energies)
    if count < 2:
        return None
    rises, noise = energies - energies[:, None], np.hypot(errors, errors[:, None])
    # Any pair of points could be the one that noise sets apart.
    deviations = stats.norm.isf(_FALSE_ALARMS / math.comb(count, 2))
    clear = rises > deviations * noise + _ROUNDING  # [low, high]
    falls = np.tril(clear).any(0)
    falls[-1] = mirrored_end
    candidates = np.triu(clear) & falls
    if not candidates.any():
        return None
    bottom, top = map(int, np.unravel_index(np.where(candidates, rises, 0).argmax(), rises.shape))
    height, error = float(rises[bottom, top]), float(noise[bottom, top])
    return Barrier.model_validate(
        {"energy": height, "energy_error": error, "from": bottom, "to": top}
    )
