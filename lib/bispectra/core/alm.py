"""Harmonic coefficients in healpy's order, and the covariances that act on them.

A real field has a_l,−m = (−1)^m a*_lm, so only the n = (lmax + 1)(lmax + 2) / 2 coefficients with m ≥ 0 are
stored: first every l at m = 0, then every l at m = 1, and so on. Inside the library a_lm have the shape
(field, n), and spectra the shape (field, field, l). The public functions also take (n,) and (l,) for a single
field.
"""

from functools import lru_cache
from math import isqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError

Seed = int | np.random.Generator | np.random.SeedSequence


def check_fields(fields: str) -> str:
    """Return `fields` if it is "T" (temperature), "E" (E-mode polarisation) or "TE", and refuse it if not."""
    if fields not in ("T", "E", "TE"):
        raise InputError(f"fields is {fields!r}: choose 'T', 'E' or 'TE'.")
    return fields


def alm_size(lmax: int) -> int:
    """The number of coefficients with 0 ≤ m ≤ l ≤ lmax."""
    return (lmax + 1) * (lmax + 2) // 2


def alm_lmax(alm: np.ndarray) -> int:
    """The lmax that the length n of `alm` (..., n) implies. A length that fits none is refused."""
    lmax = (isqrt(8 * alm.shape[-1] + 1) - 3) // 2
    if alm_size(lmax) != alm.shape[-1]:
        raise InputError(f"{alm.shape[-1]} coefficients fit no lmax: pass a_lm with mmax = lmax, not a map.")
    return lmax


@lru_cache(maxsize=8)
def degrees(lmax: int) -> np.ndarray:
    """The l of each coefficient up to `lmax`, as a read-only array (n,)."""
    ell = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])
    ell.flags.writeable = False
    return ell


def resize(alm: np.ndarray, lmax: int) -> np.ndarray:
    """A copy of `alm` (..., n) that is cut, or padded with zeros, to `lmax`."""
    old = alm_lmax(alm)
    if lmax <= old:
        return np.compress(degrees(old) <= lmax, alm, axis=-1)
    padded = np.zeros((*alm.shape[:-1], alm_size(lmax)), alm.dtype)
    padded[..., degrees(lmax) <= old] = alm
    return padded


def resize_spectra(spectra: np.ndarray, lmax: int) -> np.ndarray:
    """A copy of the functions `spectra` (..., l) that is cut, or padded with zeros, to `lmax`."""
    missing = max(0, lmax + 1 - spectra.shape[-1])
    return np.pad(spectra[..., : lmax + 1], [(0, 0)] * (spectra.ndim - 1) + [(0, missing)])


def inner(a: np.ndarray, b: np.ndarray) -> float:
    """The inner product Σ a*_lm b_lm of `a` and `b` (..., n), over fields, l and all m, negative ones too."""
    zonal = (..., slice(alm_lmax(a) + 1))
    return float(2 * np.vdot(a, b).real - np.vdot(a[zonal], b[zonal]).real)


def power(alm: np.ndarray) -> np.ndarray:
    """The power spectrum of each field, Ĉ_l = Σ_m abs(a_lm)² / (2l + 1).

    Parameters
    ----------
    alm : (..., n) complex array

    Returns
    -------
    (..., l) array
        In the square of the unit of `alm`, and in double precision.
    """
    lmax = alm_lmax(alm)
    squares = np.square(alm.real, dtype=float) + np.square(alm.imag, dtype=float)
    squares[..., lmax + 1 :] *= 2
    sums = np.apply_along_axis(lambda row: np.bincount(degrees(lmax), row), -1, squares)
    return sums / (2 * np.arange(lmax + 1) + 1)


def scale(factor: np.ndarray, alm: np.ndarray) -> np.ndarray:
    """Multiply coefficients by a function of l, or by a matrix that mixes the fields at each l.

    Parameters
    ----------
    factor : (l,), (field, l) or (field, field, l) array
    alm : (field, n) complex array

    Returns
    -------
    (field, n) complex array
        f_l a_lm, or for a matrix Σ_g f_l^fg a_lm^g.
    """
    factor = np.take(factor, degrees(alm_lmax(alm)), axis=-1)
    return factor * alm if factor.ndim < 3 else (factor * alm).sum(axis=1)


def split_seed(seed: Seed, count: int) -> list[np.random.Generator]:
    """Make `count` independent random streams from one `seed`.

    A `Generator` moves on with each call, but a number or a `SeedSequence` always gives the same streams.
    """
    if isinstance(seed, np.random.SeedSequence):
        seed = np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key, pool_size=seed.pool_size)
    return np.random.default_rng(seed).spawn(count)


