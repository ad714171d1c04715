"""Small determinants and their signed sum, vectorised over walkers."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wfhub.ansatz import jets
from wfhub.ansatz.jets import Jet, Value
from wfhub.runtime.fusion import add_up, settle
from wfhub.runtime.target import target

_Inverses = Float[Array, "row orbital strings walkers"]
_Derivatives = Float[Array, "orbital strings row electron direction walkers"]
_Traces = tuple[Float[Array, "strings electron direction walkers"], Float[Array, "strings walkers"]]
# Within float32, for a term that is singular or has no amplitude.
_LARGEST, _LARGEST_LOG = 1e30, 30.0


class Term(NamedTuple):
    """factor · exp(log_abs), where the factor may vary with the electrons and vanish."""

    factor: Value
    log_abs: Value


class Expansion(NamedTuple):
    """ψ = exp(Σ exponents) Σ_d amplitudes[d] Π_spin det matrices[spin][:, string_of[spin][d]].

    A `further` term joins the sum. The `embeddings` are what the heads saw.
    """

    exponents: Value
    amplitudes: Float[Array, "terms #walkers"]
    matrices: list[Value]
    string_of: list[Int[Array, " terms"] | slice]
    further: Term | None = None
    embeddings: Any = None  # (width, n_el, walkers)

    def evaluate(self) -> tuple[Float[Array, " walkers"], Value]:
        """The sign and log magnitude of ψ."""
        sign, log_sum = self._summed(*self._terms(_of_each_spin(self.matrices)))
        return sign, log_sum + jets.total(jets.widen(self.exponents), 0)

    def with_nearness(self) -> tuple[Float[Array, " walkers"], Float[Array, " walkers"]]:
        """log|ψ|, and a number that grows as the inverse square of the distance to a node.

        Each term adds its squared share of ψ, times how near its matrices are to singular.
        """
        signs, logs, conditions = zip(*map(_conditioned, self.matrices), strict=True)
        weights, log_terms = self._terms(zip(signs, logs, strict=True))
        log_sum = jets.primal(self._summed(weights, log_terms)[1])
        shares = weights * jnp.exp(jnp.minimum(jets.primal(log_terms) - log_sum, _LARGEST_LOG))
        condition = sum(x[of] for x, of in zip(conditions, self.string_of, strict=True))
        nearness = jnp.minimum(add_up(shares**2 * condition, 0), _LARGEST)
        return log_sum + add_up(jets.primal(self.exponents), 0), nearness

    def _summed(
        self, weights: Float[Array, "terms walkers"], logs: Value
    ) -> tuple[Float[Array, " walkers"], Value]:
        sign, log_abs = log_signed_sum(weights, logs)
        if self.further is None:
            return sign, log_abs
        terms = Term(sign, log_abs), self.further
        largest = jax.lax.stop_gradient(jnp.maximum(*(jets.primal(x.log_abs) for x in terms)))
        first, second = (jets.elementwise(jnp.exp, x.log_abs - largest) * x.factor for x in terms)
        sign = jnp.sign(jets.primal(first + second))
        return sign, jets.elementwise(jnp.log, (first + second) * sign) + largest

    def _terms(
        self, determinants: Iterable[tuple[Array, Value]]
    ) -> tuple[Float[Array, "terms walkers"], Value]:
        """Each term's signed amplitude and log magnitude, from each spin's signs and logs."""
        weights, logs = self.amplitudes, []
        for (signs, log_abs), string_of in zip(determinants, self.string_of, strict=True):
            weights = weights * signs[string_of]
            logs.append(log_abs[string_of])
        return weights, functools.reduce(operator.add, logs)


def _of_each_spin(matrices: list[Value]) -> list[tuple[Array, Value]]:
    """Their `log_determinants`. On a GPU, spins of one shape share their many small kernels."""
    if target().is_cpu or len({x.shape for x in matrices}) == len(matrices):
        return [log_determinants(x) for x in matrices]
    signs, logs = log_determinants(jets.concatenate(matrices, 1))
    strings = matrices[0].shape[1]
    return [(signs[own], logs[own]) for own in (slice(strings), slice(strings, None))]


def log_determinants(matrices: Value) -> tuple[Float[Array, "strings walkers"], Value]:
    """Signs and log magnitudes, for matrices of shape (orbital, strings, electron, walkers)."""
    plain = jnp.swapaxes(jets.primal(matrices), 1, 2)
    if not isinstance(matrices, Jet):
        return _slogdet(plain)
    sign, log_abs, inverse = inverted(plain)
    traces = _traces_by_products if target().is_cpu else _traces_fused
    trace, squares = traces(inverse, matrices.jacobian)
    direct = add_up(add_up(jnp.moveaxis(inverse, 0, 2) * matrices.laplacian, 0), 1)
    return sign, Jet(log_abs, trace, direct - squares)


def _conditioned(matrices: Value) -> tuple[Array, Array, Float[Array, "strings walkers"]]:
    """Signs, log magnitudes, and Σ 1 / sin² of each electron's angle to the others' orbitals."""
    plain = jnp.swapaxes(jets.primal(matrices), 1, 2)
    sign, log_abs, inverse = inverted(plain)
    # A distant electron's column would underflow when squared, and its row overflow.
    scales = add_up(jnp.abs(plain), 0) + 1 / _LARGEST
    squares = add_up((plain / scales) ** 2, 0) * add_up((inverse * scales[:, None]) ** 2, 1)
    return sign, log_abs, jnp.fmin(add_up(squares, 0), _LARGEST)


def _traces_fused(inverse: _Inverses, jacobian: _Derivatives) -> _Traces:
    """With Q = inverse · ∂matrix: tr Q for each tangent, and tr Q² summed over them."""
    quotient = add_up(inverse[:, :, :, None, None, None] * jacobian, 1)
    trace = add_up(jnp.stack([quotient[k, :, k] for k in range(len(inverse))]), 0)
    return trace, add_up(add_up(jets.dot(quotient, jnp.swapaxes(quotient, 0, 2)), 0), 1)


def _traces_by_products(inverse: _Inverses, jacobian: _Derivatives) -> _Traces:
    """The same in more kernels. On a CPU its backward pass is 4 to 20 times as fast."""
    size, strings, *_, walkers = jacobian.shape
    left = settle(jnp.transpose(inverse, (2, 3, 0, 1)))
    right = settle(jnp.transpose(settle(jacobian), (1, 5, 0, 2, 3, 4)))
    quotient = settle(jnp.einsum("swak,swkbed->swabed", left, right, precision="highest"))
    trace, squares = _traces_of(settle(quotient.reshape(strings, walkers, size, size, -1)))
    trace = settle(settle(trace).reshape(strings, walkers, *right.shape[-2:]))
    return settle(jnp.moveaxis(trace, 1, -1)), settle(squares)


@jax.custom_jvp
def _traces_of(quotient: Float[Array, "strings walkers n n tangents"]) -> tuple[Array, Array]:
    trace = add_up(jnp.stack([quotient[:, :, k, k] for k in range(quotient.shape[2])]), 0)
    return trace, add_up(add_up(quotient * jnp.swapaxes(quotient, 2, 3), 2), 2).sum(-1)


@_traces_of.defjvp
def _traces_of_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Transposed, this is one loop, where each slice would become a pad."""
    (quotient,), (change,) = primals, tangents
    diagonal = np.eye(quotient.shape[2], dtype=quotient.dtype)[:, :, None]
    squares = 2 * (change * jnp.swapaxes(quotient, 2, 3)).sum((2, 3, 4))
    return _traces_of(quotient), ((change * diagonal).sum((2, 3)), squares)


