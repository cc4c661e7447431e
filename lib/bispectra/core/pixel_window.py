"""The HEALPix pixel window, computed from the shape of the pixels."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .errors import InputError
from .resources import MAX_NSIDE

MAX_L_PER_NSIDE = 16
_SAMPLES = 12  # rings per zone, and pixels per ring, that stand for all the others


def pixel_window(nside: int, lmax: int) -> np.ndarray:
    """The factor w_ℓ by which averaging over a HEALPix pixel damps each multipole.

    Parameters
    ----------
    nside : int
        The resolution of the grid.
    lmax : int
        At most 16 `nside`.

    Returns
    -------
    (2, lmax + 1) array
        The windows of temperature and of polarisation. Polarisation has no ℓ < 2; its window is 1 there.

    Notes
    -----
    By the addition theorem, w_ℓ² is the mean of d^ℓ_ss(γ) over the separations γ of two points in
    one pixel, and over all pixels, with spin s = 0 or 2.
    """
    if not 1 <= nside <= MAX_NSIDE:
        raise InputError(f"nside is {nside}: give 1 to {MAX_NSIDE}.")
    if not 0 <= lmax <= MAX_L_PER_NSIDE * nside:
        raise InputError(
            f"lmax is {lmax}, but the pixel window of nside {nside} is computed up to "
            f"ℓ = {MAX_L_PER_NSIDE * nside}: lower lmax or raise nside."
        )
    # One rule serves every lmax up to 4 nside, so a window does not depend on where it is cut.
    x, weights = _separation_rule(nside, order=6 + max(4, math.ceil(lmax / nside)))
    squared = np.ones((2, max(lmax, 2) + 1))
    spin2 = np.array([[0.0], [4.0]])
    previous = np.array([x, 0 * x])
    d = np.array([1.5 * x**2 - 0.5, (1 + x) ** 2 / 4])
    squared[0, 1] = x @ weights
    for l in range(2, lmax + 1):
        squared[:, l] = d @ weights
        upward = (2 * l + 1) * (l * (l + 1) * x - spin2) * d - (l + 1) * (l * l - spin2) * previous
        previous = d
        d = upward / (l * ((l + 1) ** 2 - spin2))
    return np.sqrt(squared[:, : lmax + 1])


def _separation_rule(nside: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """A few nodes cos γ, with weights, that average a smooth function over pairs of points in a pixel."""
    nodes, weights = legendre.leggauss(order)
    du, dv = (grid.ravel() for grid in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    point_weights = np.outer(weights, weights).ravel() / 4
    first, second = np.triu_indices(order**2)
    pair_weights = point_weights[first] * point_weights[second] * np.where(first == second, 1, 2)

    reach = min(2.0, 2.5 / nside**2)  # bounds 1 − cos γ: no pixel is wider than 2.14 / nside
    degree = 2 * order + 4
    moments = np.zeros(degree + 1)
    for u, v, share in _pixels(nside):
        points = _direction((u + du) / nside, (v + dv) / nside)
        versine = ((points[:, first] - points[:, second]) ** 2).sum(axis=0) / 2
        moments += share * pair_weights @ chebyshev.chebvander(2 * versine / reach - 1, degree)
    t = chebyshev.chebpts1(degree + 1)
    return 1 - reach * (t + 1) / 2, np.linalg.solve(chebyshev.chebvander(t, degree).T, moments)


def _pixels(nside: int) -> Iterator[tuple[float, float, float]]:
    """Corners (u, v) of northern pixels, and the share of the sky that each stands for."""
    pixel = 1 / (12 * nside**2)
    edge = [(float(nside), 1.0)]  # this ring straddles the edge of the polar cap
    for ring, rings in _sum_rule(1, nside - 1) + edge:
        count = min(_SAMPLES, round(ring))
        for u, pixels in _sum_rule(0, ring, count):
            yield u, ring - 1 - u, 8 * rings * pixels * pixel
    equator = [(2.0 * nside, 0.5)]
    for ring, rings in _sum_rule(nside + 1, nside - 1) + equator:
        yield 0.0, ring - 1, 8 * rings * nside * pixel


def _sum_rule(start: int, terms: float, count: int = _SAMPLES) -> list[tuple[float, float]]:
    """Gauss nodes and weights for a sum over `terms` consecutive integers; the integers themselves if few."""
    k = np.arange(1, min(count, round(terms)))
    if not terms:
        return []
    coupling = k / 2 * np.sqrt((terms**2 - k**2) / (4 * k**2 - 1))
    nodes, vectors = np.linalg.eigh(np.diag(coupling, -1))
    return list(zip(start + (terms - 1) / 2 + nodes, terms * vectors[0] ** 2, strict=True))


def _direction(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Unit vectors at equal-area coordinates that run from the pole along the two edges of a base pixel."""
    s = u + v
    z = np.where(s < 1, 1 - s**2 / 3, (4 - 2 * s) / 3)
    phi = np.pi / 4 * (u - v) / np.minimum(s, 1)
    sine = np.sqrt((1 - z) * (1 + z))
    return np.array([sine * np.cos(phi), sine * np.sin(phi), z])