def private_seed(purpose: str, seed: int = 0, index: int = 0) -> np.random.SeedSequence:
    """A random stream of the library's own, which no number or `spawn` of a user's leads to.

    So a map that a user simulates from some seed is never among the library's own simulations.

    Parameters
    ----------
    purpose : str
        What the stream is for. Different purposes give independent streams.
    seed : int
        The user's seed.
    index : int
        Which of several streams, such as the number of a simulation.
    """
    return np.random.SeedSequence(seed, spawn_key=[*f"bispectra {purpose}".encode(), index])


def white(lmax: int, count: int, seed: Seed) -> np.ndarray:
    """Gaussian random coefficients with C_l = 1.

    Parameters
    ----------
    lmax : int
    count : int
        The number of fields.
    seed : int, Generator or SeedSequence
        The coefficients are drawn l by l, so one seed gives one sky at any lmax.

    Returns
    -------
    (count, n) complex array
    """
    draws = np.random.default_rng(seed).standard_normal((alm_size(lmax), count, 2))
    ell = degrees(lmax)
    m = np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))
    alm = draws.view(complex)[ell * (ell + 1) // 2 + m, :, 0].T.copy()
    alm[:, : lmax + 1].imag = 0
    alm[:, lmax + 1 :] *= np.sqrt(0.5)
    return alm


def as_covariance(cl: ArrayLike, count: int, lmax: int) -> np.ndarray:
    """Check a user's power spectrum, and bring it to the form that the library uses.

    Parameters
    ----------
    cl : (l,) or (field, field, l) array
        C_l from l = 0. A masked diagonal entry (numpy.ma) marks a multipole that the survey does not
        measure in that field.
    count : int
        The number of fields that it must have.
    lmax : int
        The multipole that it must reach, and at which it is cut.

    Returns
    -------
    (count, count, lmax + 1) array
        The variance is infinite below l = 2, and wherever a field is not measured.
    """
    unmeasured = np.ma.getmaskarray(np.ma.asarray(cl))
    matrix = np.array(np.ma.getdata(cl), dtype=float)
    if matrix.ndim == 1:
        matrix = matrix[None, None]
        unmeasured = unmeasured[None, None]
    if matrix.ndim != 3 or matrix.shape[:2] != (count, count):
        wanted = "(l,)" if count == 1 else f"({count}, {count}, l), the covariance of the fields at each l"
        raise InputError(f"cl has shape {np.shape(cl)}: for {count} field(s) give {wanted}.")
    if matrix.shape[-1] <= lmax:
        raise InputError(f"cl is too short, ending at l = {matrix.shape[-1] - 1}: extend it to l = {lmax}.")
    matrix = matrix[..., : lmax + 1]
    dropped = np.diagonal(unmeasured).T[:, : lmax + 1] | (np.arange(lmax + 1) < 2)
    unit = np.eye(count)[..., None]
    matrix = np.where(dropped[:, None] | dropped[None], unit, matrix)

    def refuse(bad: Any, fault: str) -> None:
        if bad.any():
            raise InputError(f"cl is {fault} at l = {bad.argmax()}: give a valid C_l from l = 2 to {lmax}.")

    refuse(~np.isfinite(matrix).all(axis=(0, 1)), "not finite")
    refuse(~np.isclose(matrix, matrix.swapaxes(0, 1), atol=0).all(axis=(0, 1)), "not symmetric")
    refuse((np.diagonal(matrix) <= 0).any(axis=1), "not positive")
    refuse(np.linalg.slogdet(matrix.T)[0] <= 0, "not positive definite")
    return np.where(dropped[:, None] & (unit > 0), np.inf, matrix)


def root(covariance: np.ndarray) -> np.ndarray:
    """The lower triangular S^½ with S = S^½ S^½ᵀ, which turns white coefficients into a sky.

    Both S, the `covariance`, and the result are (field, field, l). Infinite variances, as below l = 2,
    become zero.
    """
    infinite = np.isinf(covariance)
    lower = np.linalg.cholesky(np.where(infinite, 1, covariance).T).transpose(1, 2, 0)
    return np.where(infinite, 0, lower)


def whitener(covariance: np.ndarray) -> np.ndarray:
    """The lower triangular W with C⁻¹ = Wᵀ W, which turns a sky into white coefficients.

    Both C, the `covariance`, and the result are (field, field, l). Infinite variances give zero.
    """
    infinite = np.isinf(covariance)
    invertible = root(covariance).transpose(2, 0, 1) + infinite.T  # with 1 where `root` has put a zero
    return np.where(infinite, 0, np.linalg.inv(invertible).transpose(1, 2, 0))


def inverse(covariance: np.ndarray) -> np.ndarray:
    """C⁻¹ at each l of the `covariance` (field, field, l). Infinite variances give zero."""
    w = whitener(covariance)
    return np.einsum("kil,kjl->ijl", w, w)
