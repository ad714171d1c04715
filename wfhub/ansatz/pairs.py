"""Distances between particles, and sums over pairs that keep Jacobians sparse for long."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wfhub.ansatz import jets
from wfhub.ansatz.jets import Jet, Value
from wfhub.runtime.fusion import add_up, settle
from wfhub.runtime.target import target

# On a CPU, XLA fuses a product into a sum of at most so many terms. Beyond, it stores them all.
_MOST_FUSED_TERMS = 14


def as_points(nuclei: Float[Array, "atoms 3 *walkers"]) -> Float[Array, "3 atoms #walkers"]:
    """Nuclei in the electrons' layout. For forces, each walker has its own copy."""
    return nuclei.swapaxes(0, 1).reshape(3, len(nuclei), -1)


def from_nuclei(electrons: Value, nuclei: Float[Array, "atoms 3 *walkers"]) -> tuple[Value, Value]:
    """Offsets (3, atoms, n_el, walkers) and distances (atoms, n_el, walkers)."""
    offsets = electrons[:, None] - as_points(nuclei)[:, :, None]
    return offsets, jets.elementwise(jnp.sqrt, jets.total(offsets * offsets, 0))


class ElectronPairs:
    """All ordered pairs (i, j) of electrons.

    A filter is a function of `distance`, of shape (..., n_el, n_el, walkers), symmetric in the
    pair and zero for i = j. As a jet it carries its slope, and its Laplacian for one end.
    """

    def __init__(self, electrons: Value, n_up: int) -> None:
        positions = jets.primal(electrons)
        n_el, dtype = positions.shape[1], positions.dtype
        is_up = np.arange(n_el) < n_up
        self._diagonal = np.eye(n_el, dtype=dtype)[:, :, None]
        self.opposite = (is_up[:, None] != is_up)[:, :, None].astype(dtype)
        self.same = 1 - self.opposite - self._diagonal

        offsets = positions[:, None] - positions[:, :, None]
        # The diagonal is moved off zero, where a norm has no derivative.
        distance = jnp.sqrt(add_up(offsets**2, 0) + self._diagonal)
        self._towards_j = jnp.moveaxis(offsets / distance, 0, 2)
        self.distance: Value = distance
        if isinstance(electrons, Jet):
            self.distance = Jet(distance, jnp.ones_like(distance)[:, :, None, None], 2 / distance)

    def gather(self, filters: Value) -> Value:
        """Σ_j filters[..., i, j]."""
        if not isinstance(filters, Jet):
            return add_up(filters, -2)
        jacobian = self._with_own_end(self._gradient(filters))
        return Jet(add_up(filters.value, -2), jacobian, 2 * add_up(filters.laplacian, -2))

    def convolve(self, filters: Value, senders: Value) -> Value:
        """Σ_j filters[..., i, j] senders[..., j]."""
        weight, sent = jets.primal(filters), jets.primal(senders)[..., None, :, :]
        value = add_up(weight * sent, -2)
        if not (isinstance(filters, Jet) and isinstance(senders, Jet)):
            return value

        gradient = self._gradient(filters)
        if senders.jacobian.shape[-3] == 1:
            own = senders.jacobian[..., None, :, 0, :, :]
            through_senders = weight[..., None, :] * own
            crossed = jets.dot(gradient, own)
        else:
            through_senders = _mixed(weight, senders.jacobian)
            own = add_up(senders.jacobian * self._diagonal[..., None], -3)[..., None, :, :, :]
            # The second term is the i end of the pair: the gradient is antisymmetric.
            crossed = jets.dot(gradient, own) + add_up(add_up(gradient * senders.jacobian, -2), -3)
        jacobian = through_senders + self._with_own_end(gradient * sent[..., None, :])
        direct = 2 * filters.laplacian * sent + weight * senders.laplacian[..., None, :, :]
        return Jet(value, jacobian, add_up(direct, -2) + 2 * crossed)

    def widen(self, filters: Value) -> Value:
        """Each pair's value with a full Jacobian. This is costly: prefer the sums above."""
        if not isinstance(filters, Jet):
            return filters
        ends = self._diagonal[None, :, :, :, None] - self._diagonal[:, None, :, :, None]
        return Jet(
            filters.value, self._gradient(filters)[..., None, :, :] * ends, 2 * filters.laplacian
        )

    def _gradient(self, filters: Jet) -> Float[Array, "*shape n_el n_el 3 walkers"]:
        """The derivative of filter (i, j) with respect to electron j."""
        return filters.jacobian[..., 0, :, :] * self._towards_j

    def _with_own_end(
        self, by_j: Float[Array, "*shape n_el n_el 3 walkers"]
    ) -> Float[Array, "*shape n_el n_el 3 walkers"]:
        return by_j - self._diagonal[..., None] * add_up(by_j, -3)[..., None, :, :]


def _mixed(
    weight: Float[Array, "*shape n_el n_el walkers"],
    jacobian: Float[Array, "*shape n_el n_el 3 walkers"],
) -> Float[Array, "*shape n_el n_el 3 walkers"]:
    """Σ_j weight[..., i, j] jacobian[..., j]."""
    if weight.shape[-2] <= _MOST_FUSED_TERMS or not target().is_cpu:
        return add_up(jets.along_tangents(weight) * jacobian[..., None, :, :, :, :], -4)
    flat = settle(settle(jacobian).reshape(*jacobian.shape[:-3], -1, jacobian.shape[-1]))
    left, right = (settle(jnp.moveaxis(x, -1, -3)) for x in (weight, flat))
    product = settle(jnp.matmul(left, right, precision="highest"))
    return settle(settle(jnp.moveaxis(product, -3, -1)).reshape(jacobian.shape))
