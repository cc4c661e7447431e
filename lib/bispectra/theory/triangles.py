"""Triangles of multipoles: their weight in the Fisher sum, and random samples of them.

With the whitened filters X̃_l = √(2l + 1) C_l^−½ X_l, the Fisher information is
F = Σ h² b̃² over l1 ≤ l2 ≤ l3 and all fields, where h² = (l1 l2 l3; 0 0 0)² / (4π Δ) and
Δ is 1, 2 or 6 for a scalene, isosceles or equilateral triangle.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core.alm import as_covariance, whitener
from ..core.bispectrum import Bispectrum, common_layout
from ..core.resources import compiled
from .surveys import check_fsky


def whitening(bispectra: Sequence[Bispectrum], cl: ArrayLike, fsky: float) -> np.ndarray:
    """√(2l + 1) C_l^−½ as (field, field, l), with each of the six legs in F taking its share of `fsky`."""
    lmax, fields = common_layout(bispectra)
    modes = np.sqrt(2 * np.arange(lmax + 1) + 1) * check_fsky(fsky) ** (1 / 6)
    return whitener(as_covariance(cl, len(fields), lmax)) * modes


def whiten(b: Bispectrum, matrix: np.ndarray, ell: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The filters X̃ at the multipoles `ell`, as (filter, field, l)."""
    return np.einsum("fgl,ngl->nfl", matrix[..., ell], b.filters[..., ell])


def wigner_tables(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Tables u and v with |3j| / √(4π) = u[J − l1] u[J − l2] u[J − l3] v[J], where 2J = l1 + l2 + l3."""
    n = np.arange(3 * lmax // 2 + 2)
    g = np.cumprod(np.where(n > 0, 1 - 0.5 / np.maximum(n, 1), 1))  # (2n)! / (2ⁿ n!)²
    return np.sqrt(g), (4 * np.pi * g * (2 * n + 1)) ** -0.5


@compiled(nogil=True, inline="always")
def _amplitude(l1: int, l2: int, l3: int, u: np.ndarray, v: np.ndarray) -> float:
    if l1 > l2 or l2 > l3 or l1 + l2 < l3:
        return 0.0
    j = (l1 + l2 + l3) >> 1
    repeats = 6**-0.5 if l1 == l3 else 0.5**0.5 if l1 == l2 or l2 == l3 else 1.0
    return repeats * u[j - l1] * u[j - l2] * u[j - l3] * v[j]


@compiled(nogil=True)
def amplitudes(l1: np.ndarray, l2: np.ndarray, l3: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """h on a grid (l3, l1, l2) whose sums are all even. It is zero off the ordered triangles."""
    h = np.empty((len(l3), len(l1), len(l2)))
    for k in range(len(l3)):
        for i in range(len(l1)):
            for j in range(len(l2)):
                h[k, i, j] = _amplitude(l1[i], l2[j], l3[k], u, v)
    return h


@compiled()
def _listed(l1: np.ndarray, l2: np.ndarray, l3: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    h = np.empty(len(l1))
    for i in range(len(h)):
        h[i] = _amplitude(l1[i], l2[i], l3[i], u, v)
    return h


@compiled(nogil=True, fastmath=True)
def _term_values(bank: np.ndarray, terms: np.ndarray, rows: np.ndarray, factor: np.ndarray) -> np.ndarray:
    values = np.empty((len(rows), len(terms)))
    for s in range(len(rows)):
        p, q, r = bank[rows[s, 0]], bank[rows[s, 1]], bank[rows[s, 2]]
        for i in range(len(terms)):
            x, y, z = terms[i, 0], terms[i, 1], terms[i, 2]
            values[s, i] = factor[s] * (
                p[x] * (q[y] * r[z] + q[z] * r[y])
                + p[y] * (q[x] * r[z] + q[z] * r[x])
                + p[z] * (q[x] * r[y] + q[y] * r[x])
            )
    return values


@dataclass(frozen=True)
class Sample:
    """Random triangles, weighted so that the sum of `values`² estimates the Fisher information."""

    whitening: np.ndarray
    rows: np.ndarray
    """(triangle, 3): field × (lmax + 1) + l of each leg."""
    factor: np.ndarray

    @classmethod
    def draw(cls, whitening: np.ndarray, size: int, seed: int) -> "Sample":
        """`size` triangles, from a mixture that covers squeezed and equilateral ones at every scale."""
        rng = np.random.default_rng(seed)
        count, lmax = len(whitening), whitening.shape[-1] - 1

        def pick(top: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
            """l from 2 to `top`, uniform in log l with probability `share` and else in l; and its chance."""
            u, span = rng.random(size), np.log(top)
            ell = np.where(rng.random(size) < share, np.exp(u * span), 1 + u * (top - 1)).astype(int) + 1
            return ell, share * np.log(ell / (ell - 1)) / span + (1 - share) / (top - 1)

        l3, p3 = pick(np.full(size, lmax), 0.25)
        l1, p1 = pick(l3, 0.6)
        top = l3 - l1 % 2
        choices = np.maximum((top - np.maximum(l1, l3 - l1)) // 2 + 1, 0)
        l2 = top - 2 * (rng.random(size) * choices).astype(int)
        factor = _listed(l1, l2, l3, *wigner_tables(lmax)) * np.sqrt(choices * count**3 / (p1 * p3 * size))
        rows = np.stack([l1, l2, l3], axis=1) + (lmax + 1) * rng.integers(count, size=(size, 3))
        return cls(whitening, rows, factor)

    def term_values(self, b: Bispectrum) -> np.ndarray:
        """Each term of `b` at unit weight: (triangle, term)."""
        bank = np.ascontiguousarray(whiten(b, self.whitening).reshape(len(b.filters), -1).T)
        return _term_values(bank, np.ascontiguousarray(b.terms, np.int64), self.rows, self.factor / 6)

    def values(self, b: Bispectrum) -> np.ndarray:
        """The sum of the terms of `b` at each triangle."""
        parts = (b.select(slice(start, start + 500)) for start in range(0, len(b), 500))
        return sum((self.term_values(part) @ part.weights for part in parts), np.zeros(len(self.rows)))


def cancellation(b: Bispectrum, whitening: np.ndarray) -> float:
    """Roughly how much larger the terms are than their sum on the triangles.

    In position space, T and ∇T lose this factor in precision, and F its square. It is about 10⁴
    for the primordial shapes, but 10⁹ for polarised ISW-lensing at lmax 2000.
    """
    size = np.linalg.norm(Sample.draw(whitening, 500, seed=0).values(b))
    norms = np.linalg.norm(whiten(b, whitening), axis=(1, 2))
    return float(np.abs(b.weights) @ norms[b.terms].prod(axis=1) / (size * b.lmax)) if size else 0.0
