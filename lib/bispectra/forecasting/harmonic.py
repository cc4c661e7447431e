"""Sums over every triangle, for the Fisher matrix in harmonic space (Section IV).

The paper's harmonic method evaluates every term on every triangle, at a cost of N_fact lmax³. Here the
multipoles are first cut into bands. Within a band, thousands of ℓ-filters span only a few dozen functions of
l. So on each triple of bands the bispectrum is a small core tensor in those bases, and three matrix products
expand it to every triangle. The notation h and b̃ is that of `theory.triangles`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from ..core.bispectrum import ORDERS, Bispectrum
from ..core.progress import progress
from ..core.resources import compiled, thread_map
from ..theory.triangles import Sample, amplitudes, whiten, wigner_tables


@dataclass(frozen=True)
class Block:
    """Some of the triangles l1 ≤ l2 ≤ l3, as a grid.

    Attributes
    ----------
    l1, l2, l3 : int arrays
        The multipoles along each side of the grid. They are listed once for each field.
    h : (l3, l1, l2) array
        The amplitude of each triangle, which is zero where the grid holds none.
    values : (shape, l3, l1, l2) array
        h b̃. Its squares sum to the Fisher information.
    """

    l1: np.ndarray
    l2: np.ndarray
    l3: np.ndarray
    h: np.ndarray
    values: np.ndarray


def map_blocks(
    function: Callable[[Block], Any], bispectra: Sequence[Bispectrum], whitening: np.ndarray, precision: float
) -> Iterator[Any]:
    """Visit every triangle once, and yield what a function makes of each `Block` of them.

    Parameters
    ----------
    function : callable
        Takes a `Block`. It is called on several threads.
    bispectra : sequence of Bispectrum
    whitening : (field, field, l) array
        From `triangles.whitening`.
    precision : float
        The share of a shape's norm that may be left out.
    """
    count = len(whitening)
    lmax = whitening.shape[-1] - 1
    edges = [edge for edge in (2, 16, 48, *range(128, lmax, 128)) if edge <= lmax] + [lmax + 1]
    bands = [np.arange(start, end) for start, end in zip(edges, edges[1:], strict=False)]
    typical = np.zeros((len(bands),) * 3)  # h², roughly, on each triple of bands that holds a triangle
    triples = []
    for triple in combinations_with_replacement(range(len(bands)), 3):
        l1, l2, l3 = (bands[band] for band in triple)
        if l1[-1] + l2[-1] >= l3[0]:
            triples.append(triple)
            typical[tuple(np.array(triple)[ORDERS].T)] = 1 / (24 * np.pi * l1.mean() * l3.mean())
    shapes = [_Banded(b, whitening, bands, typical, precision) for b in bispectra]
    tables = wigner_tables(lmax)
    ell = [np.tile(band, count) for band in bands]

    def run(triple: tuple[int, int, int]) -> list[Any]:
        """The results on a triple of bands: one for each choice of parities whose sum is even."""
        cores = [shape.core(*triple) for shape in shapes]
        results = []
        for parity1, parity3 in product((0, 1), repeat=2):
            parities = (parity1, (parity1 + parity3) % 2, parity3)
            rows = [ell[band] % 2 == parity for band, parity in zip(triple, parities, strict=True)]
            l1, l2, l3 = (ell[band][keep] for band, keep in zip(triple, rows, strict=True))
            h = amplitudes(l1, l2, l3, *tables)
            if h.size == 0:
                continue
            values = np.empty((len(shapes), *h.shape))
            for shape, core, out in zip(shapes, cores, values, strict=True):
                u1, u2, u3 = (shape.bases[band][keep] for band, keep in zip(triple, rows, strict=True))
                half = u1 @ np.tensordot(u3, core, 1)
                np.matmul(half.reshape(len(l3) * len(l1), -1), u2.T, out=out.reshape(-1, len(l2)))
                out *= h
            results.append(function(Block(l1, l2, l3, h, values)))
        return results

    for results in progress(thread_map(run, triples), "sum over triangles", total=len(triples)):
        yield from results


class _Banded:
    """A bispectrum whose whitened ℓ-filters are coefficients on an orthonormal basis in each band."""

    def __init__(
        self,
        b: Bispectrum,
        whitening: np.ndarray,
        bands: list[np.ndarray],
        typical: np.ndarray,
        precision: float,
    ) -> None:
        def rows(band: np.ndarray) -> np.ndarray:
            return whiten(b, whitening, slice(band[0], band[-1] + 1)).reshape(len(b.filters), -1)

        self.legs, self.weights, _ = ordered_terms(b)
        self.typical = typical
        self.norms = np.array([np.linalg.norm(rows(band), axis=1) for band in bands])
        allowed = precision * np.linalg.norm(Sample.draw(whitening, 2000, seed=0).values(b))
        self.negligible = allowed / len(b)

        def basis(band: int) -> tuple[np.ndarray, np.ndarray]:
            # A filter matters in proportion to the weights and the other legs that multiply it.
            x, y, z = self.legs
            squares = self.norms**2
            others = np.sqrt(np.einsum("bi,bi->i", (typical[band] @ squares)[:, y], squares[:, z]))
            importance = np.bincount(x, np.abs(self.weights) * others, len(b.filters))
            filters = rows(bands[band])
            _, singular, vectors = np.linalg.svd(np.linalg.qr(filters * importance[:, None], "r"), False)
            rank = max(1, np.count_nonzero(np.cumsum(singular[::-1] ** 2) > allowed**2 / len(bands)))
            return vectors[:rank].T.copy(), filters @ vectors[:rank].T

        self.bases, self.coefficients = zip(*thread_map(basis, range(len(bands))), strict=True)

    def core(self, band1: int, band2: int, band3: int) -> np.ndarray:
        """The bispectrum on the three bands' bases, in the order (3, 1, 2)."""
        x, y, z = self.legs
        size = np.abs(self.weights) * self.norms[band1, x] * self.norms[band2, y] * self.norms[band3, z]
        kept = np.flatnonzero(size > self.negligible / np.sqrt(self.typical[band1, band2, band3]))
        c1, c2, c3 = (self.coefficients[band] for band in (band1, band2, band3))
        core = np.zeros((c3.shape[1], c1.shape[1] * c2.shape[1]))
        for start in range(0, len(kept), 256):
            i = kept[start : start + 256]
            core += (c3[z[i]].T * self.weights[i]) @ np.einsum("ia,ib->iab", c1[x[i]], c2[y[i]]).reshape(
                len(i), -1
            )
        return core.reshape(c3.shape[1], c1.shape[1], c2.shape[1])


