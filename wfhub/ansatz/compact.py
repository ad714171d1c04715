"""The `default` preset: a small, local network whose backflow acts on atomic orbitals.

No shared weight has an orbital index, so all of them transfer to any molecule.
"""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wfhub.ansatz import baseline, jets
from wfhub.ansatz.determinants import Expansion
from wfhub.ansatz.features import Features, describe
from wfhub.ansatz.jets import Value
from wfhub.ansatz.layers import Dense
from wfhub.ansatz.pairs import ElectronPairs, from_nuclei
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.orbitals.system import System

# Layers of this name have one row of weights for each element.
ELEMENT_LAYER = "elements"
# Backflow factors for s, p and higher shells, counted from the most diffuse.
_SHELL_SLOTS = (4, 3, 1)
# Backflow already does the work of determinants weaker than this, so they start at zero.
_STATIC_CORRELATION = 0.3


class NuclearFilter(nn.Module):
    width: int

    @nn.compact
    def __call__(self, features: Features) -> Value:
        code = Dense(self.width, False, 0.3, name=ELEMENT_LAYER)(features.elements)
        return Dense(self.width, False, name="filter")(features.nuclear) * (1 + code)


class Embedding(nn.Module):
    """Returns vectors for electrons (width, n_el, walkers) and for atom-electron pairs."""

    settings: AnsatzSettings

    @nn.compact
    def __call__(self, features: Features) -> tuple[Value, Value]:
        width, pairs = self.settings.width, features.pairs
        x = Dense(width, gain=0.5, name="electrons")(pairs.gather(features.electronic))
        x = jets.tanh(x + jets.total(NuclearFilter(width, name="nuclei")(features), 1) * 0.5)
        for k in range(self.settings.rounds):
            filters = Dense(self.settings.message_width, False, name=f"filter{k}")
            senders = Dense(self.settings.message_width, name=f"sender{k}")
            x = self._updated(x, pairs.convolve(filters(features.electronic), senders(x)), k)

        triangles = self._triangles(features, x)
        pooled = triangles * NuclearFilter(self.settings.pair_width, name="pool")(features)
        return self._updated(x, jets.total(pooled, 1), self.settings.rounds), triangles

    def _updated(self, x: Value, received: Value, index: int) -> Value:
        layer = Dense(self.settings.width, gain=0.5, name=f"update{index}")
        return x + jets.tanh(layer(jets.concatenate([x, received])))

    def _triangles(self, features: Features, x: Value) -> Value:
        """For electron i and atom I, Σ_j w(r_ij) u(r_jI): who else is on that atom, and where."""
        width, pairs = self.settings.pair_width, features.pairs
        # With these constants in w, the sum also counts electrons far from i.
        constants = pairs.distance * 0 + np.stack([pairs.same, pairs.opposite])
        filters = Dense(width, False, 0.5, name="triangle_filter")(
            jets.concatenate([features.electronic, constants])
        )
        others = pairs.convolve(filters[:, None], NuclearFilter(width, name="others")(features))
        own = NuclearFilter(width, name="own")(features)
        own += Dense(width, False, 0.3, name=ELEMENT_LAYER)(features.elements)
        return jets.tanh(others + own + Dense(width, gain=0.5, name="context")(x)[:, None])


class Backflow(nn.Module):
    """A gain for each atomic orbital and electron. A shell shares one, so it can be rotated."""

    @nn.compact
    def __call__(self, system: System, x: Value, triangles: Value) -> Value:
        width, momenta = triangles.shape[0], system.basis.momenta
        context = Dense(width, False, 0.5, name="context")(x)[:, None]
        hidden = jets.tanh(Dense(width, name="hidden")(triangles) + context)
        factors = Dense(sum(_SHELL_SLOTS), gain=0.0, name="factors")(hidden)
        rows = []
        for index, momentum in enumerate(momenta):
            kind = min(momentum, len(_SHELL_SLOTS) - 1)
            rank = min(index - momenta.index(momentum), _SHELL_SLOTS[kind] - 1)
            rows += [factors[sum(_SHELL_SLOTS[:kind]) + rank][None]] * (2 * momentum + 1)
        return jets.concatenate(rows)


class Jastrow(nn.Module):
    """Distant particles enter only here, and linearly, which carries over to larger molecules."""

    @nn.compact
    def __call__(self, features: Features, x: Value) -> Value:
        hidden = jets.tanh(Dense(x.shape[0], name="hidden")(x))
        nuclei = jets.total(NuclearFilter(8, name="nuclei")(features), 1)
        electrons = features.pairs.gather(features.electronic)
        inputs = jets.concatenate([hidden, nuclei, features.screened, electrons])
        return Dense(1, False, 0.0, name="output")(inputs)[0]


class Heads(nn.Module):
    """Changes to one geometry's orbitals and amplitudes. Fresh heads change nothing."""

    @nn.compact
    def __call__(
        self, system: System, x: Value, atomic: Value, orbitals: Value
    ) -> tuple[list[Value], Float[Array, "determinants walkers"] | float]:
        n_orbitals, _, walkers = orbitals.shape
        orbitals += Dense(n_orbitals, False, 0.0, name="mixing")(atomic)
        by_spin = [
            orbitals[:, spin.electrons]
            * (1 + Dense(n_orbitals, gain=0.0, name=spin.name)(x[:, spin.electrons]))
            for spin in baseline.spin_blocks(system)
        ]
        if len(system.amplitudes) == 1:
            return by_spin, 0.0
        ones = jnp.ones((1, walkers), system.amplitudes.dtype)
        shifts = Dense(len(system.amplitudes), False, 0.0, name="amplitudes")(ones)
        return by_spin, jets.primal(shifts)


class Compact(nn.Module):
    settings: AnsatzSettings
    heads: bool

    @nn.compact
    def __call__(self, system: System, electrons: Value) -> Expansion:
        pairs, spins = ElectronPairs(electrons, system.n_up), baseline.spin_blocks(system)
        offsets, distances = from_nuclei(electrons, system.nuclei)
        features = describe(system, pairs, distances, self.settings.reach)
        x, triangles = Embedding(self.settings, name="embedding")(features)

        factors = Backflow(name="backflow")(system, x, triangles)
        atomic = baseline.atomic_orbitals(system, offsets, distances)
        atomic, backflow = jets.merge_leading(atomic), jets.merge_leading(atomic * factors)
        orbitals = jets.matmul(system.orbitals, atomic)
        orbitals += jets.matmul(system.smooth_orbitals, backflow)
        amplitudes = system.amplitudes[:, None]
        amplitudes = jnp.where(jnp.abs(amplitudes) > _STATIC_CORRELATION, amplitudes, 0)
        if self.heads:
            by_spin, shifts = Heads(name="heads")(system, x, atomic, orbitals)
            amplitudes += shifts
        else:
            by_spin = [orbitals[:, spin.electrons] for spin in spins]

        cusps = baseline.electron_cusps(pairs, lambda r: -jnp.exp(-r))
        cusps += baseline.nuclear_cusps(system, distances)
        return Expansion(
            Jastrow(name="jastrow")(features, x) + cusps,
            amplitudes,
            [values[spin.strings.T] for values, spin in zip(by_spin, spins, strict=True)],
            [spin.string_of for spin in spins],
        )
