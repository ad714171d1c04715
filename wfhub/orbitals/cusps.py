"""Electron-nucleus cusps for Gaussian functions.

Near a nucleus, an s function is replaced by exp(-Z r) (a + b r² + c r³ + d r⁴). Unlike the
scheme of Ma et al. (2005), the fit is linear in the function. It can therefore be made once for
each atomic orbital, and the cusp stays exact however backflow rescales and mixes them.
"""

import numpy as np
from jaxtyping import Float


def cusp_radius(charge: float) -> float:
    return min(1 / charge, 0.8)


def fit_cusp(
    charge: float,
    exponents: Float[np.ndarray, " primitives"],
    weights: Float[np.ndarray, " primitives"],
) -> Float[np.ndarray, "4"]:
    """(a, b, c, d) for the function Σ weights · exp(-exponents r²)."""
    radius, powers = cusp_radius(charge), np.array([0.0, 2.0, 3.0, 4.0])
    terms = weights * np.exp(charge * radius - exponents * radius**2)
    log_slopes = charge - 2 * exponents * radius
    targets = [terms.sum(), terms @ log_slopes, terms @ (log_slopes**2 - 2 * exponents), 0]
    conditions = [
        radius**powers,
        powers * radius ** (powers - 1),
        powers * (powers - 1) * radius ** (powers - 2),
        [0, -charge / 3, 1, 0],  # the local energy is flat at the nucleus
    ]
    return np.linalg.solve(np.array(conditions), targets)
