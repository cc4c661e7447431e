"""The compiled steps of T and ∇T, on one block of north/south ring pairs.

`phases` has axes (m, parity of l − m, filter × (real, imaginary), ring): the Fourier
coefficients of each filtered map, split into the parts that are even and odd about the
equator. `bank` has axes (parity of l, field, filter, l // 2), and ends in a zero.
Kernels that call each other share this file, because numba's cache tracks single files.
"""

import numba
import numpy as np

_kernel = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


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

    A λ_lm matters once it exceeds `small` on the last ring, which is nearest the equator.
    Until then the recursion carries a scale, because its seed sin^m θ underflows.
    """
    x, log_sin = np.cos(theta), np.log(np.sin(theta))
    first, values = np.zeros(lmax + 1, np.int64), np.zeros((lmax + 1, 2, len(x)))
    log_norm = -0.5 * np.log(4 * np.pi)
    for m in range(lmax + 1):
        log_norm += 0.5 * np.log(1 + 0.5 / m) if m else 0.0
        relative = m * (log_sin - log_sin[-1])
        below, here = np.zeros(len(x)), np.where(relative > -400, (1 - 2 * (m % 2)) * np.exp(relative), 0)
        log_scale, eps, l = log_norm + m * log_sin[-1], _epsilon(m, m, lmax + 3), m
        limit = np.exp(min(np.log(small) - log_scale, 100))
        while l <= lmax:
            if abs(here[-1]) > limit:
                if limit < np.exp(99.999):
                    break
                below, here, log_scale = below / limit, here / limit, log_scale + 100
                limit = np.exp(min(np.log(small) - log_scale, 100))
                continue
            e0, e1, e2 = eps[l - m], eps[l - m + 1], eps[l - m + 2]
            for r in range(len(x)):
                below[r] = (x[r] * here[r] - e0 * below[r]) / e1
                here[r] = (x[r] * below[r] - e1 * here[r]) / e2
            l += 2
        if l > lmax:
            return first[:m].copy(), values[:m].copy()
        first[m], values[m, 0], values[m, 1] = l, below * np.exp(log_scale), here * np.exp(log_scale)
    return first, values


@_kernel
def legendre(m: int, first: int, count: int, x: np.ndarray, start: np.ndarray, table: np.ndarray) -> None:
    """table[p, k] = λ at l = first + 2k + p. Values that would become denormal in a product are zero."""
    below, here = start[0].copy(), start[1].copy()
    eps = _epsilon(m, first, first + 2 * count + 1)
    inverse = 1 / eps[1:]
    for k in range(count):
        e0, e1, i1, i2 = eps[2 * k], eps[2 * k + 1], inverse[2 * k], inverse[2 * k + 1]
        for r in range(len(x)):
            even = here[r]
            odd = (x[r] * even - e0 * below[r]) * i1
            below[r], here[r] = odd, (x[r] * odd - e1 * even) * i2
            table[0, k, r] = even if abs(even) > 1e-18 else 0.0
            table[1, k, r] = odd if abs(odd) > 1e-18 else 0.0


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
    """phases = Σ_l filter_l a_lm λ_lm(θ), summed over fields: one matrix product for each m and parity."""
    fields, filters, size = bank.shape[1:]
    table, scratch = np.empty((2, size, len(x)), bank.dtype), np.empty(2 * filters * size, bank.dtype)
    real, imaginary = np.empty(size, bank.dtype), np.empty(size, bank.dtype)
    for m in range(len(first)):
        count = (lmax - first[m]) // 2 + 1
        legendre(m, first[m], count, x, start[m], table)
        rows = scratch[: 2 * filters * count].reshape(2 * filters, count)
        for p in range(2):
            l = first[m] + p
            for field in range(fields):
                real[count - 1] = imaginary[count - 1] = 0
                for k in range((lmax - l) // 2 + 1):
                    a = alm[field, m * (2 * lmax + 1 - m) // 2 + l + 2 * k]
                    real[k], imaginary[k] = a.real, a.imag
                for f in range(filters):
                    weights, re, im = bank[l % 2, field, f, l // 2 :], rows[2 * f], rows[2 * f + 1]
                    if field == 0:
                        for k in range(count):
                            re[k], im[k] = weights[k] * real[k], weights[k] * imaginary[k]
                    else:
                        for k in range(count):
                            re[k] += weights[k] * real[k]
                            im[k] += weights[k] * imaginary[k]
            np.dot(rows, table[p, :count], phases[m, p])


@_kernel
def from_phases(
    alm: np.ndarray,
    lmax: int,
    bank: np.ndarray,
    x: np.ndarray,
    first: np.ndarray,
    start: np.ndarray,
    phases: np.ndarray,
) -> None:
    """Add the adjoint of `to_phases` to `alm`."""
    fields, filters, size = bank.shape[1:]
    table, scratch = np.empty((2, size, len(x)), bank.dtype), np.empty(2 * filters * size, bank.dtype)
    real, imaginary = np.empty(size, bank.dtype), np.empty(size, bank.dtype)
    for m in range(len(first)):
        count = (lmax - first[m]) // 2 + 1
        legendre(m, first[m], count, x, start[m], table)
        rows = scratch[: 2 * filters * count].reshape(2 * filters, count)
        for p in range(2):
            l = first[m] + p
            np.dot(phases[m, p], table[p, :count].T, rows)
            for field in range(fields):
                real[:count] = imaginary[:count] = 0
                for f in range(filters):
                    weights, re, im = bank[l % 2, field, f, l // 2 :], rows[2 * f], rows[2 * f + 1]
                    for k in range(count):
                        real[k] += weights[k] * re[k]
                        imaginary[k] += weights[k] * im[k]
                for k in range((lmax - l) // 2 + 1):
                    alm[field, m * (2 * lmax + 1 - m) // 2 + l + 2 * k] += complex(real[k], imaginary[k])


@_kernel
def pack(phases: np.ndarray, f: int, ring: int, out: np.ndarray) -> None:
    """The spectrum of north + i south for filter `f`, from `ring` on, as (φ, ring × (real, imaginary))."""
    size, lanes = len(out), out.shape[1] // 2
    out[len(phases) : size - len(phases) + 1] = 0
    for m in range(len(phases)):
        even_re, even_im = phases[m, 0, 2 * f, ring:], phases[m, 0, 2 * f + 1, ring:]
        odd_re, odd_im = phases[m, 1, 2 * f, ring:], phases[m, 1, 2 * f + 1, ring:]
        up, down = out[m], out[(size - m) % size]
        for r in range(lanes):
            north_re, north_im = even_re[r] + odd_re[r], even_im[r] + odd_im[r]
            south_re, south_im = even_re[r] - odd_re[r], even_im[r] - odd_im[r]
            up[2 * r], up[2 * r + 1] = north_re - south_im, south_re + north_im
            down[2 * r], down[2 * r + 1] = north_re + south_im, south_re - north_im


@_kernel
def unpack(phases: np.ndarray, f: int, ring: int, spectrum: np.ndarray) -> None:
    """Twice the adjoint of `pack`."""
    size, lanes = len(spectrum), spectrum.shape[1] // 2
    for m in range(len(phases)):
        even_re, even_im = phases[m, 0, 2 * f, ring:], phases[m, 0, 2 * f + 1, ring:]
        odd_re, odd_im = phases[m, 1, 2 * f, ring:], phases[m, 1, 2 * f + 1, ring:]
        up, down = spectrum[m], spectrum[(size - m) % size]
        for r in range(lanes):
            north_re, north_im = up[2 * r] + down[2 * r], up[2 * r + 1] - down[2 * r + 1]
            south_re, south_im = up[2 * r + 1] + down[2 * r + 1], down[2 * r] - up[2 * r]
            even_re[r], even_im[r] = north_re + south_re, north_im + south_im
            odd_re[r], odd_im[r] = north_re - south_re, north_im - south_im


@_kernel
def triple_sum(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> float:
    """Σ x y z."""
    total = x.dtype.type(0)
    for i in range(len(x)):
        total += x[i] * y[i] * z[i]
    return total


@_kernel
def add_product(out: np.ndarray, fresh: bool, weight: float, y: np.ndarray, z: np.ndarray) -> None:
    """out += weight y z, or = if `fresh`."""
    factor = out.dtype.type(weight)
    if fresh:
        for i in range(len(out)):
            out[i] = factor * y[i] * z[i]
    else:
        for i in range(len(out)):
            out[i] += factor * y[i] * z[i]
