"""Vectors that point an electron away from its neighbours. Distances alone have no direction."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.features import Features, NuclearFilter
from wfhub.ansatz.jets import Value
from wfhub.ansatz.layers import Dense
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.orbitals.system import System


class Pushes(NamedTuple):
    vectors: Value  # (channels, 3, n_el, walkers)
    outwards: Value  # (channels, atoms, n_el, walkers): their parts away from each nucleus


class Vectors(nn.Module):
    """v(i) = Σ_j η(r_ij) u(r_j) (r_i - r_j).

    A function that multiplies an offset may have a slope at zero and still spare the cusp. It
    needs one, since the part of ψ that is odd in the offset has a cusp of its own. Between equal
    spins that part is all of ψ, so there the functions stay flat.
    """

    settings: AnsatzSettings

    @nn.compact
    def __call__(self, system: System, features: Features) -> Pushes:
        channels, pairs, electrons = self.settings.vectors, features.pairs, features.electrons[None]
        sloped = self._sloped(pairs.distance, 8.0) * pairs.opposite
        filters = Dense(channels, False, name="filter")(
            jets.concatenate([features.electronic, sloped])
        )
        senders = 1 + jets.total(NuclearFilter(channels, name="sender")(features), 1) * 0.3
        vectors = pairs.convolve(filters, senders)[:, None] * electrons
        vectors -= pairs.convolve(filters[:, None], senders[:, None] * electrons)

        sloped = self._sloped(features.distances, 1 + system.sharpness[:, None, None])
        lengths = NuclearFilter(channels, name="outwards")(features._replace(nuclear=sloped))
        axes = features.offsets[None] * lengths[:, None]
        return Pushes(vectors, jets.total(vectors[:, :, None] * axes, 1))

    def _sloped(self, distance: Value, sharpest: Float[Array, "atoms 1 1"] | float) -> Value:
        grid = np.linspace(0, 1, 5, dtype=np.float32)[:, None, None, None]
        rates, reach = 0.7 * (sharpest / 0.7) ** grid, self.settings.reach
        return jets.elementwise(
            lambda r: jnp.sqrt(rates) * jnp.exp(-rates * r - (r / reach) ** 4), distance
        )
