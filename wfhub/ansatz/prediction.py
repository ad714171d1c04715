"""Shared weights that turn a molecule's patterns of double excitations into amplitudes."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.jets import Value
from wfhub.ansatz.layers import Dense
from wfhub.orbitals.excitations import PATTERNS

# Before any training: a quarter of CISD's amplitudes, and more of the strong ones.
_FIRST_SHARES = np.tile(np.r_[0.25, 0.5, np.zeros(PATTERNS - 2)], (1, 2)).astype(np.float32)
# Large enough that the optimiser's damping does not hold these few weights back.
_SHARE_UNIT = 2.0


class Prediction(NamedTuple):
    shares: Float[Array, "2 patterns walkers"]  # for opposite spins, then for equal ones
    gates: Value  # (2, n_el, walkers)

    def factors(self, scales: Float[Array, " virtuals"], electrons: slice) -> Value:
        """Of the virtuals at these electrons. The second gate acts on the well occupied ones."""
        kinds = jnp.stack([jnp.ones_like(scales), 2 * scales])
        return 1 + jets.matmul(kinds, self.gates[:, electrons])


class Predictor(nn.Module):
    @nn.compact
    def __call__(self, x: Value) -> Prediction:
        ones = jnp.ones((1, x.shape[-1]), jets.primal(x).dtype)
        layer = Dense(2 * PATTERNS, False, 0.0, name="shares")
        shares = jets.primal(layer(ones * _SHARE_UNIT, jnp.asarray(_FIRST_SHARES / _SHARE_UNIT)))
        return Prediction(shares.reshape(2, PATTERNS, -1), Dense(2, gain=0.0, name="gates")(x))
