"""The cubic form T[a] and its gradient (Section VIII), made fast.

Read `kernels.plain` first: it has the same two quantities in a few lines of numpy, and this file is tested
against it. T[a] = (1/6) Σ_i w_i ∫ X_a Y_a Z_a, where X_a is the map of X_l a_lm, and the integral is exact on
a Gauss-Legendre grid.

Here no whole map is ever held. For each block of rings, one Legendre recursion serves every ℓ-filter through
a matrix product (`steps.to_phases`). Then a few rings at a time go through the FFT, and are multiplied while
they are in cache (`steps.multiply`). The gradient retraces the same steps (`steps.from_phases`). In this
folder, a "filter" is always an ℓ-filter.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.alm import alm_lmax, power, resize, scale
from ..core.bispectrum import Bispectrum, common_layout
from ..core.errors import InputError
from ..core.legendre import half_grid
from ..core.resources import require_memory, thread_count, thread_map
from . import steps

_FILTERS_AT_ONCE = 96
_MOST_CANCELLATION = 5e5
"""Up to this ratio of the terms to their sum, single precision leaves a result good to 1%."""


def cubic(b: Bispectrum, alm: np.ndarray, *, threads: int | None = None) -> float:
    """The cubic form T[a], which measures how much of the bispectrum `b` some coefficients hold::

        T[a] = (1/6) Σ B^{m1 m2 m3}_{l1 l2 l3} a_l1m1 a_l2m2 a_l3m3

    Parameters
    ----------
    b : Bispectrum
    alm : (n,) or (field, n) complex array
        In healpy's order. An estimator passes C⁻¹ times the data, in 1/µK, and T then has no unit.
        Coefficients above the shape's lmax play no part.
    threads : int, optional
        By default as many as `use_threads` allows.

    Returns
    -------
    float

    Notes
    -----
    The sum is taken in the precision of `alm`. Where the terms cancel beyond what single precision can
    carry, as those of polarised ISW-lensing do, it is taken again in double. `plain.plain_cubic` is the same
    calculation in plain numpy.
    """
    job = _Job(b, alm, threads)
    value = float(sum(job.map(job.value)))
    return cubic(b, alm.astype(complex), threads=threads) if job.drowned(b, abs(value)) else value


def cubic_gradient(
    b: Bispectrum, alm: np.ndarray, *, threads: int | None = None, legs: ArrayLike = 1
) -> np.ndarray:
    """The gradient of the cubic form, which gives the linear term and non-Gaussian simulations::

        ∇T[a]_lm = ∂T[a] / ∂a*_lm,    so that    Σ_lm a*_lm ∇T[a]_lm = 3 T[a]

    Parameters
    ----------
    b, alm, threads
        As for `cubic`.
    legs : float, (3,) array or (term, 3) array
        Multiplies the derivative through each term's X, Y and Z.

    Returns
    -------
    complex array
        With the shape and the precision of `alm`. It is in µK if `alm` is in 1/µK.

    Notes
    -----
    `plain.plain_cubic_gradient` is the same calculation in plain numpy.
    """
    return cubic_gradients([b], alm, threads=threads, legs=legs)[0]


def cubic_gradients(
    bispectra: Sequence[Bispectrum], alm: np.ndarray, *, threads: int | None = None, legs: ArrayLike = 1
) -> np.ndarray:
    """`cubic_gradient` of several shapes in one pass, which shares the Legendre recursion among them.

    Parameters
    ----------
    bispectra : sequence of Bispectrum
        They must agree in lmax and in fields.
    alm, threads, legs
        As for `cubic_gradient`. If `legs` has a row for each term, the shapes' terms follow each other.

    Returns
    -------
    complex array
        With a first axis for the shapes, and then the axes of `alm`.
    """
    b, bounds = _side_by_side(bispectra)
    job = _Job(b, alm, threads)
    legs = np.broadcast_to(legs, b.terms.shape)
    x, y, z = job.sizes[b.terms.T]
    weights = b.weights[:, None] / 6 * np.stack([y * z, x * z, x * y], axis=1) * legs
    for i, j in ((0, 1), (0, 2), (1, 2)):  # a filter that stands on two legs needs one product
        same = b.terms[:, i] == b.terms[:, j]
        weights[same, i] += weights[same, j]
        weights[same, j] = 0
    # Move the sizes out of the weights and the bank, to keep single precision in range.
    largest = np.zeros(len(b.filters))
    np.maximum.at(largest, b.terms, np.abs(weights))
    bank = b.filters * largest[:, None, None]
    norms = np.array([np.abs(part).max(axis=0, initial=0) for part in np.split(bank, bounds[1:-1])])
    weights = job.unit(weights, largest[b.terms])
    banks = job.banks(job.unit(bank, np.repeat(norms, np.diff(bounds), axis=0)))
    totals = np.zeros((len(bispectra), *job.alm.shape), complex)
    for part in job.map(lambda rings: job.gradient(rings, weights, banks, bounds)):
        totals += part
    totals[..., : b.lmax + 1].imag = 0

    gradients = np.empty((len(bispectra), *alm.shape), alm.dtype)
    own_legs = np.split(legs, np.cumsum([len(each) for each in bispectra]))
    for index, each in enumerate(bispectra):
        total = scale(norms[index] / 2, totals[index])
        if job.drowned(each, np.sqrt((power(total) * job.spectrum).sum() / 3)):
            gradients[index] = cubic_gradient(
                each, alm.astype(complex), threads=threads, legs=own_legs[index]
            )
        else:
            gradients[index] = resize(total, alm_lmax(alm)).reshape(alm.shape)
    return gradients


def _side_by_side(bispectra: Sequence[Bispectrum]) -> tuple[Bispectrum, np.ndarray]:
    """The sum of `bispectra`, in which each keeps its own ℓ-filters, and the row at which those begin."""
    bounds = np.cumsum([0, *(len(b.filters) for b in bispectra)])
    if len(bispectra) == 1:  # a whole shape's bank is too large to copy
        return bispectra[0], bounds
    _, fields = common_layout(bispectra)
    filters = np.concatenate([b.filters for b in bispectra])
    terms = np.concatenate([b.terms + start for b, start in zip(bispectra, bounds, strict=False)])
    return Bispectrum(filters, terms, np.concatenate([b.weights for b in bispectra]), fields), bounds


@dataclass(frozen=True)
class _Rings:
    """Northern rings with their mirror images. Their λ_lm carry the cube root of the quadrature weight."""

    x: np.ndarray
    first: np.ndarray
    start: np.ndarray
    passes: np.ndarray
    twiddles: np.ndarray


@lru_cache(maxsize=4)
def _grid(lmax: int, real: np.dtype) -> list[_Rings]:
    """The grid that integrates three maps exactly, from the equator to the pole."""
    theta, weights = half_grid(lmax)
    blocks = []
    for end in range(len(theta), 0, -steps.RINGS):
        index = np.arange(end - steps.RINGS, end)  # the last block is filled up with rings of no weight
        angles = theta[np.maximum(index, 0)]
        share = np.where(index >= 0, weights[np.maximum(index, 0)], 0)
        first, start = steps.starting_values(angles, lmax, 1e-6 if real == np.float32 else 1e-14)
        nphi = min(n for a in range(17) for b in range(6) if (n := 2**a * 3**b) > 3 * (len(first) - 1))
        twiddles = np.exp(2j * np.pi * np.arange(nphi) / nphi).view(float).reshape(-1, 2).astype(real)
        passes = np.array(_fft_passes(0, nphi, nphi)).reshape(-1, 4)
        blocks.append(_Rings(np.cos(angles), first, start * np.cbrt(share / nphi), passes, twiddles))
    return blocks


def _fft_passes(start: int, stop: int, span: int) -> list[tuple[int, int, int, int]]:
    """Rows (start, stop, span, radix) that transform each `span` of the range, in a cache-friendly order."""
    if span == 1:
        return []
    if span % 3 == 0:
        radix = 3
    elif span.bit_length() % 2:  # a power of 4
        radix = 4
    else:
        radix = 2
    part = span // radix if span > 256 else stop - start
    return [(start, stop, span, radix)] + [
        row for i in range(start, stop, part) for row in _fft_passes(i, i + part, span // radix)
    ]


@dataclass(frozen=True)
class _Group:
    """Terms whose filters are transformed together."""

    index: np.ndarray
    filters: np.ndarray
    terms: np.ndarray
    """Into `filters`."""


def _groups(b: Bispectrum) -> list[_Group]:
    """Split the terms into groups of few filters, keeping together those that share them."""
    family = np.arange(len(b.filters))
    for _ in range(3):
        np.minimum.at(family, b.terms, family[b.terms].min(axis=1, keepdims=True))
    limit = len(b.filters) / max(1, math.ceil(len(b.filters) / _FILTERS_AT_ONCE))
    parts: list[list[int]] = []
    used: set[int] = set()
    for term in np.argsort(family[b.terms[:, 0]], kind="stable").tolist():
        if not parts or (len(used) >= limit and not used.issuperset(b.terms[term])):
            parts.append([])
            used.clear()
        parts[-1].append(term)
        used.update(b.terms[term])
    unique = (np.unique(b.terms[part], return_inverse=True) for part in parts)
    return [_Group(np.array(part), f, t.reshape(-1, 3)) for part, (f, t) in zip(parts, unique, strict=True)]


class _Job:
    """One evaluation. Every factor is scaled to order one, to keep single precision in range."""

    def __init__(self, b: Bispectrum, alm: np.ndarray, threads: int | None) -> None:
        _check(b, alm)
        self.b = b
        self.real = alm.real.dtype
        self.grid = _grid(b.lmax, alm.real.dtype)
        self.threads = min(thread_count(threads), len(self.grid))
        cut = resize(np.atleast_2d(alm), b.lmax)
        cut[:, : b.lmax + 1].imag = 0
        rms = np.sqrt(power(cut))
        self.alm = scale(np.divide(1, rms, np.zeros_like(rms), where=rms > 0), cut).astype(alm.dtype)
        self.sizes = np.linalg.norm(b.filters * rms, axis=(1, 2))
        self.spectrum = rms**2 * (2 * np.arange(b.lmax + 1) + 1)
        self.groups = _groups(b)
        self.synthesis = self.banks(self.unit(b.filters * rms, self.sizes[:, None, None]))
        widest = max((bank.shape[2] for bank in self.synthesis), default=0)
        self.buffer_size = 4 * (b.lmax + 1) * widest * steps.RINGS
        size = self.threads * (self.buffer_size * self.real.itemsize + 2 * self.alm.nbytes)
        if size > 1e8:
            require_memory(size, "the cubic form", "use fewer threads or single precision")
        self.local = threading.local()

    def drowned(self, b: Bispectrum, size: float) -> bool:
        """Whether a result for `b` of this `size`, in the unit of T, is lost in the rounding of its terms."""
        norms = np.sqrt(np.einsum("nfl,nfl,fl->n", b.filters, b.filters, self.spectrum))
        terms = np.abs(b.weights) @ norms[b.terms].prod(axis=1) / b.lmax
        return bool(self.real == np.float32 and terms > _MOST_CANCELLATION * size)

    def unit(self, values: np.ndarray, norm: np.ndarray) -> np.ndarray:
        """values / norm, without the entries that are too small to matter and would become denormal."""
        ratio = values / np.where(norm > 0, norm, 1)
        return np.where(np.abs(ratio) > np.finfo(self.real).eps ** 2, ratio, 0).astype(self.real)

    def banks(self, filters: np.ndarray) -> list[np.ndarray]:
        """Each group's filters in the layout of the kernels."""
        banks = []
        for group in self.groups:
            count = len(group.filters)
            bank = np.zeros(
                (2, filters.shape[1], count + -count % 3, self.b.lmax // 2 + 1 + steps.PADDING), self.real
            )
            for p in (0, 1):
                bank[p, :, :count, : (self.b.lmax + 2 - p) // 2] = filters[group.filters, :, p::2].swapaxes(
                    0, 1
                )
            banks.append(bank)
        return banks

    def map(self, function: Callable[[_Rings], Any]) -> Iterator[Any]:
        """`function` of each block of rings, on threads."""
        return thread_map(function, self.grid, self.threads)

    def phases(self, rings: _Rings, bank: np.ndarray) -> np.ndarray:
        """The Fourier coefficients in φ of each filtered map on `rings`, in this thread's buffer."""
        if not hasattr(self.local, "buffer"):
            self.local.buffer = steps.aligned(np.empty(self.buffer_size + 16, self.real))
        shape = len(rings.first), 2, bank.shape[2], 2, steps.RINGS
        phases = self.local.buffer[: np.prod(shape)].reshape(shape)
        steps.to_phases(self.alm, self.b.lmax, bank, rings.x, rings.first, rings.start, phases)
        return phases

    def value(self, rings: _Rings) -> float:
        """This block's share of T."""
        sums = np.zeros(len(self.b))
        no_weights = np.zeros((0, 3), self.real)
        for group, bank in zip(self.groups, self.synthesis, strict=True):
            sums[group.index] = steps.multiply(
                self.phases(rings, bank), group.terms, rings.passes, rings.twiddles, no_weights
            )
        return float(sums @ (self.b.weights * self.sizes[self.b.terms].prod(axis=1))) / 6

    def gradient(
        self, rings: _Rings, weights: np.ndarray, banks: list[np.ndarray], bounds: np.ndarray
    ) -> np.ndarray:
        """This block's share of ∇T, before its scale is restored, for the shapes that begin at `bounds`."""
        alm = np.zeros((len(bounds) - 1, *self.alm.shape), self.alm.dtype)
        for group, bank, adjoint in zip(self.groups, self.synthesis, banks, strict=True):
            phases = self.phases(rings, bank)
            steps.multiply(phases, group.terms, rings.passes, rings.twiddles, weights[group.index])
            own = np.searchsorted(group.filters, bounds)
            steps.from_phases_by_shape(
                alm, own, self.b.lmax, adjoint, rings.x, rings.first, rings.start, phases
            )
        return alm


def _check(b: Bispectrum, alm: np.ndarray) -> None:
    if not isinstance(alm, np.ndarray) or alm.dtype not in (np.complex64, np.complex128):
        raise InputError("alm is not an array of complex64 or complex128: pass coefficients, not a map.")
    if alm.ndim not in (1, 2) or len(np.atleast_2d(alm)) != len(b.fields):
        raise InputError(f"alm has shape {alm.shape}: for fields {b.fields!r} give ({len(b.fields)}, n).")
    if alm_lmax(alm) < b.lmax:
        raise InputError(
            f"alm ends at l = {alm_lmax(alm)}, below {b.lmax}: cut the shape with .truncated(lmax)."
        )
    if not np.isfinite(alm).all():
        raise InputError("alm is not finite: remove the NaN or infinity.")
