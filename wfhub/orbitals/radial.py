"""Radial functions in JAX. A cusp-corrected atomic orbital is their product with the envelope."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from wfhub.orbitals.basis import Basis


def log_envelope(
    basis: Basis, charges: Float[Array, " atoms"], distances: Float[Array, "atoms n_el walkers"]
) -> Float[Array, "atoms n_el walkers"]:
    """The log of the factor that gives every orbital its cusp; zero beyond the cusp radius."""
    inside, radius = _clamped(basis, distances)
    logs = jnp.log(_quartic(basis.cusp_envelopes, radius)) - charges[:, None, None] * radius
    return jnp.where(inside, logs, 0)


def radial_functions(
    basis: Basis, charges: Float[Array, " atoms"], distances: Float[Array, "atoms n_el walkers"]
) -> Float[Array, "shells atoms n_el walkers"]:
    """Each shell's radial function, divided by its own atom's envelope."""
    values = contracted(basis, slice(None), distances)
    if basis.exponential:
        return values * jnp.exp(-log_envelope(basis, charges, distances))
    inside, radius = _clamped(basis, distances)
    near = _quartic(basis.cusp_polynomials, radius)
    if any(basis.momenta):
        is_s = jnp.array([momentum == 0 for momentum in basis.momenta])[:, None, None, None]
        near = jnp.where(is_s, near, values * jnp.exp(charges[:, None, None] * radius))
    return jnp.where(inside, near / _quartic(basis.cusp_envelopes, radius), values)


def contracted(
    basis: Basis, shells: slice, distances: Float[Array, "atoms n_el walkers"]
) -> Float[Array, "shells atoms n_el walkers"]:
    """These shells' radial functions, with no correction of cusps."""
    powers = distances if basis.exponential else distances**2
    if basis.softening is not None:
        softening = basis.softening[:, None, None]
        powers = jnp.sqrt(distances**2 + softening**2) - softening
    primitives = jnp.exp(-basis.exponents[:, :, None, None] * powers)
    weights = basis.contractions[:, shells, :, None, None]
    return sum(
        (weights[k] * primitives[k] for k in range(1, len(weights))), weights[0] * primitives[0]
    )


def _clamped(basis: Basis, distances: Float[Array, "atoms n_el walkers"]) -> tuple[Array, Array]:
    """Keeps the unused branch finite, or its derivative would poison the used one."""
    inside = distances < basis.cusp_radii[:, None, None]
    return inside, jnp.where(inside, distances, 0)


def _quartic(
    coefficients: Float[Array, "4 *shells atoms"], r: Float[Array, "atoms n_el walkers"]
) -> Float[Array, "*shells atoms n_el walkers"]:
    a, b, c, d = coefficients[..., None, None]
    return a + r * r * (b + r * (c + r * d))
