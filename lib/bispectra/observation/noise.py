"""Noise with any variance per pixel and any spectrum.

The covariance of the noise between pixels is::

    N = V^½ (1 + Ω^½ Y c_l Yᵀ Ω^½) V^½

V is the variance of the noise's white part in each pixel, Ω the area of a pixel, and Y the transform from
a_lm to pixels. The *colour* c_l is the excess of N_l over the white level, as a share of that level. A map
has more pixels than multipoles, and what the multipoles cannot carry is taken to be as white as the last
of them.
"""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..core.alm import Seed, resize, scale, white
from ..core.errors import BispectraWarning, InputError
from ..core.grids import Grid, spins
from ..core.resources import compiled
from .layout import ends_too_soon, groups, pixel_maps

NoiseSpectra = ArrayLike | Mapping[str, ArrayLike]

LOWEST_COLOUR = -0.9
"""Below this, HEALPix's inexact quadrature could leave N without an inverse."""

_FLOOR = 0.01
"""A model's noise never falls below this share of the map's power at lmax, so that C has an inverse."""


def pixel_noise(
    grid: Grid,
    fields: str,
    lmax: int,
    noise_variance: ArrayLike | None,
    noise_cl: NoiseSpectra | None,
    signal: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """V and c_l, from the arguments that describe the noise to `Observation` and `simulate_map`.

    Parameters
    ----------
    grid
        The map's pixels.
    fields
        The sky's fields: "T", "EB" or "TEB".
    lmax
        The multipole that `noise_cl` must reach.
    noise_variance, noise_cl
        As for `Observation`. At least one is needed.
    signal : array (field, l), optional
        The sky's power in the map, in µK² and up to `lmax`. If it is given, N_l is kept from falling so far
        below it that C could not be inverted.

    Returns
    -------
    variance : array (Stokes, pixel)
        V in µK², infinite where there is no data.
    colour : array (field, l) or None
        c_l, or None without `noise_cl`.
    """
    variance = None
    if noise_variance is not None:
        variance = pixel_maps(noise_variance, "noise_variance", grid, len(fields), np.inf)
        if noise_cl is None:
            return variance, None
        warn_of_level(noise_variance)
    assert noise_cl is not None
    spectra = noise_spectra(noise_cl, fields, grid, lmax)
    floor = 0 if signal is None else _floor(grid, fields, lmax, spectra, signal)
    return split_noise(grid, fields, variance, spectra, floor)


def _floor(grid: Grid, fields: str, lmax: int, spectra: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The lowest N_l of each field, as (field, 1). It warns if `LOWEST_COLOUR` will raise N_l further."""
    total = signal + spectra[:, : signal.shape[1]]
    floor = np.zeros((len(spectra), 1))
    for rows in groups(fields):
        power, sky = total[rows][0], signal[rows][0]  # of T, or of E
        floor[rows] = _FLOOR * power[-1 - lmax // 10 :].mean()
        overstated = (power < _white_level(grid, spectra[rows]) / 10) & (sky > power / 100)
        if overstated[2:].any():
            warnings.warn(
                "the noise rises over tenfold towards the map's last multipoles, so the model overstates "
                "it below them, and σ with it: smooth the map, its beam and its noise alike.",
                BispectraWarning,
                stacklevel=5,
            )
    return floor


def _white_level(grid: Grid, spectra: np.ndarray) -> float:
    """The lowest N_l in the top third of the map's multipoles."""
    return spectra[:, 2 * grid.lmax // 3 :].min()


def noise_spectra(noise_cl: NoiseSpectra, fields: str, grid: Grid, needed: int) -> np.ndarray:
    """Check a noise spectrum, and extend it over all of a map's multipoles.

    Parameters
    ----------
    noise_cl
        N_l in µK² from l = 0, in any of the forms that `Observation` takes.
    fields
        The sky's fields: "T", "EB" or "TEB".
    grid
        The map's pixels.
    needed
        The multipole that `noise_cl` must reach. Beyond its end, its last value is held.

    Returns
    -------
    array (field, l)
        N_l from l = 0 to the grid's lmax.
    """
    rows = _spectra_of(noise_cl, fields)
    if rows.shape[1] <= needed:
        raise ends_too_soon("noise spectrum", rows.shape[1] - 1, grid)
    first = 2 + int(np.argmax(~np.isnan(rows[:, 2:]).any(axis=0)))
    rows = rows[:, np.arange(grid.lmax + 1).clip(first, rows.shape[1] - 1)]
    if (bad := ~(np.isfinite(rows) & (rows >= 0)).all(axis=0)[2:]).any():
        ell = max(first, 2 + bad.argmax())
        raise InputError(f"the noise spectrum is negative or not finite at l = {ell}: mend it.")
    if first > 2:
        warnings.warn(
            f"the noise spectrum starts at l = {first}, so its value there is taken for all lower "
            f"multipoles: extend it, or leave them out with `lmin={first}|--lmin {first}`.",
            BispectraWarning,
            stacklevel=1,
        )
    return rows


def _spectra_of(noise_cl: NoiseSpectra, fields: str) -> np.ndarray:
    """The rows of `noise_cl` for the sky's `fields`, with NaN where they are masked. BB defaults to EE."""
    names = [field + field for field in fields]
    if isinstance(noise_cl, Mapping):
        named = {"BB": noise_cl["EE"], **noise_cl} if "EE" in noise_cl else noise_cl
        if missing := [name for name in names if name not in named]:
            raise InputError(f"`noise_cl|--noise-cl` lacks {missing[0]}: give N_l for {', '.join(names)}.")
        noise_cl = np.ma.array([named[name] for name in names])
    rows: np.ndarray = np.atleast_2d(np.ma.filled(np.ma.asarray(noise_cl, dtype=float), np.nan))
    if rows.ndim == 2 and len(rows) in (3, 6):  # healpy.anafast adds three cross-spectra
        rows = rows[["TEB".index(field) for field in fields]]
    elif rows.ndim == 2 and len(rows) == 2 and fields == "TEB":
        rows = rows[[0, 1, 1]]
    if rows.ndim != 2 or len(rows) != len(fields) or not rows.size:
        raise InputError(f"`noise_cl|--noise-cl` has shape {rows.shape}: give N_l for {', '.join(names)}.")
    return rows


def reduced_noise_cl(noise_cl: ArrayLike, grid: Grid) -> np.ndarray:
    """The noise's spectrum in a CAR map that was reduced, from its spectrum in the map's own pixels.

    The mean over a block of pixels keeps the level of white noise, since what it damps it also folds back
    from the finer scales. The excess over that level is damped as the sky is.

    Parameters
    ----------
    noise_cl : array (..., l)
        N_l in µK² from l = 0, before the reduction. Its value at the reduced map's last multipole, or else
        its last value, is taken as the white level.
    grid
        The reduced map's pixels. If they were not reduced, `noise_cl` is returned as it is.
    """
    spectra = np.asanyarray(noise_cl, dtype=float)
    if grid.reduction == 1:
        return spectra
    spectra = spectra[..., : grid.lmax + 1]
    level = spectra[..., -1:]
    return level + (spectra - level) * grid.window(spectra.shape[-1] - 1, pixel_window=False)[0] ** 2


def warn_of_level(noise_variance: ArrayLike) -> None:
    """Warn if a `noise_variance` beside a spectrum is a white level, which could be meant to add to it."""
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
    """Split noise of a given spectrum and depth into its white part V and its colour c_l.

    Parameters
    ----------
    grid
        The map's pixels.
    fields
        The sky's fields: "T", "EB" or "TEB".
    depth : array (Stokes, pixel) or None
        The variance up to a factor, infinite where there is no data. None is an even depth.
    spectra : array (field, l)
        N_l in µK² to the grid's lmax. It is the mean over all pixels of finite `depth`.
    floor
        N_l is raised to this, which is one number or (field, 1).

    Returns
    -------
    variance : array (Stokes, pixel)
        V in µK².
    colour : array (field, l)
        c_l, up to the last multipole at which it exceeds 1%.
    """
    variance = np.tile(1 / grid.area, (len(fields), 1)) if depth is None else depth.copy()
    spectra = np.maximum(spectra, np.maximum(floor, 1e-14 * spectra.max() + 1e-100))
    colour = np.empty_like(spectra)
    for rows in groups(fields):
        level = _white_level(grid, spectra[rows])
        known = np.isfinite(variance[rows]) & (variance[rows] > 0)
        if not known.any():
            raise InputError("the map of depth is nowhere finite and above 0: check it.")
        area = np.broadcast_to(grid.cell, known.shape)
        variance[rows] *= level * area.sum(where=known) / (variance[rows] * grid.cell**2).sum(where=known)
        colour[rows] = np.maximum(spectra[rows] / level - 1, LOWEST_COLOUR)
    last = np.flatnonzero(np.abs(colour).max(axis=0) > 0.01).max(initial=2)
    return variance, colour[:, : last + 1]


def draw_noise(grid: Grid, variance: np.ndarray, colour: np.ndarray | None, seed: Seed) -> np.ndarray:
    """Draw Gaussian noise with the covariance N.

    Parameters
    ----------
    grid
        The map's pixels.
    variance : array (Stokes, pixel)
        V in µK².
    colour : array (field, l) or None
        c_l, or None for white noise.
    seed
        A number, or a random generator.

    Returns
    -------
    array (Stokes, pixel)
        The noise in µK.
    """
    return UnitNoise(grid, len(variance), colour, np.random.default_rng(seed)).maps * np.sqrt(variance)


class UnitNoise:
    """One draw of even noise with V = 1, which goes on over the whole sky even if the grid does not.

    Parameters
    ----------
    grid
        The map's pixels.
    rows
        The number of Stokes parameters.
    colour : array (field, l) or None
        c_l, or None for white noise.
    rng
        The source of the random numbers.

    Attributes
    ----------
    maps : array (Stokes, pixel)
        The noise in the grid's pixels.
    """

    def __init__(self, grid: Grid, rows: int, colour: np.ndarray | None, rng: np.random.Generator) -> None:
        self.grid = grid
        self.maps = rng.standard_normal((rows, grid.npix))
        # On a whole sky the white part is needed only before the colour is added, which spares a copy.
        self._white = self.maps if grid.whole else self.maps.copy()
        self._outside_seed = 0 if grid.whole else int(rng.integers(2**63))
        self._excess = np.zeros((rows, 1), complex)
        if colour is not None:
            lmax = colour.shape[1] - 1
            excess = scale(np.sqrt(colour.clip(0)), white(lmax, rows, rng))
            if colour.min() < 0:  # what lies below the white level is taken out of the white part
                excess += scale(np.sqrt(1 + colour.clip(None, 0)) - 1, self._white_alm(lmax))
            self.maps += np.sqrt(grid.cell) * grid.synthesis(excess)
            self._excess = excess

    def alm(self, lmax: int) -> np.ndarray:
        """The a_lm (field, n) of the whole sky's noise, with the spectrum 1 + c_l.

        They end at `lmax`, or sooner if the grid's pixels would make them anisotropic.
        """
        lmax = min(lmax, self.grid.isotropic_lmax)
        if lmax < 2:
            return np.zeros((len(self.maps), 1), complex)
        if self.grid.whole:
            return self.grid.adjoint(self.maps * np.sqrt(self.grid.cell), lmax)
        return self._white_alm(lmax) + resize(self._excess, lmax)

    def _white_alm(self, lmax: int) -> np.ndarray:
        """Yᵀ Ω^½ of the white part, over the grid and its surroundings."""
        alm = self.grid.adjoint(np.sqrt(self.grid.cell) * self._white, lmax)
        rng = np.random.default_rng(self._outside_seed)
        for part in self.grid.surroundings():
            draws = rng.standard_normal((len(alm), part.npix), np.float32)
            draws *= part.spread(np.sqrt(part.ring_area).astype(np.float32))
            alm += part.adjoint(draws, lmax)
        return alm


def add_noise_product(
    grid: Grid,
    weight: np.ndarray,
    area: ArrayLike,
    colour: np.ndarray | None,
    maps: np.ndarray,
    total: np.ndarray,
    tint: Callable[[np.ndarray], np.ndarray] | None = None,
) -> None:
    """Add N m to `total` in place, and make that zero in the masked pixels.

    Parameters
    ----------
    grid
        The map's pixels.
    weight : array (Stokes, pixel)
        1 / V in 1/µK², and 0 where masked.
    area
        Ω in steradians: one number, or one for each pixel.
    colour : array (field, l) or None
        c_l, or None for white noise.
    maps, total : array (Stokes, pixel)
        The vector m, and the sum to add to.
    tint
        A faster way to multiply maps by Y c_l Yᵀ, if there is one.
    """
    area = np.broadcast_to(area, weight.shape)
    tinted = None
    if tint is not None:
        tinted = tint(_modulated(weight, area, maps))
    elif colour is not None and colour.any():
        tinted = _modulated(weight, area, maps)
        for rows, _ in spins(len(maps)):  # each goes only as far in l as its own colour
            if colour[rows].any():
                lmax = max(2, np.flatnonzero(colour[rows].any(axis=0))[-1])
                modes = grid.adjoint(tinted[rows], lmax)
                tinted[rows] = grid.synthesis(scale(colour[rows].astype(maps.dtype), modes))
            else:
                tinted[rows] = 0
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
    """total += V m + (V Ω)^½ `tinted`, where `tinted` is Y c_l Yᵀ (V Ω)^½ m."""
    for row in range(len(maps)):
        for i in range(maps.shape[1]):
            noise = maps[row, i] / weight[row, i]
            if tinted is not None:
                noise += tinted[row, i] * np.sqrt(area[row, i] / weight[row, i])
            total[row, i] = total[row, i] + noise if weight[row, i] > 0 else 0
