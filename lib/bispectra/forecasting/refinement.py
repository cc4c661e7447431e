"""Fewer ℓ-filters for the same bispectrum, by fitting the ℓ-filters themselves.

The optimiser of Section V can only choose among the terms that it is given. Here the terms are free, and each
is the cube of one ℓ-filter, so that it needs one transform and not three::

    b′(l1, l2, l3) = Σ_i u_i(l1) u_i(l2) u_i(l3)

The whitened u_i are expanded in a basis e_a(l). One sum over every triangle gives the Fisher product G_abc
of b with e_a e_b e_c. The product of two cubes is an integral in position space (Section IV), so that::

    F(b, b′) = F(b) − 2 Σ_i G(u_i, u_i, u_i) + Σ_ij ∫ dz ξ_ij(z)³ / 48π

This distance and its derivatives are exact, and no triangle is visited again.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from ..core.bispectrum import ORDERS, Bispectrum
from ..core.cache import cached
from ..core.errors import BispectraWarning, InputError
from ..core.least_squares import minimise
from ..core.progress import progress
from ..theory.triangles import Sample, whitening
from .harmonic import Block, map_blocks
from .optimizer import Fit, with_coverage
from .position import legendre_quadrature

_START = 14
_ROUGH = 12
"""For each field: the directions that the fit starts with, and the functions that the splines cannot hold."""
_PENALTY = 1e-9
"""The cost of the terms' size, which keeps `triangles.cancellation` to a few hundred."""
_MOST_PARAMETERS = 4000
"""Where the fit gives up. The time of a step grows as their square."""


def refine(b: Bispectrum, cl: ArrayLike, fsky: float = 1.0, *, rtol: float = 1e-4) -> Fit:
    """Fit a bispectrum by a few new ℓ-filters, one to a term. The result is cached.

    T and ∇T cost in proportion to the ℓ-filters, of which this needs several times fewer than `optimize`.

    Parameters
    ----------
    b : Bispectrum
    cl : (l,) or (field, field, l) array
        Signal plus noise in µK², as from `Survey.cl`.
    fsky : float
        The fraction of the sky that is observed.
    rtol : float
        It stops once F(B, B′) ≤ rtol F(B).

    Returns
    -------
    Fit
        If no fit has fewer ℓ-filters than `b`, then B′ is `b`. If the tolerance is out of reach, it warns
        and returns its best.

    Notes
    -----
    Only the distance is promised. The fit stops as soon as it is close enough, and not at a minimum, so the
    amplitude of B′ may be off by up to √rtol. It starts from random sums of singular vectors, whose signs
    depend on rounding, so another processor may find other ℓ-filters, and another number of them.

    Simulate the local shape from its own terms: B′ has no β β α to perturb one leg of.
    """
    matrix = whitening([b], cl, fsky)
    if not 0 < rtol < 1:
        raise InputError(f"rtol is {rtol}: give a number between 0 and 1.")
    arrays = cached(
        "refined", [b.to_arrays(), matrix, rtol], lambda: fitted_filters(b, matrix, rtol).to_arrays()
    )
    fit = Fit.from_arrays(arrays, fields=b.fields, name=b.name, cosmology=b.cosmology)
    if not fit.converged:
        warnings.warn(
            f"{len(fit.bispectrum)} filters reach a relative distance of {fit.distance / fit.fisher:.2g} "
            f"from the shape {b.name}, not {rtol:g}: loosen `rtol`, or use `compress`.",
            BispectraWarning,
            stacklevel=2,
        )
    return fit


def fitted_filters(b: Bispectrum, matrix: np.ndarray, rtol: float) -> Fit:
    """`refine` of `b` to `rtol`, given the whitening `matrix`, without its cache and its warning."""
    basis, start = _basis(b, matrix)
    overlap, total = _overlap(b, basis, matrix, 0.03 * np.sqrt(rtol))
    if total == 0 or len(b.filters) == 1:
        return Fit(b, 0.0, total, True)
    most = len(b.filters) - 1  # with more, nothing would be gained
    u, distance = _grow(_Space(basis, overlap / np.sqrt(total)), start, rtol, most)
    if distance > rtol and len(u) == most:
        return Fit(b, 0.0, total, True)
    fit = replace(
        b,
        filters=np.einsum("lfg,ngl->nfl", np.linalg.pinv(matrix.transpose(2, 0, 1)), u),
        terms=np.repeat(np.arange(len(u)), 3).reshape(-1, 3),
        weights=np.full(len(u), np.sqrt(total)),
        labels={"error": np.full(len(u), b.error)} if b.error else {},
    )
    check = Sample.draw(matrix, 10_000, seed=100)
    return Fit(with_coverage(fit, b, check, check.values(b)), distance * total, total, distance <= rtol)


