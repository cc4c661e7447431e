"""The compiled steps of T and ∇T, on one block of `RINGS` north/south ring pairs.

`phases` has axes (m, parity of l − m, filter, real or imaginary, ring): the Fourier coefficients
of each filtered map, in parts that are even and odd about the equator. `bank` has axes
(parity of l, field, filter, l // 2), with zeros that fill up tiles: to a multiple of 3 filters, and
`PADDING` more in l. A "filter" here is an ℓ-filter, and λ_lm(θ) is Y_lm(θ, 0). `kernels.plain` shows in plain
numpy what these steps add up to.

Kernels that call each other share this file, because numba's cache tracks single files.
"""

from typing import Any

import numpy as np

from ..core.resources import compiled
from .simd import (
    REGISTER,
    TILE,
    conjugate,
    load_complex,
    load_one,
    load_row,
    prefetch,
    store_complex,
    store_row,
    times_i,
    total,
    zero_row,
)

RINGS = 64
PADDING = 65

_kernel = compiled(nogil=True, fastmath=True, error_model="numpy")


@_kernel
def _epsilon(m: int, start: int, stop: int) -> np.ndarray:
    """ε_l of the recursion ε_l+1 λ_l+1 = cos θ λ_l − ε_l λ_l−1, for l in the range."""
    out = np.empty(stop - start)
    for i in range(len(out)):
        l = float(start + i)
        out[i] = np.sqrt((l * l - m * m) / abs(4 * l * l - 1))
    return out


@_kernel
def starting_values(theta: np.ndarray, lmax: int, small: float) -> tuple[np.ndarray, np.ndarray]:
    """For each m that matters, the first l (with l − m even) at which it does, and λ_l−1 and λ_l there.

    `theta` has the colatitudes of the rings in radians, and l goes up to `lmax`.
    A λ_lm matters once it exceeds `small` on the last ring, which is nearest the equator.
    Until then the recursion carries a scale, because its seed sin^m θ underflows.
    """
    x = np.cos(theta)
    log_sin = np.log(np.sin(theta))
    first = np.zeros(lmax + 1, np.int64)
    values = np.zeros((lmax + 1, 2, len(x)))
    log_norm = -0.5 * np.log(4 * np.pi)
    for m in range(lmax + 1):
        log_norm += 0.5 * np.log(1 + 0.5 / m) if m else 0.0
        relative = m * (log_sin - log_sin[-1])
        below = np.zeros(len(x))
        here = np.where(relative > -400, (1 - 2 * (m % 2)) * np.exp(relative), 0)
        log_scale = log_norm + m * log_sin[-1]
        eps = _epsilon(m, m, lmax + 3)
        l = m
        limit = np.exp(min(np.log(small) - log_scale, 200))
        while l <= lmax and abs(here[-1]) <= limit:
            if abs(here[-1]) > 1e40:
                below *= 1e-40
                here *= 1e-40
                log_scale += np.log(1e40)
                limit = np.exp(min(np.log(small) - log_scale, 200))
            e0 = eps[l - m]
            e1 = eps[l - m + 1]
            e2 = eps[l - m + 2]
            for r in range(len(x)):
                below[r] = (x[r] * here[r] - e0 * below[r]) / e1
                here[r] = (x[r] * below[r] - e1 * here[r]) / e2
            l += 2
        if l > lmax:
            return first[:m].copy(), values[:m].copy()
        first[m] = l
        values[m, 0] = below * np.exp(log_scale)
        values[m, 1] = here * np.exp(log_scale)
    return first, values


@_kernel
def legendre(m: int, first: int, count: int, x: np.ndarray, start: np.ndarray, table: np.ndarray) -> None:
    """Fill `table` (2, k, ring) with λ_lm at l = first + 2k + p for k < `count`, as table[p, k].

    `x` is cos θ on each ring, and `start` is this `m`'s entry of `starting_values`. Values that would become
    denormal in a product are zero.
    """
    below = start[0].copy()
    here = start[1].copy()
    eps = _epsilon(m, first, first + 2 * count + 1)
    inverse = 1 / eps[1:]
    for k in range(count):
        e0 = eps[2 * k]
        e1 = eps[2 * k + 1]
        i1 = inverse[2 * k]
        i2 = inverse[2 * k + 1]
        for r in range(len(x)):
            even = here[r]
            odd = (x[r] * even - e0 * below[r]) * i1
            below[r] = odd
            here[r] = (x[r] * odd - e1 * even) * i2
            table[0, k, r] = even if abs(even) > 1e-18 else 0.0
            table[1, k, r] = odd if abs(odd) > 1e-18 else 0.0