def log_signed_sum(
    weights: Float[Array, "terms walkers"], logs: Value
) -> tuple[Float[Array, " walkers"], Value]:
    """Sign and log magnitude of Σ weights · exp(logs)."""
    largest = jax.lax.stop_gradient(jets.primal(logs).max(0))
    terms = weights * jnp.exp(jets.primal(logs) - largest)
    whole = add_up(terms, 0)
    log_abs = jnp.log(jnp.abs(whole)) + largest
    if not isinstance(logs, Jet):
        return jnp.sign(whole), log_abs
    shares = terms / whole
    jacobian = add_up(jets.along_tangents(shares) * logs.jacobian, 0)
    # Centring first avoids subtracting two large squares near a node.
    spread = logs.jacobian - jacobian
    laplacian = add_up(shares * (logs.laplacian + jets.dot(spread, spread)), 0)
    return jnp.sign(whole), Jet(log_abs, jacobian, laplacian)


@jax.custom_jvp
def _slogdet(matrices: Float[Array, "n n *batch"]) -> tuple[Array, Array]:
    return _factorise(matrices, with_inverse=False)[:2]


@_slogdet.defjvp
def _slogdet_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sign, log_abs, inverse = inverted(primals[0])
    slope = (jnp.swapaxes(inverse, 0, 1) * tangents[0]).sum((0, 1))
    return (sign, log_abs), (jnp.zeros_like(sign), slope)