def _basis(b: Bispectrum, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whitened functions (function, field, l) that can hold the filters, and a few to start the fit with.

    The first are splines, with the leading singular vectors of what the bank holds beyond them. The bank's
    own vectors would serve badly, as they follow the numerical noise of large terms, which cancels in b.
    """
    from scipy.interpolate import BSpline

    count = len(b.fields)
    ell = np.arange(b.lmax + 1.0)
    tilt = np.tile(ell + 2, count) ** -0.5  # so that the singular vectors attend to low l
    size = np.abs(b.weights) * np.linalg.norm(Sample.draw(matrix, 500, seed=0).term_values(b), axis=0)
    importance = np.sqrt(np.bincount(b.terms.ravel(), np.repeat(size, 3), len(b.filters)))[:, None]
    rng = np.random.default_rng(0)
    sums = np.zeros((100 * count, len(tilt)))
    for start in range(0, len(b.filters), 2000):  # random sums of the filters have the same leading vectors
        part = slice(start, start + 2000)
        rows = _unit(np.einsum("fgl,ngl->nfl", matrix, b.filters[part]).reshape(-1, len(tilt)) * tilt)
        sums += rng.standard_normal((len(sums), len(rows))) @ (rows * importance[part])
    x = 4 * np.log(ell + 3) + ell / 40
    splines = BSpline.design_matrix(x, np.arange(-5.0, x[-1] + 6), 5).toarray()
    splines = _unit(np.einsum("fgl,ls->sgfl", matrix, splines).reshape(-1, len(tilt)))
    space = _leading(_unit(splines * tilt), 1e-6)
    smooth = sums @ space.T @ space
    floor = 1e-9 * np.linalg.norm(sums)
    rough = _leading(sums - smooth, floor)[: _ROUGH * count]
    first = _leading(smooth, floor)[: _START * count]
    basis = np.vstack([splines, _unit(rough / tilt)])
    return basis.reshape(len(basis), count, -1), first / tilt


def _unit(rows: np.ndarray) -> np.ndarray:
    """`rows`, each scaled to unit length."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _leading(rows: np.ndarray, floor: float) -> np.ndarray:
    """The right singular vectors of `rows` whose singular values exceed `floor`."""
    _, singular, vectors = np.linalg.svd(rows, full_matrices=False)
    return vectors[singular > floor]


def _overlap(
    b: Bispectrum, basis: np.ndarray, matrix: np.ndarray, precision: float
) -> tuple[np.ndarray, float]:
    """G_abc for the functions `basis`, and F(b), from one sum over every triangle."""

    def contract(block: Block) -> tuple[tuple[np.ndarray, ...], np.ndarray, float]:
        legs = [
            basis[..., l[: len(l) // len(matrix)]].reshape(len(basis), -1)
            for l in (block.l3, block.l1, block.l2)
        ]
        used = [np.flatnonzero(leg.any(axis=1)) for leg in legs]
        e3, e1, e2 = (leg[rows] for leg, rows in zip(legs, used, strict=True))
        values = block.values[0]
        half = ((values * block.h).reshape(-1, len(block.l2)) @ e2.T).reshape(*values.shape[:2], len(e2))
        return np.ix_(*used), np.tensordot(e3, e1 @ half, 1), float(np.vdot(values, values))

    overlap = np.zeros((len(basis),) * 3)
    total = 0.0
    for index, part, fisher in map_blocks(contract, [b], matrix, precision):
        overlap[index] += part
        total += fisher
    return np.mean([overlap.transpose(order) for order in ORDERS], axis=0), total


def _rotated(overlap: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """G for the combinations `rows` of its functions."""
    return np.tensordot(rows, rows @ overlap @ rows.T, 1)


def _pull(overlap: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The Fisher product of b with the derivative of each cube."""
    return 3 * np.einsum("iab,ib->ia", np.tensordot(u, overlap, 1), u)


class _Space:
    """The span of the basis, made orthonormal. The fit works in a part of it, which grows as it needs."""

    def __init__(self, basis: np.ndarray, overlap: np.ndarray) -> None:
        left, singular, right = np.linalg.svd(basis.reshape(len(basis), -1), full_matrices=False)
        kept = singular > 1e-2
        self.functions = right[kept].reshape(-1, *basis.shape[1:])
        self.overlap = _rotated(overlap, (left[:, kept] / singular[kept]).T)
        legendre, weights = legendre_quadrature(basis.shape[-1] - 1)
        parity = (-1) ** np.arange(len(legendre))[:, None]
        self.legendre = np.hstack([legendre, parity * legendre]) * np.cbrt(6 * weights)

    def correlations(self, rows: np.ndarray) -> np.ndarray:
        """ξ between the functions with the coefficients `rows`, times the cube root of dz: (a, b, z)."""
        e = np.tensordot(rows, self.functions, 1)
        a, b = np.triu_indices(len(rows))
        xi = np.empty((len(rows), len(rows), self.legendre.shape[1]))
        xi[a, b] = xi[b, a] = (e[a] * e[b]).sum(axis=1) @ self.legendre
        return xi

    def wanted(self, u: np.ndarray, span: np.ndarray, number: int) -> np.ndarray:
        """The directions outside `span` in which moving the filters `u` would gain most."""
        filters = np.tensordot(u, self.functions, 1)
        flat = self.functions.reshape(len(self.functions), -1)
        kernel = np.tensordot(self.correlations(u) ** 2, self.legendre.T, 1)
        pulls = (
            _pull(self.overlap, u)
            - 3 * np.einsum("ijl,jfl->ifl", kernel, filters).reshape(len(u), -1) @ flat.T
        )
        stiffness = np.einsum("iil->il", kernel)  # how much a change in each filter at each l changes b′
        sizes = stiffness.sum(axis=1, keepdims=True)
        weight = np.abs(stiffness / sizes).sum(axis=0)
        metric = (self.functions * (weight + 1e-9 * weight.max())).reshape(flat.shape) @ flat.T
        rest = np.linalg.svd(span @ metric)[2][len(span) :]
        rest = np.linalg.solve(np.linalg.cholesky(rest @ metric @ rest.T), rest)
        return np.linalg.svd(pulls / np.sqrt(sizes) @ rest.T)[2][:number] @ rest


@dataclass(frozen=True)
class _Cubes:
    """The least-squares problem for the coefficients u (filter, a), in units of F(b)."""

    overlap: np.ndarray
    xi: np.ndarray
    penalty: float

    def distance(self, u: np.ndarray) -> float:
        """F(b, b′) / F(b)."""
        xi = u @ np.tensordot(u, self.xi, 1)
        return float(1 - 2 * np.vdot(_pull(self.overlap, u), u) / 3 + np.vdot(xi * xi, xi))

    def loss(self, u: np.ndarray) -> float:
        """The distance, plus the penalty on the size of the terms."""
        return self.distance(u) + self.penalty * float(np.sum(np.sum(u * u, axis=1) ** 3))

    def _project(self, u: np.ndarray, w: np.ndarray) -> np.ndarray:
        """As `_pull`, with the cubes of `w` in place of b."""
        legs = np.tensordot(w, self.xi, 1)
        return 3 * ((u @ legs) ** 2 @ legs.swapaxes(1, 2)).sum(axis=0)

    def linearised(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """See `least_squares.Problem`."""
        count, size = u.shape
        legs = np.tensordot(u, self.xi, 1)
        xi = u @ legs
        i, j = np.triu_indices(count)
        a, b = np.triu_indices(size)
        blocks = np.empty((len(i), size, size))
        blocks[:, a, b] = blocks[:, b, a] = 3 * xi[i, j] ** 2 @ self.xi[a, b].T
        for block, first, second in zip(blocks, i, j, strict=True):
            block += (6 * xi[first, second] * legs[second]) @ legs[first].T
        stiffness = 3 * self.penalty * np.sum(u * u, axis=1, keepdims=True) ** 2
        blocks[i == j] += stiffness[..., None] * np.eye(size)
        hessian = np.zeros((count, size, count, size))
        hessian[i, :, j] = blocks
        gradient = _pull(self.overlap, u) - self._project(u, u) - stiffness * u
        return hessian.reshape(u.size, -1), gradient, lambda w: self._project(u, w)


def _grow(space: _Space, start: np.ndarray, rtol: float, most: int) -> tuple[np.ndarray, float]:
    """Add filters and directions a few at a time, and fit them all, until the distance is within `rtol`."""
    rng = np.random.default_rng(0)
    size, _, length = space.functions.shape
    span = start @ space.functions.reshape(size, -1).T
    u = np.zeros((0, size))
    distance = 1.0
    for _ in progress(count(), "fitting filters"):
        span = np.linalg.qr(span.T)[0].T
        cubes = _Cubes(_rotated(space.overlap, span), space.correlations(span), _PENALTY * rtol / length**2)
        # Add a few random cubes, which together are about as large as what is still missing.
        number = int(np.clip(np.log(distance / rtol), 1, 4)) + len(u) // 24
        fresh = rng.standard_normal((min(number, most - len(u)), len(span)))
        fisher = np.sum(np.einsum("ia,iaz->iz", fresh, np.tensordot(fresh, cubes.xi, 1)) ** 3, axis=1)
        x = np.vstack([u @ span.T, fresh * (distance / number / fisher[:, None]) ** (1 / 6)])
        x = minimise(cubes, x, 0.98 * rtol, 0.92 if x.size < 800 else 0.85, alike=True)
        u = x @ span
        distance = cubes.distance(x)
        if distance <= rtol or len(u) >= most or x.size > _MOST_PARAMETERS:
            break
        if len(span) < size:
            span = np.vstack([span, space.wanted(u, span, 3)])
    return np.tensordot(u, space.functions, 1), max(distance, 0.0)