@_kernel
def aligned(array: np.ndarray) -> np.ndarray:
    """All but 16 elements of `array`, starting on a cache line."""
    return array[(64 - np.int64(array.ctypes.data) % 64) // array.itemsize :][: len(array) - 16]


@_kernel
def _scratch(size: int, like: np.ndarray) -> np.ndarray:
    """Uninitialised memory for `size` elements of the type of `like`, starting on a cache line."""
    return aligned(np.empty(size + 16, like.dtype))


@_kernel
def _six_sums(
    weights: np.ndarray,
    first: int,
    across: int,
    along: int,
    rows: np.ndarray,
    start: int,
    step: int,
    count: int,
) -> tuple:
    """Σ_k weights[first + j across + k along] × (the row at start + k step), for j = 0 to 5."""
    s0 = s1 = s2 = s3 = s4 = s5 = zero_row(rows)
    for k in range(count):
        row = load_row(rows, start + k * step)
        i = first + k * along
        s0 = s0 + row * load_one(weights, i)
        s1 = s1 + row * load_one(weights, i + across)
        s2 = s2 + row * load_one(weights, i + 2 * across)
        s3 = s3 + row * load_one(weights, i + 3 * across)
        s4 = s4 + row * load_one(weights, i + 4 * across)
        s5 = s5 + row * load_one(weights, i + 5 * across)
    return s0, s1, s2, s3, s4, s5


@_kernel
def to_phases(
    alm: np.ndarray,
    lmax: int,
    bank: np.ndarray,
    x: np.ndarray,
    first: np.ndarray,
    start: np.ndarray,
    phases: np.ndarray,
) -> None:
    """Fill `phases` with Σ_l filter_l a_lm λ_lm(θ), summed over fields: a matrix product per m and parity.

    `alm` is (field, n) up to `lmax`, `x` is cos θ on each ring, and `first` and `start` are from
    `starting_values`. This module's docstring gives the axes of `bank` and `phases`.
    """
    fields, filters, size = bank.shape[1:]
    width = TILE // bank.itemsize
    table = _scratch(2 * size * RINGS, bank).reshape(2, size, RINGS)
    pitch = (size // width + 1) * width
    parts = _scratch(2 * fields * pitch, bank).reshape(fields, 2, pitch)
    weights = _scratch(6 * pitch, bank)
    for m in range(len(first)):
        legendre(m, first[m], (lmax - first[m]) // 2 + 1, x, start[m], table)
        for p in range(2):
            l = first[m] + p
            out = phases[m, p]
            count = (lmax - l) // 2 + 1
            for field in range(fields):
                for k in range(count):
                    a = alm[field, m * (2 * lmax + 1 - m) // 2 + l + 2 * k]
                    parts[field, 0, k] = a.real
                    parts[field, 1, k] = a.imag
                parts[field, :, count : count + width] = 0
            for f in range(0, filters, 3):
                for j in range(6):
                    for k in range(0, count, width):
                        row = zero_row(bank)
                        for field in range(fields):
                            i = ((l % 2 * fields + field) * filters + f + j // 2) * size + l // 2 + k
                            row = row + load_row(bank, i) * load_row(parts, (2 * field + j % 2) * pitch + k)
                        store_row(weights, j * pitch + k, row)
                for ring in range(0, RINGS, width):
                    sums = _six_sums(weights, 0, pitch, 1, table, p * size * RINGS + ring, RINGS, count)
                    for j in range(6):
                        store_row(out, (2 * f + j) * RINGS + ring, sums[j])


def from_phases(
    alm: np.ndarray,
    lmax: int,
    bank: np.ndarray,
    x: np.ndarray,
    first: np.ndarray,
    start: np.ndarray,
    phases: np.ndarray,
) -> None:
    """Add the adjoint of `to_phases` to `alm` (field, n).

    `lmax`, `bank`, `x`, `first`, `start` and `phases` are as they are there.
    """
    from_phases_by_shape(alm[None], np.array([0, bank.shape[2]]), lmax, bank, x, first, start, phases)


@_kernel
def from_phases_by_shape(
    alm: np.ndarray,
    bounds: np.ndarray,
    lmax: int,
    bank: np.ndarray,
    x: np.ndarray,
    first: np.ndarray,
    start: np.ndarray,
    phases: np.ndarray,
) -> None:
    """`from_phases` for several shapes at once, whose `alm` is (shape, field, n).

    Shape s takes the filters from `bounds`[s] up to `bounds`[s + 1], so all shapes share one recursion.
    `lmax`, `bank`, `x`, `first`, `start` and `phases` are as in `to_phases`.

    Each field has its own product. Summing over rings first would let the fields share one, but
    would round before the filters cancel, which costs a factor of 5 in precision.
    """
    fields, filters, size = bank.shape[1:]
    table = _scratch(2 * size * RINGS, bank).reshape(2, size, RINGS)
    parts = np.empty((2, size), bank.dtype)
    table[:] = 0
    for m in range(len(first)):
        legendre(m, first[m], (lmax - first[m]) // 2 + 1, x, start[m], table)
        for p in range(2):
            l = first[m] + p
            rows = phases[m, p]
            count = (lmax - l) // 2 + 1
            place = m * (2 * lmax + 1 - m) // 2 + l
            for shape in range(len(alm)):
                own = bounds[shape + 1] - bounds[shape]
                if own == 0:
                    continue
                for field in range(fields):
                    for k in range(0, count, 6):
                        i = ((l % 2 * fields + field) * filters + bounds[shape]) * size + l // 2 + k
                        for part in range(2):
                            # Six l at a time, summed first over the filters and then over the rings.
                            t0 = t1 = t2 = t3 = t4 = t5 = zero_row(bank)
                            for ring in range(0, RINGS, TILE // bank.itemsize):
                                row = (2 * bounds[shape] + part) * RINGS + ring
                                sums = _six_sums(bank, i, 1, size, rows, row, 2 * RINGS, own)
                                j = (p * size + k) * RINGS + ring
                                t0 = t0 + sums[0] * load_row(table, j)
                                t1 = t1 + sums[1] * load_row(table, j + RINGS)
                                t2 = t2 + sums[2] * load_row(table, j + 2 * RINGS)
                                t3 = t3 + sums[3] * load_row(table, j + 3 * RINGS)
                                t4 = t4 + sums[4] * load_row(table, j + 4 * RINGS)
                                t5 = t5 + sums[5] * load_row(table, j + 5 * RINGS)
                            for j, each in enumerate((t0, t1, t2, t3, t4, t5)):
                                parts[part, k + j] = total(each)
                    for k in range(count):
                        alm[shape, field, place + 2 * k] += complex(parts[0, k], parts[1, k])


@_kernel
def _turn(z: Any, twiddles: np.ndarray, i: int) -> Any:
    """z times the root of unity number `i`."""
    return z * load_one(twiddles, 2 * i) + times_i(z) * load_one(twiddles, 2 * i + 1)


@_kernel
def _fft(z: np.ndarray, passes: np.ndarray, twiddles: np.ndarray, adjoint: bool) -> None:
    """Σ_m z_m exp(imφ) in place, for a register's worth of rings at once, or its adjoint.

    The φ come out in a scrambled order, which no product of maps can notice. The adjoint
    is the transpose with real and imaginary parts swapped.
    """
    lanes = REGISTER // z.itemsize
    real, gap = (lanes, -lanes) if adjoint else (0, lanes)
    for index in range(len(passes)):
        start, stop, span, radix = passes[len(passes) - 1 - index if adjoint else index]
        stride = 2 * lanes * (span // radix)
        turn = len(twiddles) // span
        before = adjoint and span > radix
        after = not adjoint and span > radix
        for block in range(start, stop, span):
            for j in range(span // radix):
                i = 2 * lanes * (block + j) + real
                a = load_complex(z, i, gap)
                b = load_complex(z, i + stride, gap)
                b = _turn(b, twiddles, j * turn) if before else b
                if radix == 2:
                    a, b = a + b, a - b
                else:
                    c = load_complex(z, i + 2 * stride, gap)
                    c = _turn(c, twiddles, 2 * j * turn) if before else c
                    if radix == 3:
                        middle = a - (b + c) * 0.5
                        side = times_i(b - c) * 0.75**0.5
                        a = a + (b + c)
                        b = middle + side
                        c = middle - side
                    else:
                        d = load_complex(z, i + 3 * stride, gap)
                        d = _turn(d, twiddles, 3 * j * turn) if before else d
                        middle = a - c
                        side = times_i(b - d)
                        a, b, c, d = (a + c) + (b + d), middle + side, (a + c) - (b + d), middle - side
                        store_complex(
                            z, i + 3 * stride, gap, _turn(d, twiddles, 3 * j * turn) if after else d
                        )
                    store_complex(z, i + 2 * stride, gap, _turn(c, twiddles, 2 * j * turn) if after else c)
                store_complex(z, i + stride, gap, _turn(b, twiddles, j * turn) if after else b)
                store_complex(z, i, gap, a)


@_kernel
def _exchange(phases: np.ndarray, f: int, ring: int, z: np.ndarray, adjoint: bool) -> None:
    """Fill `z` with the spectrum of north + i south for filter `f`, or write back twice the adjoint."""
    lanes = REGISTER // z.itemsize
    step = phases[0, 0].size
    if not adjoint:
        z[2 * lanes * len(phases) : len(z) - 2 * lanes * (len(phases) - 1)] = 0
    for m in range(len(phases)):
        i = 2 * m * step + 2 * f * RINGS + ring
        plus = 2 * lanes * m
        minus = len(z) - 2 * lanes * m if m else 0
        for ahead in (0, RINGS, step, step + RINGS):
            prefetch(phases, i + 16 * step + ahead)
        if adjoint:
            up = load_complex(z, plus, lanes)
            down = conjugate(load_complex(z, minus, lanes))
            north = up + down
            south = times_i(down - up)
            store_complex(phases, i, RINGS, north + south)
            store_complex(phases, i + step, RINGS, north - south)
        else:
            even = load_complex(phases, i, RINGS)
            odd = load_complex(phases, i + step, RINGS)
            north = even + odd
            south = times_i(even - odd)
            store_complex(z, plus, lanes, north + south)
            store_complex(z, minus, lanes, conjugate(north - south))


@_kernel
def multiply(
    phases: np.ndarray, terms: np.ndarray, passes: np.ndarray, twiddles: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Σ X Y Z over the block's pixels, for each term. A filter's map is kept only until its last term.

    `terms` (term, 3) says which filters each term multiplies. `passes` and `twiddles` are the plan of the
    Fourier transform that turns `phases` into maps: its steps, and its roots of unity.

    Given `weights` (term, leg), it instead replaces each filter's phases by those of the
    weighted sum, over the legs where that filter stands, of the product of the other two.
    """
    lanes = REGISTER // phases.itemsize
    filters = phases.shape[2]
    gradient = len(weights) > 0
    maps = _scratch(4 * filters * lanes * len(twiddles), phases).reshape(filters, 2, -1)
    sums = np.zeros(len(terms))
    last = np.zeros(filters, np.int64)  # the last term that needs each filter
    slot = np.full(filters, -1)  # the row of `maps` that holds each filter's map, if one does
    free = np.arange(filters)  # from the index `live` on, the rows that are not in use
    live = 0
    fresh = np.zeros(filters, np.bool_)  # whether a filter's derivative has still to be started
    for t in range(len(terms)):
        for f in terms[t]:
            last[f] = t
    for ring in range(0, RINGS, lanes):
        for t, legs in enumerate(terms):
            for f in legs:
                if slot[f] < 0:
                    slot[f] = free[live]
                    live += 1
                    fresh[f] = True
                    _exchange(phases, f, ring, maps[slot[f], 0], False)
                    _fft(maps[slot[f], 0], passes, twiddles, False)
            for leg, f in enumerate(legs):
                x = maps[slot[f], 0]
                y = maps[slot[legs[leg - 1]], 0]
                z = maps[slot[legs[leg - 2]], 0]
                out = maps[slot[f], 1]
                if not gradient and leg == 0:
                    partial = phases.dtype.type(0)
                    for i in range(len(x)):
                        partial += x[i] * y[i] * z[i]
                    sums[t] += partial
                elif gradient and (fresh[f] or weights[t, leg] != 0):
                    weight = weights[t, leg]
                    keep = not fresh[f]
                    fresh[f] = False
                    for i in range(len(x)):
                        out[i] = out[i] + weight * y[i] * z[i] if keep else weight * y[i] * z[i]
            for f in legs:
                if last[f] == t and slot[f] >= 0:
                    if gradient:
                        _fft(maps[slot[f], 1], passes, twiddles, True)
                        _exchange(phases, f, ring, maps[slot[f], 1], True)
                    live -= 1
                    free[live] = slot[f]
                    slot[f] = -1
    return sums
