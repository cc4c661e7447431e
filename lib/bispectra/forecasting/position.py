"""The Fisher matrix F_ij between factorizable terms, in position space (Section IV).

The square of a 3j symbol is an integral of three Legendre polynomials. That splits the sum over triangles
into three sums over l. For the terms X Y Z and X′ Y′ Z′, in the whitened ℓ-filters of `theory.triangles`::

    F_ij = (1/288π) ∫ dz [ξ_XX′ ξ_YY′ ξ_ZZ′ + 5 permutations of X′, Y′ and Z′]
    ξ_XY(z) = Σ_l X̃_l · Ỹ_l P_l(z)

ξ is 4π times the paper's ζ. The integrand is a polynomial, so Gauss-Legendre quadrature is exact. As
P_l(−z) = (−1)^l P_l(z), the sums over even and odd l at z > 0 give ξ at −z too.
"""

import math

import numpy as np

from ..core.bispectrum import ORDERS, Bispectrum
from ..core.legendre import half_grid, legendre_table
from ..core.progress import progress
from ..core.resources import compiled, thread_map
from ..theory.triangles import whiten

ROUNDING = 3e-17
"""The relative error of F is about this times the square of the shape's `cancellation`."""


class TermFisher:
    """F_ij between the terms of a bispectrum at unit weight, computed a column at a time.

    Parameters
    ----------
    b : Bispectrum
    whitening : (field, field, l) array
        From `triangles.whitening`.
    """

    def __init__(self, b: Bispectrum, whitening: np.ndarray) -> None:
        self.terms = b.terms
        bank = whiten(b, whitening)
        legendre, self.quadrature = legendre_quadrature(b.lmax)
        self.parities = [(bank[..., p::2].copy(), legendre[p::2].copy()) for p in (0, 1)]

    def correlations(self, first: np.ndarray | int, second: np.ndarray) -> np.ndarray:
        """ξ between the ℓ-filters in the rows `first` and `second` of the bank, which are paired.

        The result is (pair, z), with the points z > 0 first and then their mirror images.
        """
        even, odd = (
            np.einsum("...fl,...fl->...l", bank[first], bank[second]) @ legendre
            for bank, legendre in self.parities
        )
        xi = np.empty((len(even), 2, even.shape[1]))
        np.add(even, odd, out=xi[:, 0])
        np.subtract(even, odd, out=xi[:, 1])
        return xi.reshape(len(xi), -1)

    def diagonal(self) -> np.ndarray:
        """F_ii, as (term,)."""
        parts = []
        for terms in np.array_split(self.terms, math.ceil(len(self.terms) / 256)):
            xi = [[self.correlations(x, y) for y in terms.T] for x in terms.T]
            parts.append(sum(xi[0][i] * xi[1][j] * xi[2][k] for i, j, k in ORDERS) @ self.quadrature)
        return np.concatenate(parts)

    def column(self, j: int, start: int = 0) -> np.ndarray:
        """F_ij between the term `j` and each term i from `start` on."""
        used, terms = np.unique(self.terms[start:], return_inverse=True)
        xi = {leg: self.correlations(leg, used) for leg in set(self.terms[j])}
        x, y, z = (xi[leg] for leg in self.terms[j])
        return _permanents(x, y, z, terms.reshape(-1, 3), self.quadrature)

    def matrix(self) -> np.ndarray:
        """All of F_ij, as (term, term)."""
        count = len(self.terms)
        matrix = np.empty((count, count))
        columns = thread_map(lambda j: self.column(j, start=j), range(count))
        for j, column in enumerate(progress(columns, "Fisher matrix", total=count)):
            matrix[j:, j] = matrix[j, j:] = column
        return matrix


def legendre_quadrature(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature for F_ij, which is exact up to `lmax`.

    Returns
    -------
    legendre : (l, z) array
        P_l(z) at the points z > 0.
    weights : (2 z,) array
        dz / 288π at those points, and then at their mirror images.
    """
    theta, solid_angle = half_grid(lmax)
    return legendre_table(theta, lmax), np.tile(solid_angle, 2) / (2 * np.pi * 288 * np.pi)


@compiled(nogil=True, fastmath=True)
def _permanents(x: np.ndarray, y: np.ndarray, z: np.ndarray, terms: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Σ_z w (x y z + 5 permutations) for each of `terms`, given ξ of three legs with each ℓ-filter."""
    out = np.empty(len(terms))
    for i in range(len(terms)):
        a = terms[i, 0]
        b = terms[i, 1]
        c = terms[i, 2]
        total = 0.0
        for q in range(len(w)):
            total += w[q] * (
                x[a, q] * (y[b, q] * z[c, q] + y[c, q] * z[b, q])
                + x[b, q] * (y[a, q] * z[c, q] + y[c, q] * z[a, q])
                + x[c, q] * (y[a, q] * z[b, q] + y[b, q] * z[a, q])
            )
        out[i] = total
    return out
