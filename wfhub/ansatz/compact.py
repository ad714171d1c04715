"""The `default` preset: a small, local network whose backflow acts on atomic orbitals.

No shared weight has an orbital index, so all of them transfer to any molecule.
"""

import flax.linen as nn
import jax.numpy as jnp

from wfhub.ansatz import baseline, jets
from wfhub.ansatz.backflow import Backflow
from wfhub.ansatz.determinants import Expansion
from wfhub.ansatz.embedding import Embedding
from wfhub.ansatz.features import Features, NuclearFilter, describe
from wfhub.ansatz.heads import DenseHeads, OrbitalHeads, without_heads
from wfhub.ansatz.jets import Value
from wfhub.ansatz.layers import Dense
from wfhub.ansatz.settings import HEADS, AnsatzSettings
from wfhub.orbitals.system import System


class Jastrow(nn.Module):
    """Distant particles enter only here, and linearly, which carries over to larger molecules."""

    @nn.compact
    def __call__(self, features: Features, x: Value) -> Value:
        hidden = jets.tanh(Dense(x.shape[0], name="hidden")(x))
        nuclei = jets.total(NuclearFilter(8, name="nuclei")(features), 1)
        inputs = [hidden, nuclei, features.screened, features.pairs.gather(features.electronic)]
        return Dense(1, False, 0.0, name="output")(jets.concatenate(inputs))[0]


class Compact(nn.Module):
    settings: AnsatzSettings
    heads: bool

    @nn.compact
    def __call__(self, system: System, electrons: Value) -> Expansion:
        features = describe(system, electrons, self.settings)
        embedded = Embedding(self.settings, name="embedding")(system, features)

        atomic = baseline.atomic_orbitals(system, features.offsets, features.distances)
        backflow = Backflow(self.settings.predicts_excitations, name="backflow")
        flow = backflow(system, embedded, atomic)
        atomic = jets.merge_leading(atomic)
        if self.heads:
            is_dense = self.settings.heads == "dense" and not system.whole
            fewest = self.settings.determinants
            heads = DenseHeads(fewest, name=HEADS) if is_dense else OrbitalHeads(name=HEADS)
            determinants = heads(system, embedded.x, atomic, flow)
        else:
            determinants = without_heads(system, atomic, flow)

        cusps = baseline.electron_cusps(features.pairs, lambda r: -jnp.exp(-r))
        nuclear = baseline.nuclear_cusps(system, features.distances)
        cusps += baseline.with_decay(nuclear, system, features.distances)
        jastrow = Jastrow(name="jastrow")(features, embedded.x)
        return Expansion(jastrow + cusps, *determinants, embedded.x)