def ordered_terms(b: Bispectrum) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write out the six permutations of each term of `b`, and merge those that are equal.

    Returns
    -------
    legs : (3, product) int array
        The ℓ-filters on l1, l2 and l3 of each distinct product.
    weights : (product,) array
        Such that b is the weighted sum of the products, with no further permutations.
    index : (term, 6) int array
        The six products of each term.
    """
    legs, index = np.unique(b.terms[:, ORDERS].reshape(-1, 3), axis=0, return_inverse=True)
    return legs.T.copy(), np.bincount(index.ravel(), np.repeat(b.weights / 6, 6)), index.reshape(-1, 6)


def overlaps(
    pool: Bispectrum, b: Bispectrum, whitening: np.ndarray, precision: float
) -> tuple[np.ndarray, float]:
    """The Fisher products that the optimiser needs, summed over every triangle.

    Parameters
    ----------
    pool : Bispectrum
        The candidate terms.
    b : Bispectrum
        The shape that they are to fit.
    whitening, precision
        As for `map_blocks`.

    Returns
    -------
    overlap : (term,) array
        The Fisher product of `b` with each term of `pool` at unit weight.
    total : float
        F(b).
    """
    bank = whiten(pool, whitening)
    legs, _, index = ordered_terms(pool)

    def contract(block: Block) -> np.ndarray:
        x, y, z = (
            np.ascontiguousarray(bank[..., ell[: len(ell) // len(whitening)]].reshape(len(bank), -1))
            for ell in (block.l1, block.l2, block.l3)
        )
        values = block.values[0]
        weighted = (values * block.h).reshape(len(block.l3), -1)
        sums = np.empty(legs.shape[1] + 1)
        for start in range(0, len(bank), 64):
            _bilinear(x, y, z[start : start + 64] @ weighted, legs, start, sums)
        sums[-1] = np.vdot(values, values)
        return sums

    sums = sum(map_blocks(contract, [b], whitening, precision), np.zeros(legs.shape[1] + 1))
    return sums[index].mean(axis=1), float(sums[-1])


@compiled(nogil=True, fastmath=True)
def _bilinear(
    x: np.ndarray, y: np.ndarray, forms: np.ndarray, legs: np.ndarray, start: int, out: np.ndarray
) -> None:
    """out[i] = xᵀ form y for the terms whose last leg is among the `forms`, which begin at `start`."""
    width = y.shape[1]
    for i in range(legs.shape[1]):
        if start <= legs[2, i] < start + len(forms):
            form = forms[legs[2, i] - start].reshape(-1, width)
            out[i] = np.dot(x[legs[0, i]], np.dot(form, y[legs[1, i]]))
