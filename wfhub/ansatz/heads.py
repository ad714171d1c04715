"""The `default` preset's weights for one geometry's determinants. Fresh heads change nothing."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wfhub.ansatz import baseline, jets
from wfhub.ansatz.backflow import Flow
from wfhub.ansatz.determinants import Term
from wfhub.ansatz.doubles import excited, weighted_sum
from wfhub.ansatz.jets import Value
from wfhub.ansatz.layers import Dense
from wfhub.orbitals.expansion import STRONG
from wfhub.orbitals.system import System

_OFF_DIAGONAL_GAIN = 0.1


class Determinants(NamedTuple):
    """The fields of an `Expansion` that follow its exponents."""

    amplitudes: Float[Array, "terms #walkers"]
    matrices: list[Value]
    string_of: list[Int[Array, " terms"] | slice]
    further: Term | None = None


def without_heads(system: System, atomic: Value, flow: Flow) -> Determinants:
    orbitals = _orbitals(system, atomic, flow)
    by_spin = [orbitals[:, spin.electrons] for spin in baseline.spin_blocks(system)]
    return _spin_blocked(system, _starting(system), by_spin)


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
        return _spin_blocked(system, _trained(_starting(system), walkers), by_spin)


class DenseHeads(nn.Module):
    """Gives each term one determinant over all electrons, with orbitals of its own.

    A product of two determinants has nodes that cross, whatever the backflow. Entries between an
    electron and the other spin's orbitals part them. Copies of the leading term fill the sum up to
    the `fewest` terms. Those entries start at random, so the copies grow apart.
    """

    fewest: int

    @nn.compact
    def __call__(self, system: System, x: Value, atomic: Value, flow: Flow) -> Determinants:
        spins, n_el = baseline.spin_blocks(system), system.n_electrons
        copies = 1 + max(self.fewest - len(system.amplitudes), 0)
        terms = np.r_[np.zeros(copies - 1, int), : len(system.amplitudes)]
        occupied = jnp.concatenate([s.strings[s.string_of[terms]].T for s in spins]).ravel()
        blocks = []
        for spin in spins:
            own = np.zeros((n_el, len(terms)), system.charges.dtype)
            own[spin.electrons] = 1
            own, size, name = own.ravel(), own.size, spin.name
            # Two silent off-diagonal blocks would get no gradient. One alone changes nothing.
            gains = (1 - own) * _OFF_DIAGONAL_GAIN * (name == "up")
            plain, functions = atomic[:, spin.electrons], flow.functions[:, spin.electrons]
            mixing = Dense(size, False, tuple(gains.tolist()), name=f"{name}_mixing")
            values = mixing(plain, jnp.take(system.orbitals, occupied, 1) * own)
            values = jets.widen_slice(values, spin.electrons, n_el)
            backflow = Dense(size, False, 0.0, name=f"{name}_backflow")
            values += backflow(functions, jnp.take(flow.coefficients, occupied, 1) * own)
            values *= 1 + Dense(size, gain=0.0, name=name)(x[:, spin.electrons])
            blocks.append(jets.split_leading(values, n_el))
        shares = np.where(terms == 0, 1 / copies, 1).astype(system.charges.dtype)[:, None]
        amplitudes = _trained(_starting(system)[terms] * shares, x.shape[-1])
        leading = [block[spin.electrons, 0] for spin, block in zip(spins, blocks, strict=True)]
        further = _excited(system, x, atomic, flow, leading)
        return Determinants(amplitudes, [jets.concatenate(blocks, 2)], [slice(None)], further)


def _excited(
    system: System, x: Value, atomic: Value, flow: Flow, leading: list[Value]
) -> Term | None:
    """Adds weights of the calling module. `leading` has each spin's block of the first term."""
    if system.excitations is None:
        return None
    virtuals, scales, core = vars(system.excitations).values()
    count, tables = virtuals.shape[1], []
    # The spins share these heads.
    backflow = Dense(count, False, 0.0, name="virtual_backflow")(flow.functions)
    factors = 1 + Dense(count, gain=0.0, name="virtual")(x)
    for k, spin in enumerate(baseline.spin_blocks(system)):
        own, flowing = (
            jnp.take(y, virtuals[k], 1) * scales[k] for y in (system.orbitals, flow.coefficients)
        )
        values = jets.widen_slice(
            jets.matmul(own, atomic[:, spin.electrons]), spin.electrons, system.n_electrons
        )
        values += (
            jets.matmul(flowing, flow.functions[:, spin.electrons]) + backflow[:, spin.electrons]
        )
        tables.append(excited(leading[k], values * factors[:, spin.electrons], core))
    return weighted_sum(*tables)


def _orbitals(system: System, atomic: Value, flow: Flow) -> Value:
    return jets.matmul(system.orbitals, atomic) + jets.matmul(flow.coefficients, flow.functions)


def _starting(system: System) -> Float[Array, "terms 1"]:
    amplitudes = system.amplitudes[:, None]
    return amplitudes if system.whole else jnp.where(jnp.abs(amplitudes) > STRONG, amplitudes, 0)


def _trained(amplitudes: Float[Array, "terms 1"], walkers: int) -> Float[Array, "terms #walkers"]:
    """Adds weights of the calling module."""
    if len(amplitudes) == 1:
        return amplitudes
    ones = jnp.ones((1, walkers), amplitudes.dtype)
    return amplitudes + jets.primal(Dense(len(amplitudes), False, 0.0, name="amplitudes")(ones))


def _spin_blocked(
    system: System, amplitudes: Float[Array, "terms #walkers"], by_spin: list[Value]
) -> Determinants:
    spins = baseline.spin_blocks(system)
    matrices = [values[spin.strings.T] for values, spin in zip(by_spin, spins, strict=True)]
    return Determinants(amplitudes, matrices, [spin.string_of for spin in spins])