@jax.custom_jvp
def inverted(matrices: Float[Array, "n n *batch"]) -> tuple[Array, Array, Array]:
    return _factorise(matrices, with_inverse=True)


@inverted.defjvp
def _inverted_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    """In closed form, which spares a backward pass through the factorisation."""
    sign, log_abs, inverse = inverted(primals[0])
    quotient = (inverse[:, :, None] * tangents[0]).sum(1)
    slope = (jnp.swapaxes(inverse, 0, 1) * tangents[0]).sum((0, 1))
    change = -(quotient[:, :, None] * inverse).sum(1)
    return (sign, log_abs, inverse), (jnp.zeros_like(sign), slope, change)


def _factorise(
    matrices: Float[Array, "n n strings walkers"], with_inverse: bool
) -> tuple[Array, Array, Float[Array, "n _ strings walkers"]]:
    """Householder QR. It needs no pivot search, so all walkers take the same path."""
    size = matrices.shape[0]
    floor = jnp.finfo(matrices.dtype).eps ** 2
    # A distant electron's column would underflow when squared.
    scales = jax.lax.stop_gradient(add_up(jnp.abs(matrices), 0)) + floor**2
    rest = matrices / scales
    if with_inverse:
        identity = np.eye(size, dtype=matrices.dtype)[:, :, None, None]
        rest = jnp.concatenate([rest, jnp.broadcast_to(identity, matrices.shape)], 1)

    sign, log_abs = jnp.ones_like(scales[0]), add_up(jnp.log(scales), 0)
    rows = []
    for _ in range(size):
        column, rest = rest[:, 0], rest[:, 1:]
        side = jnp.where(column[0] < 0, -1, 1).astype(column.dtype)
        # The floor keeps one singular determinant from spoiling a sum that is not zero.
        norm = jnp.sqrt(add_up(column**2, 0) + floor**2)
        first = np.eye(len(column), 1, dtype=column.dtype)[:, :, None]
        mirror = (column + first * side * norm)[:, None]
        overlap = add_up(mirror * rest, 0) / (norm * (norm + jnp.abs(column[0])))
        rest = rest - mirror * overlap
        sign, log_abs = sign * side, log_abs + jnp.log(norm)
        rows.append(rest[0] / (-side * norm))
        rest = rest[1:]

    solved: list[Array] = []
    for row in reversed(rows):
        known = sum(row[k] * solution for k, solution in enumerate(solved))
        solved.insert(0, row[len(solved) :] - known)
    return sign, log_abs, jnp.stack(solved) / scales[:, None]
