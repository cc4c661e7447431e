"""T[a] and its gradient, written as the equations of Section VIII stand.

Read this file first. `cubic_form` gives the same numbers faster and in far less memory, and is tested
against it. Here every ℓ-filter gets one spherical harmonic transform, and all the maps are held at once.
"""

import numpy as np

from ..core.alm import alm_lmax, degrees, resize
from ..core.bispectrum import Bispectrum
from ..core.grids import Grid


def plain_cubic(b: Bispectrum, alm: np.ndarray) -> float:
    """The cubic form T[a], as an integral over the sphere::

        T[a] = (1/6) Σ_i w_i ∫ dn X_a(n) Y_a(n) Z_a(n),    X_a(n) = Σ_lm X_l a_lm Y_lm(n)

    The shape `b`, the coefficients `alm` and the result are as in `cubic`.
    """
    grid, maps = _filtered_maps(b, alm)
    area = grid.area
    integrals = [area @ (maps[x] * maps[y] * maps[z]) for x, y, z in b.terms]
    return float(b.weights @ integrals / 6)


def plain_cubic_gradient(b: Bispectrum, alm: np.ndarray) -> np.ndarray:
    """The gradient of T[a], by the product rule::

        ∇T[a]_lm = (1/6) Σ_i w_i X_l ∫ dn Y*_lm(n) Y_a(n) Z_a(n)  +  the same through Y and through Z

    The shape `b`, the coefficients `alm` and the result are as in `cubic_gradient`.
    """
    grid, maps = _filtered_maps(b, alm)
    derivatives = np.zeros_like(maps)  # of the integrand, with respect to each filtered map
    for (x, y, z), weight in zip(b.terms, b.weights / 6, strict=True):
        derivatives[x] += weight * maps[y] * maps[z]
        derivatives[y] += weight * maps[x] * maps[z]
        derivatives[z] += weight * maps[x] * maps[y]
    ell = degrees(b.lmax)
    gradient = np.zeros((len(b.fields), len(ell)), complex)
    for ell_filter, derivative in zip(b.filters, derivatives, strict=True):
        gradient += ell_filter[:, ell] * grid.adjoint(grid.area * derivative[None], b.lmax)
    return resize(gradient, alm_lmax(alm)).reshape(alm.shape)


def _filtered_maps(b: Bispectrum, alm: np.ndarray) -> tuple[Grid, np.ndarray]:
    """A grid that integrates three maps exactly, and on it the map X_a of each ℓ-filter: (filter, pixel).

    With polarisation an ℓ-filter has a part for T and a part for E, and both go into one scalar map.
    """
    grid = Grid.gauss_legendre((3 * b.lmax + 1) // 2)
    coefficients = resize(np.atleast_2d(alm), b.lmax)
    ell = degrees(b.lmax)
    maps = np.empty((len(b.filters), grid.npix))
    for row, ell_filter in enumerate(b.filters):
        filtered = np.sum(ell_filter[:, ell] * coefficients, axis=0, keepdims=True)
        maps[row] = grid.synthesis(filtered)[0]
    return grid, maps
