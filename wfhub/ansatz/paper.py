"""The `paper` preset: the network of Scherbela et al. (arXiv:2105.08351), weight for weight."""

import functools
import operator
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from wfhub.ansatz import baseline, jets
from wfhub.ansatz.determinants import Expansion
from wfhub.ansatz.jets import Value
from wfhub.ansatz.layers import Dense, Perceptron, Scalar
from wfhub.ansatz.pairs import ElectronPairs, from_nuclei
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.orbitals.system import System

_WIDTH = 64
_WIDE = (40, 40, _WIDTH)
_TO_SCALAR = (40, 40, 1)


class Embedded(NamedTuple):
    """The electrons' vectors, and the last round's messages, which the shift reuses."""

    x: Value
    from_electrons: Value
    from_nuclei: Value


class Embedding(nn.Module):
    @nn.compact
    def __call__(self, system: System, pairs: ElectronPairs, distances: Value) -> Embedded:
        electronic, nuclear = (jets.elementwise(_radial, r) for r in (pairs.distance, distances))
        atoms, _, walkers = distances.shape
        charges = jnp.broadcast_to(system.numbers[None, :, None, None], (1, atoms, 1, walkers))
        code = jets.tanh(Perceptron(_WIDE, name="code")(charges))

        x = distances[0] * 0 + np.ones((_WIDTH, 1, 1), charges.dtype)
        for k in range(2):
            channels = [
                (
                    Perceptron(_WIDE, name=f"filter_{name}{k}")(electronic) * mask,
                    jets.tanh(Perceptron(_WIDE, name=f"sender_{name}{k}")(x)),
                )
                for name, mask in (("same", pairs.same), ("opposite", pairs.opposite))
            ]
            from_nuclei = Perceptron(_WIDE, name=f"filter_nuclear{k}")(nuclear) * code
            received = jets.total(from_nuclei, 1)
            for filters, senders in channels:
                received += pairs.convolve(filters, senders)
            x = jets.tanh(Perceptron((40, _WIDTH), name=f"update{k}")(received))
        same, opposite = (pairs.widen(filters) * senders[:, None] for filters, senders in channels)
        return Embedded(x, same + opposite, from_nuclei)


class Shift(nn.Module):
    """Moves each electron before the orbitals see it. It fades at nuclei, to spare the cusps."""

    @nn.compact
    def __call__(
        self, system: System, electrons: Value, pairs: ElectronPairs, embedded: Embedded
    ) -> Value:
        offsets, distances = from_nuclei(electrons, system.nuclei)
        atoms, n_el, walkers = distances.shape
        dtype, x = system.charges.dtype, embedded.x

        def strength(name: str, own: Value, messages: Value) -> Value:
            return Perceptron(_TO_SCALAR, name=name)(jets.concatenate([own, messages]))

        def fade(r: Array) -> Array:
            return 1 / (1 + r**3)

        wide = jets.widen(electrons)
        by_electrons = strength(
            "electronic", x[:, :, None] + np.zeros((n_el, 1), dtype), embedded.from_electrons
        ) * pairs.widen(jets.elementwise(fade, pairs.distance) * (pairs.same + pairs.opposite))
        by_nuclei = strength(
            "nuclear", x[:, None] + np.zeros((atoms, 1, 1), dtype), embedded.from_nuclei
        ) * jets.elementwise(fade, distances)
        shift = jets.total(by_electrons * (wide[:, :, None] - wide[:, None]), 2)
        shift += jets.total(by_nuclei * offsets, 1)

        length = Scalar(0.5, name="decay_length")(walkers, dtype)
        scaled = distances * (system.charges[:, None, None] / length)
        guards = jets.tanh(scaled * scaled)
        guard = functools.reduce(operator.mul, [guards[atom] for atom in range(atoms)])
        return shift * (guard * jnp.exp(Scalar(-3.5, name="log_scale")(walkers, dtype)))


class BySpin(nn.Module):
    """One perceptron for each spin, and their common scale."""

    widths: tuple[int, ...]
    log_scale: float

    @nn.compact
    def __call__(self, system: System, x: Value) -> tuple[Value, Array]:
        # Masks, not slices, so that the weights exist even if a spin has no electrons.
        is_up = (np.arange(system.n_electrons) < system.n_up)[:, None].astype(system.charges.dtype)
        up, down = (Perceptron(self.widths, name=name)(x) for name in ("up", "down"))
        scale = jnp.exp(Scalar(self.log_scale, name="log_scale")(x.shape[-1], is_up.dtype))
        return up * is_up + down * (1 - is_up), scale


class Heads(nn.Module):
    """A factor for every orbital of every determinant. Fresh heads change nothing."""

    @nn.compact
    def __call__(
        self, system: System, matrices: list[Value], general: Value, scale: Array
    ) -> list[Value]:
        scaled = []
        for spin, matrix in zip(baseline.spin_blocks(system), matrices, strict=True):
            shape = matrix.shape[:2]
            head = Dense(shape[0] * shape[1], gain=0.0, name=spin.name)(general[:, spin.electrons])
            head = head[np.arange(shape[0] * shape[1]).reshape(shape)]
            scaled.append(matrix * (1 + head * scale))
        return scaled


class Paper(nn.Module):
    settings: AnsatzSettings
    heads: bool

    @nn.compact
    def __call__(self, system: System, electrons: Value) -> Expansion:
        pairs, spins = ElectronPairs(electrons, system.n_up), baseline.spin_blocks(system)
        _, distances = from_nuclei(electrons, system.nuclei)
        embedded = Embedding(name="embedding")(system, pairs, distances)

        shifted = electrons + Shift(name="shift")(system, electrons, pairs, embedded)
        offsets, distances = from_nuclei(shifted, system.nuclei)
        atomic = jets.merge_leading(baseline.atomic_orbitals(system, offsets, distances))
        orbitals = jets.matmul(system.orbitals, atomic)
        matrices = [orbitals[:, s.electrons][s.strings[s.string_of].T] for s in spins]
        if self.heads:
            general = BySpin((40, 20, 20), -2.0, name="backflow")(system, embedded.x)
            matrices = Heads(name="heads")(system, matrices, *general)

        jastrow, scale = BySpin(_TO_SCALAR, 0.0, name="jastrow")(system, embedded.x)
        cusps = baseline.electron_cusps(pairs, lambda r: -1 / (1 + r))
        cusps += baseline.with_decay(baseline.nuclear_cusps(system, distances), system, distances)
        # The paper adds its Jastrow factor to log ψ².
        exponents = jastrow[0] * (scale / 2) + cusps
        each = jnp.arange(len(system.amplitudes))
        return Expansion(
            exponents, system.amplitudes[:, None], matrices, [each] * len(spins), None, embedded.x
        )


def _radial(r: Array) -> Array:
    grid = np.linspace(0, 1, 32, dtype=np.float32)[:, None, None, None]
    bumps = r**2 * jnp.exp(-r - ((r - 5 * grid**2) * 7 / (1 + 5 * grid)) ** 2)
    return jnp.concatenate([bumps, 1 / (r[None] + 0.01)])
