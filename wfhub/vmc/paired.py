"""The energy between two sets of weights of one molecule, with noise of second order.

For normalised ψ and φ, and any E, their energies differ by ∫ (φ - ψ) (H - E) (φ + ψ). Both factors
are small. The samples come from the guided density of ψ, since φ does not vanish where ψ² does.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from wfhub.vmc.energy import Local
from wfhub.vmc.walkers import Frozen

_GUIDE, _BURN_IN = 2.0, 60
# Hartree. A local energy that strays so far is mostly float32's rounding, and has ψ = 0 beside it.
_ON_A_NODE = 1000.0
Samples = Float[np.ndarray, "rounds chains"]


class Difference(NamedTuple):
    """In hartree, with one standard error."""

    value: float
    error: float

    def is_clear_of(self, level: float, errors: float) -> bool:
        """Whether it lies so many `errors` above or below. More samples cannot mend a NaN."""
        return not abs(self.value - level) < errors * self.error


def summed(coefficients: Sequence[float], differences: Sequence[Difference]) -> Difference:
    terms = [(c * x.value, c * x.error) for c, x in zip(coefficients, differences, strict=True)]
    values, errors = zip(*terms, strict=True)
    return Difference(sum(values), math.hypot(*errors))


def energy_differences(
    own: Frozen,
    others: Sequence[Frozen],
    rng: np.random.Generator,
    rounds: Iterable[int] | None = None,
) -> Iterator[list[Difference]]:
    """Each of the `others` less `own`, after these numbers of `rounds`, or after every one."""
    for importance, first, rest in paired_samples(own, others, rng, rounds):
        yield [paired_difference(importance, first, other) for other in rest]


def paired_samples(
    own: Frozen,
    others: Sequence[Frozen],
    rng: np.random.Generator,
    rounds: Iterable[int] | None = None,
) -> Iterator[tuple[Samples, Local, list[Local]]]:
    """The importances and each one's values, of all the rounds so far."""
    draws = own.draws(rng, _BURN_IN, own.settings.moves, _GUIDE)
    found: list[Any] = []
    for count in rounds or itertools.count(1):
        for walkers, importance, _ in itertools.islice(draws, count - len(found)):
            values = [
                x.kernels.energy(x.weights, x.system, walkers.electrons)._replace(gradient=None)
                for x in (own, *others)
            ]
            found.append(jax.device_get((importance, values)))
        importances, (first, *rest) = jax.tree.map(lambda *x: np.array(x, float), *found)
        yield importances, first, rest


def amplitudes_and_energies(
    importance: Samples, own: Local, other: Local
) -> tuple[Float[np.ndarray, "2 rounds chains"], Float[np.ndarray, "2 rounds chains"]]:
    """Both wavefunctions, normalised and over the root of the density, and their local energies."""
    log_ratio = np.asarray(other.log_abs) - np.asarray(own.log_abs)
    first = np.sqrt(importance / importance.mean())
    second = first * np.asarray(own.sign * other.sign) * np.exp(log_ratio - log_ratio.max())
    second *= np.copysign(1 / np.sqrt((second**2).mean()), (first * second).sum())
    energies = np.array([own.energy, other.energy])
    limits = np.median(energies) + np.array([-_ON_A_NODE, _ON_A_NODE])
    return np.array([first, second]), np.clip(energies, *limits)


def paired_difference(importance: Samples, own: Local, other: Local) -> Difference:
    """`other` less `own`. `importance` is the square of own ψ over the density of the samples.

    It is not finite if a sample is not.
    """
    with np.errstate(all="ignore"):
        (first, second), energies = amplitudes_and_energies(importance, own, other)
        # Halfway between the two, an error in either norm has no effect of first order.
        level = (first**2 * energies[0] + second**2 * energies[1]).mean() / 2
        terms = (second - first) * ((energies[1] - level) * second + (energies[0] - level) * first)
        by_chain = terms.mean(0)
        return Difference(float(terms.mean()), float(by_chain.std(ddof=1) / len(by_chain) ** 0.5))
