"""The `default` preset's weights for one geometry's determinants. Fresh heads change nothing."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wfhub.ansatz import baseline, jets
from wfhub.ansatz.backflow import Flow
from wfhub.ansatz.jets import Value
from wfhub.ansatz.layers import Dense
from wfhub.orbitals.system import System

# Backflow already does the work of determinants weaker than this, so they start at zero.
_STATIC_CORRELATION = 0.3
_OFF_DIAGONAL_GAIN = 0.1


class Determinants(NamedTuple):
    """The fields of an `Expansion` that follow its exponents."""

    amplitudes: Float[Array, "terms #walkers"]
    matrices: list[Value]
    string_of: list[Int[Array, " terms"] | slice]


def without_heads(system: System, atomic: Value, flow: Flow) -> Determinants:
    orbitals = _orbitals(system, atomic, flow)
    by_spin = [orbitals[:, spin.electrons] for spin in baseline.spin_blocks(system)]
    return _spin_blocked(system, _amplitudes(system), by_spin)


class OrbitalHeads(nn.Module):
    """Changes each orbital, alike in all determinants."""

    @nn.compact
    def __call__(self, system: System, x: Value, atomic: Value, flow: Flow) -> Determinants:
        orbitals = _orbitals(system, atomic, flow)
        n_orbitals, _, walkers = orbitals.shape
        orbitals += Dense(n_orbitals, False, 0.0, name="mixing")(atomic)
        by_spin = [
            orbitals[:, spin.electrons]
            * (1 + Dense(n_orbitals, gain=0.0, name=spin.name)(x[:, spin.electrons]))
            for spin in baseline.spin_blocks(system)
        ]
        return _spin_blocked(system, _amplitudes(system, walkers), by_spin)


class DenseHeads(nn.Module):
    """Gives each term one determinant over all electrons, with orbitals of its own.

    A product of two determinants has nodes that cross, whatever the backflow. Entries between an
    electron and the other spin's orbitals part them.
    """

    @nn.compact
    def __call__(self, system: System, x: Value, atomic: Value, flow: Flow) -> Determinants:
        spins, n_el = baseline.spin_blocks(system), system.n_electrons
        occupied = jnp.concatenate([spin.strings[spin.string_of].T for spin in spins]).ravel()
        blocks = []
        for spin in spins:
            own = np.zeros((n_el, len(system.amplitudes)), system.charges.dtype)
            own[spin.electrons] = 1
            own, size, name = own.ravel(), own.size, spin.name
            # Two silent off-diagonal blocks would get no gradient. One alone changes nothing.
            gains = (1 - own) * _OFF_DIAGONAL_GAIN * (name == "up")
            plain, functions = atomic[:, spin.electrons], flow.functions[:, spin.electrons]
            fixed = jets.matmul(jnp.take(system.orbitals, occupied, 1) * own, plain)
            fixed += Dense(size, False, tuple(gains.tolist()), name=f"{name}_mixing")(plain)
            values = jets.widen_slice(fixed, spin.electrons, n_el)
            values += jets.matmul(jnp.take(flow.coefficients, occupied, 1) * own, functions)
            values += Dense(size, False, 0.0, name=f"{name}_backflow")(functions)
            values *= 1 + Dense(size, gain=0.0, name=name)(x[:, spin.electrons])
            blocks.append(jets.split_leading(values, n_el))
        amplitudes = _amplitudes(system, x.shape[-1])
        return Determinants(amplitudes, [jets.concatenate(blocks, 2)], [slice(None)])


def _orbitals(system: System, atomic: Value, flow: Flow) -> Value:
    return jets.matmul(system.orbitals, atomic) + jets.matmul(flow.coefficients, flow.functions)


def _amplitudes(system: System, walkers: int | None = None) -> Float[Array, "terms #walkers"]:
    """Given the `walkers`, they are trained, as weights of the calling module."""
    amplitudes = system.amplitudes[:, None]
    amplitudes = jnp.where(jnp.abs(amplitudes) > _STATIC_CORRELATION, amplitudes, 0)
    if walkers is None or len(amplitudes) == 1:
        return amplitudes
    ones = jnp.ones((1, walkers), amplitudes.dtype)
    return amplitudes + jets.primal(Dense(len(amplitudes), False, 0.0, name="amplitudes")(ones))


def _spin_blocked(
    system: System, amplitudes: Float[Array, "terms #walkers"], by_spin: list[Value]
) -> Determinants:
    spins = baseline.spin_blocks(system)
    matrices = [values[spin.strings.T] for values, spin in zip(by_spin, spins, strict=True)]
    return Determinants(amplitudes, matrices, [spin.string_of for spin in spins])
