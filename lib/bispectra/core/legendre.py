"""The Gauss-Legendre rule that integrates three band-limited functions, and Legendre functions on it."""

import ducc0
import numpy as np

from .resources import compiled


def half_grid(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """The northern half of the grid in θ that integrates a product of three functions to `lmax` exactly.

    Such a product is a polynomial in z = cos θ of degree 3 lmax at most, so Gauss-Legendre quadrature needs
    ⌊3 lmax / 2⌋ + 1 points (Sections IV and VIII). Their number is made even, so that each point has a mirror
    image at −z with the same weight.

    Returns
    -------
    theta : (point,) array
        In radians, from the pole towards the equator.
    solid_angle : (point,) array
        The weight 2π dz of each point, which is the solid angle of its ring.
    """
    half = (3 * lmax // 2 + 2) // 2
    return ducc0.misc.GL_thetas(2 * half)[:half], ducc0.misc.GL_weights(2 * half, 1)[:half]


def legendre_table(theta: np.ndarray, lmax: int, m: int = 0) -> np.ndarray:
    """The normalised Legendre functions √((l − m)! / (l + m)!) P_l^m(cos θ), without the sign (−1)^m.

    For m = 0 they are the Legendre polynomials P_l(cos θ).

    Parameters
    ----------
    theta : (point,) array
        In radians.
    lmax : int
        The last l.
    m : int
        The order, which must be small: sin^m θ may not underflow.

    Returns
    -------
    (lmax + 1, point) array
        Zero for l < m.

    Notes
    -----
    The usual recursion in cos θ loses digits at small angles, where cos θ rounds to 1. This one carries the
    step from each l to the next, and takes 1 − cos θ = 2 sin²(θ/2), which stays accurate there.
    """
    return _recursion(2 * np.sin(theta / 2) ** 2, np.sin(theta) ** m, lmax, m)


@compiled(nogil=True)
def _recursion(versine: np.ndarray, value: np.ndarray, lmax: int, m: int) -> np.ndarray:
    """`legendre_table` from 1 − cos θ, and from sin^m θ as the first `value`."""
    table = np.zeros((lmax + 1, len(versine)))
    step = np.zeros(len(versine))
    for l in range(m, lmax + 1):
        norm = 1.0
        for k in range(1, m + 1):
            norm *= np.sqrt((l + k) * (l - k + 1)) / (2 * k)
        table[l] = norm * value
        step = ((l - m) * step - (2 * l + 1) * versine * value) / (l + m + 1)
        value = value + step
    return table
