"""Backflow on atomic orbitals: the other electrons rescale each shell, and push the p shell."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.embedding import Embedded
from wfhub.ansatz.jets import Value
from wfhub.ansatz.layers import Dense
from wfhub.ansatz.prediction import Prediction, Predictor
from wfhub.orbitals.system import System

# Factors for s, p and higher shells, counted from the valence.
_SHELL_SLOTS = (4, 3, 1)


class Flow(NamedTuple):
    """Orbital k changes by Σ_μ coefficients[μ, k] functions[μ]."""

    functions: Value  # (functions*atoms, n_el, walkers)
    coefficients: Float[Array, "functions*atoms orbitals"]
    prediction: Prediction | None = None


class Backflow(nn.Module):
    """A shell shares one factor, so it can be rotated."""

    predicts: bool

    @nn.compact
    def __call__(self, system: System, embedded: Embedded, atomic: Value) -> Flow:
        (x, triangles, pushes), momenta = embedded, system.basis.momenta
        prediction = Predictor(name="prediction")(x) if self.predicts else None
        width, slots = triangles.shape[0], _slots(momenta)
        context = Dense(width, False, 0.5, name="context")(x)[:, None]
        inputs = jets.concatenate([triangles, pushes.outwards]) if pushes else triangles
        hidden = jets.tanh(Dense(width, name="hidden")(inputs) + context)
        if pushes is None:
            factors = Dense(sum(_SHELL_SLOTS), gain=0.0, name="factors")(hidden)
            scaled = atomic * jets.concatenate([factors[slot][None] for slot in slots])
            return Flow(jets.merge_leading(scaled), system.smooth_orbitals, prediction)

        # A pushed p shell has the shape of a d shell, so those need no factors.
        count, channels = sum(_SHELL_SLOTS[:2]), pushes.vectors.shape[0]
        slots = [slot for slot in slots if slot < count]
        # Not quite silent, so that heads can tell the functions apart from the start.
        outputs = Dense(count + channels, gain=0.005, name="factors")(hidden)
        choice = jnp.eye(count + channels, dtype=system.charges.dtype)[:, slots]
        functions = [atomic[: len(slots)] * jets.matmul(choice, outputs)]
        atoms = len(system.charges)
        coefficients = [system.smooth_orbitals[: len(slots) * atoms]]
        if 1 in momenta:
            first = momenta.index(1)
            # A push does not vanish at the nucleus, so it needs the shape of an s function.
            lengths = outputs[count:] * atomic[:1]
            functions.append(jets.merge_leading(lengths[:, None] * pushes.vectors[:, :, None]))
            coefficients += [system.smooth_orbitals[first * atoms : (first + 3) * atoms]] * channels
        joined = jets.merge_leading(jets.concatenate(functions)), jnp.concatenate(coefficients)
        return Flow(*joined, prediction)


def _slots(momenta: tuple[int, ...]) -> list[int]:
    """The factor of each atomic orbital."""
    slots = []
    for index, momentum in enumerate(momenta):
        kind = min(momentum, len(_SHELL_SLOTS) - 1)
        rank = min(index - momenta.index(momentum), _SHELL_SLOTS[kind] - 1)
        slots += [sum(_SHELL_SLOTS[:kind]) + rank] * (2 * momentum + 1)
    return slots
