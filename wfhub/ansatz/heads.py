"""The `default` preset's weights for one geometry's determinants. Fresh heads change nothing."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wfhub.ansatz import baseline, jets
from wfhub.ansatz.backflow import Flow
from wfhub.ansatz.determinants import Term
from wfhub.ansatz.doubles import excited, predicted_sum, summed, trained_sum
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
    found, excitations = _spin_blocked(system, _starting(system), by_spin), system.excitations
    if excitations is None:
        return found
    leading, virtuals = [], []
    for k, spin in enumerate(baseline.spin_blocks(system)):
        leading.append(by_spin[k][spin.strings[spin.string_of[0]]])
        virtuals.append(by_spin[k][excitations.virtuals[k]] * excitations.scales[k][:, None, None])
    return found._replace(further=_doubles(system, flow, leading, virtuals, False))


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
    if (excitations := system.excitations) is None:
        return None
    count, spins, virtuals = excitations.virtuals.shape[1], baseline.spin_blocks(system), []
    for spin, indices, scales in zip(spins, excitations.virtuals, excitations.scales, strict=True):
        own, flowing = (
            jnp.take(y, indices, 1) * scales for y in (system.orbitals, flow.coefficients)
        )
        values = jets.widen_slice(
            jets.matmul(own, atomic[:, spin.electrons]), spin.electrons, system.n_electrons
        )
        virtuals.append(values + jets.matmul(flowing, flow.functions[:, spin.electrons]))
    if excitations.are_trained:
        # The spins share these heads.
        backflow = Dense(count, False, 0.0, name="virtual_backflow")(flow.functions)
        factors = 1 + Dense(count, gain=0.0, name="virtual")(x)
        virtuals = [
            (values + backflow[:, spin.electrons]) * factors[:, spin.electrons]
            for spin, values in zip(spins, virtuals, strict=True)
        ]
    return _doubles(system, flow, leading, virtuals, excitations.are_trained)


def _doubles(
    system: System, flow: Flow, leading: list[Value], virtuals: list[Value], trains: bool
) -> Term | None:
    """If it `trains` them, it adds weights of the calling module."""
    excitations, prediction, tables = system.excitations, flow.prediction, []
    assert excitations
    for k, spin in enumerate(baseline.spin_blocks(system)):
        factors = prediction.factors(excitations.scales[k], spin.electrons) if prediction else 1
        tables.append(excited(leading[k], virtuals[k] * factors, excitations.core))
    up, down = tables
    totals = [trained_sum(up, down)] if trains else []
    if prediction and excitations.patterns:
        totals.append(predicted_sum(up, down, excitations.patterns, prediction.shares))
    return summed(up, down, totals) if totals else None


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
