"""Triangles of multipoles: their weight in the Fisher sum, and random samples of them.

The Fisher sum of Section IV divides by C_l on each leg. It is simplest to put that factor into the ℓ-filters
once, which is called whitening them. With b̃ the bispectrum that is made of the whitened ℓ-filters::

    X̃_l = √(2l + 1) C_l^−½ X_l
    F = Σ h² b̃²,    h² = (l1 l2 l3; 0 0 0)² / (4π Δ)

The sum is over l1 ≤ l2 ≤ l3 and all fields, and Δ is 1, 2 or 6 for a scalene, isosceles or equilateral
triangle.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core.alm import as_covariance, whitener
from ..core.bispectrum import Bispectrum, common_layout
from ..core.resources import compiled
from .surveys import check_fsky

_TERMS_IN_CACHE = 32
"""So many terms are laid side by side, so that one triangle takes them in a few vector operations."""


def whitening(bispectra: Sequence[Bispectrum], cl: ArrayLike, fsky: float) -> np.ndarray:
    """The matrix √(2l + 1) C_l^−½ that whitens ℓ-filters.

    Parameters
    ----------
    bispectra : sequence of Bispectrum
        They give lmax and the fields, in which they must agree.
    cl : (l,) or (field, field, l) array
        Signal plus noise, in µK².
    fsky : float
        F has six legs, so the matrix carries the sixth root of this.

    Returns
    -------
    (field, field, l) array
        In 1/µK. It is zero at the multipoles that are not measured.
    """
    lmax, fields = common_layout(bispectra)
    modes = np.sqrt(2 * np.arange(lmax + 1) + 1) * check_fsky(fsky) ** (1 / 6)
    return whitener(as_covariance(cl, len(fields), lmax)) * modes


def whiten(b: Bispectrum, matrix: np.ndarray, ell: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The ℓ-filters X̃ of `b` as (filter, field, l), given the `whitening` matrix and the multipoles `ell`."""
    return np.einsum("fgl,ngl->nfl", matrix[..., ell], b.filters[..., ell])


