"""Noise with any variance per pixel and any spectrum.

N = V^½ (1 + Ω^½ Y c_l Yᵀ Ω^½) V^½, where V is the variance of the noise's white part, Ω the area of
a pixel, and the colour c_l the excess of N_l over the white level. A map has more pixels than
multipoles, and what the multipoles cannot carry is taken to be as white as the last of them.
"""

import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..core.alm import Seed, scale, white
from ..core.errors import BispectraWarning, InputError
from ..core.grids import Grid
from ..core.resources import compiled

NoiseSpectra = ArrayLike | Mapping[str, ArrayLike]

LOWEST_COLOUR = -0.9
"""Below this, HEALPix's inexact quadrature could leave N without an inverse."""


def groups(fields: str) -> list[slice]:
    """The rows of I, and of Q and U together, among maps of the sky's `fields`."""
    return [rows for field, rows in (("T", slice(1)), ("E", slice(-2, None))) if field in fields]


def pixel_maps(values: ArrayLike, name: str, shape: tuple[int, int], masked: float) -> np.ndarray:
    """A number, a map, or one of either for each Stokes parameter, as `shape`. numpy.ma gives `masked`."""
    array: np.ndarray = np.ma.filled(np.ma.asarray(values, dtype=float), masked)
    array = array[:, None] if array.shape == shape[:1] else array
    if array.shape not in ((), shape, shape[1:], (shape[0], 1), (1, shape[1])):
        raise InputError(f"{name} has shape {array.shape}: give a map {shape[1:]}, or maps {shape}.")
    return np.broadcast_to(array, shape)


def noise_spectra(noise_cl: NoiseSpectra, fields: str, grid: Grid, needed: int) -> np.ndarray:
    """N_l as (field, l), from l = 0 to `needed` or more. Its last value is held to the grid's lmax."""
    names = [2 * field for field in fields]
    given = [noise_cl[n] for n in names if n in noise_cl] if isinstance(noise_cl, Mapping) else noise_cl
    rows: np.ndarray = np.atleast_2d(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan))
    if rows.ndim == 2 and len(rows) == 3:
        rows = rows[["TEB".index(field) for field in fields]]
    if rows.ndim != 2 or len(rows) != len(fields) or not rows.size:
        raise InputError(f"`noise_cl|--noise-cl` has shape {rows.shape}: give N_l for {', '.join(names)}.")
    if rows.shape[1] <= needed:
        raise InputError(
            f"the noise spectrum ends at l = {rows.shape[1] - 1}, where the map still holds signal or the "
            f"shapes go on: extend it to l = {grid.lmax}."
        )
    rows = rows[:, np.arange(grid.lmax + 1).clip(2, rows.shape[1] - 1)]
    if (bad := ~(np.isfinite(rows) & (rows >= 0)).all(axis=0)[2:]).any():
        raise InputError(f"the noise spectrum is negative or not finite at l = {2 + bad.argmax()}: mend it.")
    return rows


def warn_of_level(noise_variance: ArrayLike) -> None:
    """Beside a spectrum, a white level could be meant to add to it."""
    if np.size(noise_variance) <= 3 and not np.isin(noise_variance, (0, 1)).all():
        warnings.warn(
            "beside `noise_cl`, `noise_variance` is only a relative depth, so this level plays no part: "
            "leave it out, or add its power to the spectrum.",
            BispectraWarning,
            stacklevel=1,
        )


def split_noise(
    grid: Grid, fields: str, depth: np.ndarray | None, spectra: np.ndarray, floor: ArrayLike = 0
) -> tuple[np.ndarray, np.ndarray]:
    """V and c_l of noise whose `spectra`, never below `floor`, hold over all pixels of finite `depth`."""
    variance = np.tile(1 / grid.area, (len(fields), 1)) if depth is None else depth.copy()
    spectra = np.maximum(spectra, np.maximum(floor, 1e-14 * spectra.max() + 1e-100))
    colour = np.empty_like(spectra)
    for rows in groups(fields):
        level = spectra[rows, 2 * grid.lmax // 3 :].min()
        known = np.isfinite(variance[rows]) & (variance[rows] > 0)
        if not known.any():
            raise InputError("the map of depth is nowhere finite and above 0: check it.")
        area = np.broadcast_to(grid.cell, known.shape)
        variance[rows] *= level * area.sum(where=known) / (variance[rows] * grid.cell**2).sum(where=known)
        colour[rows] = np.maximum(spectra[rows] / level - 1, LOWEST_COLOUR)
    return variance, colour[:, : np.flatnonzero(np.abs(colour).max(axis=0) > 0.01).max(initial=2) + 1]


def draw_noise(grid: Grid, variance: np.ndarray, colour: np.ndarray | None, seed: Seed) -> np.ndarray:
    """Maps of the noise that has V = `variance` and c_l = `colour`."""
    rng = np.random.default_rng(seed)
    draws = rng.standard_normal(variance.shape)
    if colour is not None:
        lmax, root_area = colour.shape[1] - 1, np.sqrt(grid.cell)
        alm = scale(np.sqrt(colour.clip(0)), white(lmax, len(colour), rng))
        if colour.min() < 0:  # what lies below the white level is taken out of the white part
            alm += scale(np.sqrt(1 + colour.clip(None, 0)) - 1, grid.adjoint(root_area * draws, lmax))
        draws += root_area * grid.synthesis(alm)
    return draws * np.sqrt(variance)


def add_noise_product(
    grid: Grid,
    weight: np.ndarray,
    area: ArrayLike,
    colour: np.ndarray | None,
    maps: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add N `maps` to `total`, and make it zero where `weight`, which is 1 / V, is. `area` is Ω."""
    area, tinted = np.broadcast_to(area, weight.shape), None
    if colour is not None:
        modes = grid.adjoint(_modulated(weight, area, maps), colour.shape[1] - 1)
        tinted = grid.synthesis(scale(colour.astype(maps.dtype), modes))
    _add_parts(weight, area, maps, tinted, total)


@compiled(nogil=True, error_model="numpy")
def _modulated(weight: np.ndarray, area: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """(V Ω)^½ m."""
    out = np.empty_like(maps)
    for row in range(len(maps)):
        for i in range(maps.shape[1]):
            out[row, i] = maps[row, i] * np.sqrt(area[row, i] / weight[row, i]) if weight[row, i] > 0 else 0
    return out


@compiled(nogil=True, error_model="numpy")
def _add_parts(
    weight: np.ndarray, area: np.ndarray, maps: np.ndarray, tinted: np.ndarray | None, total: np.ndarray
) -> None:
    for row in range(len(maps)):
        for i in range(maps.shape[1]):
            noise = maps[row, i] / weight[row, i]
            if tinted is not None:
                noise += tinted[row, i] * np.sqrt(area[row, i] / weight[row, i])
            total[row, i] = total[row, i] + noise if weight[row, i] > 0 else 0
