"""What the `default` preset makes of each electron's surroundings."""

from typing import NamedTuple

import flax.linen as nn
import numpy as np

from wfhub.ansatz import jets
from wfhub.ansatz.features import ELEMENT_LAYER, Features, NuclearFilter
from wfhub.ansatz.jets import Value
from wfhub.ansatz.layers import Dense
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.ansatz.vectors import Pushes, Vectors
from wfhub.orbitals.system import System


class Embedded(NamedTuple):
    x: Value  # (width, n_el, walkers)
    triangles: Value  # (pair_width, atoms, n_el, walkers)
    pushes: Pushes | None


class Embedding(nn.Module):
    settings: AnsatzSettings

    @nn.compact
    def __call__(self, system: System, features: Features) -> Embedded:
        settings, width, pairs = self.settings, self.settings.width, features.pairs
        x = Dense(width, gain=0.5, name="electrons")(pairs.gather(features.electronic))
        x = jets.tanh(x + jets.total(NuclearFilter(width, name="nuclei")(features), 1) * 0.5)
        for k in range(settings.rounds):
            filters = Dense(settings.message_width, False, name=f"filter{k}")
            senders = Dense(settings.message_width, name=f"sender{k}")
            x = self._updated(x, pairs.convolve(filters(features.electronic), senders(x)), k)

        pushes = Vectors(settings, name="vectors")(system, features) if settings.vectors else None
        triangles = self._triangles(features, x, pushes)
        pooled = triangles * NuclearFilter(settings.pair_width, name="pool")(features)
        return Embedded(self._updated(x, jets.total(pooled, 1), settings.rounds), triangles, pushes)

    def _updated(self, x: Value, received: Value, index: int) -> Value:
        layer = Dense(self.settings.width, gain=0.5, name=f"update{index}")
        return x + jets.tanh(layer(jets.concatenate([x, received])))

    def _triangles(self, features: Features, x: Value, pushes: Pushes | None) -> Value:
        """For electron i and atom I, Σ_j w(r_ij) u(r_jI): who else is on that atom, and where."""
        width, pairs = self.settings.pair_width, features.pairs
        # With these constants in w, the sum also counts electrons far from i.
        constants = pairs.distance * 0 + np.stack([pairs.same, pairs.opposite])
        filters = Dense(width, False, 0.5, name="triangle_filter")(
            jets.concatenate([features.electronic, constants])
        )
        others = pairs.convolve(filters[:, None], NuclearFilter(width, name="others")(features))
        if pushes:
            others += Dense(width, False, 0.5, name="outwards")(pushes.outwards)
        own = NuclearFilter(width, name="own")(features)
        own += Dense(width, False, 0.3, name=ELEMENT_LAYER)(features.elements)
        return jets.tanh(others + own + Dense(width, gain=0.5, name="context")(x)[:, None])
