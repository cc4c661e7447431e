"""The cubic form T[a] and its gradient (Section VIII).

T[a] = (1/6) Σ_i w_i ∫ X_a Y_a Z_a, where X_a is the map of X_l a_lm. The integral is exact on
a Gauss-Legendre grid. For each block of rings, one Legendre recursion serves every filter
through a matrix product. Then a few rings at a time go through the FFT, and are multiplied
while they are in cache. The gradient retraces the same steps.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import ducc0
import numpy as np
from numpy.typing import ArrayLike

from . import kernels
from .alm import alm_lmax, power, resize, scale
from .bispectrum import Bispectrum
from .errors import InputError
from .resources import require_memory, thread_count, thread_map

_FILTERS_AT_ONCE = 96
_FFT_BYTES = 400_000
"""Size of one filter's maps in the FFT step, so that a term's maps stay in cache."""


def cubic(b: Bispectrum, alm: np.ndarray, *, threads: int | None = None) -> float:
    """T[a] = (1/6) Σ B^{m1 m2 m3}_{l1 l2 l3} a a a, in the precision of `alm`.

    Coefficients above the shape's lmax play no part.
    """
    job = _Job(b, alm, threads)
    return float(sum(job.map(job.value)))


def cubic_gradient(
    b: Bispectrum, alm: np.ndarray, *, threads: int | None = None, legs: ArrayLike = 1
) -> np.ndarray:
    """∇T[a] = ∂T/∂a*, shaped like `alm`, so that Σ a* ∇T over all m is 3T.

    `legs`, of shape (3,) or (term, 3), multiplies the derivative through each term's X, Y and Z.
    """
    job = _Job(b, alm, threads)
    x, y, z = job.sizes[b.terms.T]
    weights = b.weights[:, None] / 6 * np.stack([y * z, x * z, x * y], axis=1) * np.asarray(legs)
    largest = np.zeros(len(b.filters))
    np.maximum.at(largest, b.terms, np.abs(weights))
    bank = b.filters * largest[:, None, None]
    norm = np.abs(bank).max(axis=0, initial=0)
    weights, banks = job.unit(weights, largest[b.terms]), job.banks(job.unit(bank, norm))
    total = np.zeros(job.alm.shape, complex)
    for part in job.map(lambda rings: job.gradient(rings, weights, banks)):
        total += part
    total[:, : b.lmax + 1].imag = 0
    return resize(scale(norm / 2, total), alm_lmax(alm)).astype(alm.dtype).reshape(alm.shape)


@dataclass(frozen=True)
class _Rings:
    """Northern rings with their mirror images. Their λ_lm carry the cube root of the quadrature weight."""

    x: np.ndarray
    first: np.ndarray
    start: np.ndarray
    nphi: int


@lru_cache(maxsize=4)
def _grid(lmax: int, single: bool) -> list[_Rings]:
    """The grid that integrates three maps exactly, from the equator to the pole."""
    pairs = (3 * lmax // 2 + 2) // 2
    theta, weights = ducc0.misc.GL_thetas(2 * pairs), ducc0.misc.GL_weights(2 * pairs, 1)
    size, blocks = 64 if pairs > 256 else 32, []
    for end in range(pairs, 0, -size):
        count = min(size, end + -end % 16)
        index = np.arange(end - count, end)
        angles, share = theta[np.maximum(index, 0)], np.where(index < 0, 0, weights[np.maximum(index, 0)])
        first, start = kernels.starting_values(angles, lmax, 1e-7 if single else 1e-14)
        nphi = ducc0.fft.good_size(3 * len(first) - 2)
        blocks.append(_Rings(np.cos(angles), first, start * np.cbrt(share / nphi), nphi))
    return blocks


@dataclass(frozen=True)
class _Group:
    """Terms whose filters are transformed together."""

    filters: np.ndarray
    steps: list[tuple[int, list[int], list[int], list[int]]]
    """For each term: its index, its legs among `filters`, those first used here, and those last used here."""


def _groups(b: Bispectrum) -> list[_Group]:
    """Split the terms into groups, keeping together those that share filters."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = np.ones(2 * len(b)), (np.repeat(b.terms[:, 0], 2), b.terms[:, 1:].ravel())
    family = connected_components(coo_array(links, shape=(len(b.filters),) * 2), directed=False)[1]
    limit = len(b.filters) / -(-len(b.filters) // _FILTERS_AT_ONCE) if len(b) else 0
    parts: list[tuple[dict[int, int], list[tuple[int, list[int], list[int], list[int]]]]] = []
    for term in np.argsort(family[b.terms[:, 0]], kind="stable"):
        if not parts or (len(parts[-1][0]) >= limit and not parts[-1][0].keys() >= set(b.terms[term])):
            parts.append(({}, []))
        slots, steps = parts[-1]
        known = len(slots)
        legs = [slots.setdefault(f, len(slots)) for f in b.terms[term].tolist()]
        steps.append((int(term), legs, list(range(known, len(slots))), []))
    for _, steps in parts:
        for f, done in {f: step[3] for step in steps for f in step[1]}.items():
            done.append(f)
    return [_Group(np.array(list(slots)), steps) for slots, steps in parts]


class _Job:
    """One evaluation. Every factor is scaled to order one, to keep single precision in range."""

    def __init__(self, b: Bispectrum, alm: np.ndarray, threads: int | None) -> None:
        _check(b, alm)
        self.b, self.threads, self.real, self.complex = b, thread_count(threads), alm.real.dtype, alm.dtype
        cut = resize(np.atleast_2d(alm), b.lmax)
        cut[:, : b.lmax + 1].imag = 0
        rms = np.sqrt(power(cut))
        self.alm = scale(np.divide(1, rms, np.zeros_like(rms), where=rms > 0), cut).astype(alm.dtype)
        self.sizes = np.linalg.norm(b.filters * rms, axis=(1, 2))
        self.groups = _groups(b)
        self.synthesis = self.banks(self.unit(b.filters * rms, self.sizes[:, None, None]))
        self.grid = _grid(b.lmax, alm.dtype == np.complex64)
        widest = max((len(group.filters) for group in self.groups), default=0)
        self.buffer_size = 4 * (b.lmax + 1) * widest * len(self.grid[0].x)
        size = min(self.threads, len(self.grid)) * (
            self.buffer_size * self.real.itemsize + 2 * self.alm.nbytes
        )
        require_memory(size, "the cubic form", "use fewer threads or single precision")
        self.local = threading.local()

    def unit(self, values: np.ndarray, norm: np.ndarray) -> np.ndarray:
        """values / norm, without the entries that are too small to matter and would become denormal."""
        ratio = values / np.where(norm > 0, norm, 1)
        return np.where(np.abs(ratio) > np.finfo(self.real).eps ** 2, ratio, 0)

    def banks(self, filters: np.ndarray) -> list[np.ndarray]:
        """Each group's filters in the layout of the kernels."""
        padded = np.pad(filters.astype(self.real), [(0, 0), (0, 0), (0, 3 - self.b.lmax % 2)])
        split = padded.reshape(*padded.shape[:2], padded.shape[2] // 2, 2)
        return [np.ascontiguousarray(split[group.filters].transpose(3, 1, 0, 2)) for group in self.groups]

    def map(self, function: Callable[[_Rings], Any]) -> Iterator[Any]:
        return thread_map(function, self.grid, self.threads)

    def phases(self, rings: _Rings, bank: np.ndarray) -> np.ndarray:
        if not hasattr(self.local, "buffer"):
            self.local.buffer = np.empty(self.buffer_size, self.real)
        shape = len(rings.first), 2, 2 * bank.shape[2], len(rings.x)
        phases = self.local.buffer[: np.prod(shape)].reshape(shape)
        kernels.to_phases(self.alm, self.b.lmax, bank, rings.x, rings.first, rings.start, phases)
        return phases

    def value(self, rings: _Rings) -> float:
        """This block's share of T."""
        sums, maps = np.zeros(len(self.b)), _Maps(rings, self.real, self.complex)
        for group, bank in zip(self.groups, self.synthesis, strict=True):
            phases = self.phases(rings, bank)
            for ring in range(0, len(rings.x), maps.lanes):
                live: dict[int, np.ndarray] = {}
                for term, (x, y, z), new, done in group.steps:
                    live.update((f, maps.synthesise(phases, f, ring)) for f in new)
                    sums[term] += kernels.triple_sum(live[x], live[y], live[z])
                    maps.free.extend(live.pop(f) for f in done)
        return float(sums @ (self.b.weights * self.sizes[self.b.terms].prod(axis=1))) / 6

    def gradient(self, rings: _Rings, weights: np.ndarray, banks: list[np.ndarray]) -> np.ndarray:
        """This block's share of ∇T, before its scale is restored."""
        alm, maps = np.zeros_like(self.alm), _Maps(rings, self.real, self.complex)
        for group, bank, adjoint in zip(self.groups, self.synthesis, banks, strict=True):
            phases = self.phases(rings, bank)
            for ring in range(0, len(rings.x), maps.lanes):
                live: dict[int, np.ndarray] = {}
                sums: dict[int, np.ndarray] = {}
                for term, legs, new, done in group.steps:
                    live.update((f, maps.synthesise(phases, f, ring)) for f in new)
                    for f in dict.fromkeys(legs):
                        leg, fresh = legs.index(f), f not in sums
                        weight = sum(weights[term, i] for i in range(3) if legs[i] == f)
                        out = sums[f] = maps.take() if fresh else sums[f]
                        kernels.add_product(out, fresh, weight, live[legs[leg - 1]], live[legs[leg - 2]])
                    for f in done:
                        maps.analyse(sums[f], phases, f, ring)
                        maps.free += [live.pop(f), sums.pop(f)]
            kernels.from_phases(alm, self.b.lmax, adjoint, rings.x, rings.first, rings.start, phases)
        return alm


class _Maps:
    """Reusable maps of a few ring pairs, with the north as the real part and the south as the imaginary."""

    def __init__(self, rings: _Rings, real: np.dtype, complex: np.dtype) -> None:
        fitting = _FFT_BYTES / (rings.nphi * complex.itemsize)
        self.lanes = max(n for n in (4, 8, 16, len(rings.x)) if n == 4 or n <= fitting)
        self.nphi, self.real, self.complex = rings.nphi, real, complex
        self.free: list[np.ndarray] = []

    def take(self) -> np.ndarray:
        return self.free.pop() if self.free else np.empty(2 * self.lanes * self.nphi, self.real)

    def synthesise(self, phases: np.ndarray, f: int, ring: int) -> np.ndarray:
        flat = self.take()
        kernels.pack(phases, f, ring, flat.reshape(self.nphi, -1))
        self._fft(flat, forward=False)
        return flat

    def analyse(self, flat: np.ndarray, phases: np.ndarray, f: int, ring: int) -> None:
        self._fft(flat, forward=True)
        kernels.unpack(phases, f, ring, flat.reshape(self.nphi, -1))

    def _fft(self, flat: np.ndarray, forward: bool) -> None:
        rings = flat.view(self.complex).reshape(self.nphi, -1)
        ducc0.fft.c2c(rings, axes=(0,), forward=forward, out=rings)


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