def wigner_tables(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Two tables u and v from which every 3j symbol up to `lmax` follows, with 2J = l1 + l2 + l3::

    |(l1 l2 l3; 0 0 0)| / √(4π) = u[J − l1] u[J − l2] u[J − l3] v[J]
    """
    n = np.arange(3 * lmax // 2 + 2)
    g = np.cumprod(np.where(n > 0, 1 - 0.5 / np.maximum(n, 1), 1))  # (2n)! / (2ⁿ n!)²
    return np.sqrt(g), (4 * np.pi * g * (2 * n + 1)) ** -0.5


@compiled(nogil=True, inline="always")
def _amplitude(l1: int, l2: int, l3: int, u: np.ndarray, v: np.ndarray) -> float:
    if l1 > l2 or l2 > l3 or l1 + l2 < l3:
        return 0.0
    j = (l1 + l2 + l3) >> 1
    if l1 == l3:
        repeats = 6**-0.5
    elif l1 == l2 or l2 == l3:
        repeats = 0.5**0.5
    else:
        repeats = 1.0
    return repeats * u[j - l1] * u[j - l2] * u[j - l3] * v[j]


@compiled(nogil=True)
def amplitudes(l1: np.ndarray, l2: np.ndarray, l3: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The amplitude h of each triangle on a grid of multipoles, as (l3, l1, l2).

    Every sum l1 + l2 + l3 must be even, and `u` and `v` are from `wigner_tables`. It is zero unless
    l1 ≤ l2 ≤ l3 ≤ l1 + l2.
    """
    h = np.empty((len(l3), len(l1), len(l2)))
    for k in range(len(l3)):
        for i in range(len(l1)):
            for j in range(len(l2)):
                h[k, i, j] = _amplitude(l1[i], l2[j], l3[k], u, v)
    return h


@compiled()
def _listed(l1: np.ndarray, l2: np.ndarray, l3: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """h of each triangle in a list."""
    h = np.empty(len(l1))
    for i in range(len(h)):
        h[i] = _amplitude(l1[i], l2[i], l3[i], u, v)
    return h


@compiled(nogil=True, fastmath=True)
def _term_values(bank: np.ndarray, terms: np.ndarray, rows: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Each of the `terms` of the `bank` (filter, row), on the triangles `rows` and times their `factor`."""
    values = np.empty((len(rows), len(terms)))
    legs = np.empty((bank.shape[1], 3, _TERMS_IN_CACHE))
    for start in range(0, len(terms), _TERMS_IN_CACHE):
        count = min(_TERMS_IN_CACHE, len(terms) - start)
        for row in range(bank.shape[1]):
            for leg in range(3):
                for i in range(count):
                    legs[row, leg, i] = bank[terms[start + i, leg], row]
        for s in range(len(rows)):
            p = legs[rows[s, 0]]
            q = legs[rows[s, 1]]
            r = legs[rows[s, 2]]
            out = values[s, start:]
            for i in range(count):
                out[i] = factor[s] * (
                    p[0, i] * (q[1, i] * r[2, i] + q[2, i] * r[1, i])
                    + p[1, i] * (q[0, i] * r[2, i] + q[2, i] * r[0, i])
                    + p[2, i] * (q[0, i] * r[1, i] + q[1, i] * r[0, i])
                )
    return values


@dataclass(frozen=True)
class Sample:
    """Random triangles, weighted so that the sum of the squares of `values` estimates F.

    The number of triangles grows as lmax³, but a sample of fixed size serves to fit a shape and to check it.

    Attributes
    ----------
    whitening : (field, field, l) array
        From `whitening`.
    rows : (triangle, 3) int array
        For each leg, field × (lmax + 1) + l.
    factor : (triangle,) array
        h, over the square root of the number of times that the triangle is expected in the sample.
    """

    whitening: np.ndarray
    rows: np.ndarray
    factor: np.ndarray

    @classmethod
    def draw(cls, whitening: np.ndarray, size: int, seed: int) -> "Sample":
        """Draw triangles from a mixture that covers squeezed and equilateral ones at every scale.

        Parameters
        ----------
        whitening : (field, field, l) array
            From `whitening`.
        size : int
            The number of triangles.
        seed : int
        """
        rng = np.random.default_rng(seed)
        count = len(whitening)
        lmax = whitening.shape[-1] - 1

        def pick(top: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
            """l from 2 to `top`, uniform in log l with probability `share` and else in l; and its chance."""
            u = rng.random(size)
            span = np.log(top)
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
        """The weighted value of each term of `b` at unit weight, as (triangle, term)."""
        bank = np.ascontiguousarray(whiten(b, self.whitening).reshape(len(b.filters), -1))
        return _term_values(bank, np.ascontiguousarray(b.terms, np.int64), self.rows, self.factor / 6)

    def values(self, b: Bispectrum) -> np.ndarray:
        """The weighted value of the whole of `b`, as (triangle,)."""
        parts = (b.select(slice(start, start + 64)) for start in range(0, len(b), 64))
        return sum((self.term_values(part) @ part.weights for part in parts), np.zeros(len(self.rows)))


def cancellation(b: Bispectrum, whitening: np.ndarray) -> float:
    """Roughly how much larger the terms of `b` are than their sum on the triangles, under `whitening`.

    In position space, T and ∇T lose this factor in precision, and F its square. It is about 10⁴
    for the primordial shapes, but 10⁹ for polarised ISW-lensing at lmax 2000.
    """
    size = np.linalg.norm(Sample.draw(whitening, 500, seed=0).values(b))
    norms = np.linalg.norm(whiten(b, whitening), axis=(1, 2))
    return float(np.abs(b.weights) @ norms[b.terms].prod(axis=1) / (size * b.lmax)) if size else 0.0
