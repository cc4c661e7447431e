"""The Fisher matrix F_ij between factorizable terms, in position space (Section IV).

F_ij = (1/288π) ∫ dz [ξ_XX' ξ_YY' ξ_ZZ' + 5 perm.], with ξ_XY(z) = Σ_l X̃_l · Ỹ_l P_l(z).
The integrand is a polynomial, so Gauss-Legendre quadrature is exact.
"""

import ducc0
import numpy as np

from ..core.bispectrum import ORDERS, Bispectrum
from ..core.progress import progress
from ..core.resources import compiled, thread_map
from ..theory.triangles import whiten

ROUNDING = 3e-17
"""The relative error of F is about this times the square of the shape's `cancellation`."""


class TermFisher:
    """F_ij for the terms of `b` at unit weight, computed a column at a time."""

    def __init__(self, b: Bispectrum, whitening: np.ndarray) -> None:
        self.terms = b.terms
        bank = whiten(b, whitening)
        legendre, self.quadrature = legendre_quadrature(b.lmax)
        self.parities = [(bank[..., p::2].copy(), legendre[p::2].copy()) for p in (0, 1)]

    def correlations(self, first: np.ndarray | int, second: np.ndarray) -> np.ndarray:
        """ξ between the paired filters, at z and then at −z: (pair, z)."""
        even, odd = (
            np.einsum("...fl,...fl->...l", bank[first], bank[second]) @ legendre
            for bank, legendre in self.parities
        )
        return np.hstack([even + odd, even - odd])

    def diagonal(self) -> np.ndarray:
        """F_ii."""
        parts = []
        for terms in np.array_split(self.terms, -(-len(self.terms) // 256)):
            xi = [[self.correlations(x, y) for y in terms.T] for x in terms.T]
            parts.append(sum(xi[0][i] * xi[1][j] * xi[2][k] for i, j, k in ORDERS) @ self.quadrature)
        return np.concatenate(parts)

    def column(self, j: int, start: int = 0) -> np.ndarray:
        """F_ij for i ≥ `start`."""
        used, terms = np.unique(self.terms[start:], return_inverse=True)
        xi = {leg: self.correlations(leg, used) for leg in set(self.terms[j])}
        x, y, z = (xi[leg] for leg in self.terms[j])
        return _permanents(x, y, z, terms.reshape(-1, 3), self.quadrature)

    def matrix(self) -> np.ndarray:
        """All of F_ij."""
        count = len(self.terms)
        matrix = np.empty((count, count))
        columns = thread_map(lambda j: self.column(j, start=j), range(count))
        for j, column in enumerate(progress(columns, "Fisher matrix", total=count)):
            matrix[j:, j] = matrix[j, j:] = column
        return matrix


def legendre_quadrature(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """P_l(z) at the points z > 0, and the weights dz / 288π at z and then at −z."""
    half = (3 * lmax // 2 + 2) // 2
    weights = np.tile(ducc0.misc.GL_weights(2 * half, 1)[:half], 2) / (2 * np.pi * 288 * np.pi)
    return _legendre(ducc0.misc.GL_thetas(2 * half)[:half], lmax), weights


def _legendre(theta: np.ndarray, lmax: int) -> np.ndarray:
    """P_l(cos θ), by a recursion in 1 − cos θ that stays accurate at small angles."""
    gap = 2 * np.sin(theta / 2) ** 2
    table, step = np.ones((lmax + 1, len(theta))), np.zeros(len(theta))
    for l in range(lmax):
        step = (l * step - (2 * l + 1) * gap * table[l]) / (l + 1)
        table[l + 1] = table[l] + step
    return table


@compiled(nogil=True, fastmath=True)
def _permanents(x: np.ndarray, y: np.ndarray, z: np.ndarray, terms: np.ndarray, w: np.ndarray) -> np.ndarray:
    out = np.empty(len(terms))
    for i in range(len(terms)):
        a, b, c = terms[i, 0], terms[i, 1], terms[i, 2]
        total = 0.0
        for q in range(len(w)):
            total += w[q] * (
                x[a, q] * (y[b, q] * z[c, q] + y[c, q] * z[b, q])
                + x[b, q] * (y[a, q] * z[c, q] + y[c, q] * z[a, q])
                + x[c, q] * (y[a, q] * z[b, q] + y[b, q] * z[a, q])
            )
        out[i] = total
    return out
