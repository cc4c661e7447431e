"""The model of a map: d = Y b (sky) + noise, with any mask."""

import copy
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.alm import (
    Seed,
    alm_lmax,
    alm_size,
    as_covariance,
    check_fields,
    inverse,
    power,
    resize,
    resize_spectra,
    root,
    scale,
    white,
)
from ..core.cache import fingerprint
from ..core.errors import BispectraWarning, InputError
from ..core.grids import Grid
from ..core.pixel_window import pixel_window as healpix_window
from ..files import holds_pixel_window
from ..theory.cosmology import Cosmology, spectra_matrix
from ..theory.surveys import gaussian_beam
from .dipole import Dipoles
from .noise import (
    NoiseSpectra,
    add_noise_product,
    draw_noise,
    groups,
    noise_spectra,
    pixel_maps,
    split_noise,
    warn_of_level,
)

_FAINT = 0.01
"""The sky is modelled until its power is this share of the noise in the deepest pixel."""

_FLOOR = 0.01
"""Coloured noise never falls below this share of the map's power at lmax, so that C has an inverse."""


class Observation:
    """How a Gaussian sky becomes a map.

    Parameters
    ----------
    grid
        A `Grid`, or the nside of a HEALPix map in RING order.
    spectra
        A `Cosmology`, for its lensed spectra, or C_l by name ("TT", and "EE", "BB" and "TE" for E).
    lmax
        The last multipole of the bispectra. The sky is modelled further, to `sky_lmax`.
    noise_variance
        In µK² per pixel: a number, a map, or one of either for each Stokes parameter. Infinite
        where there is no data. With `noise_cl`, it gives only the relative depth.
    noise_cl
        N_l in µK² as it stands in the whole map, the beam not divided out: TT, or the rows TT, EE and BB.
        With neither this nor `noise_variance`, the noise is left for `fit_noise` or `analyze` to find.
    beam
        A FWHM in arcmin, or b_l, or a row of b_l each for temperature and polarisation.
    mask
        True where the map is used: one map, or one for each Stokes parameter.

    Notes
    -----
    Maps have the rows (I), (Q, U) or (I, Q, U) for `fields` "T", "E" or "TE". With E, the sky
    also holds B modes, so that a filter does not take for E what a mask leaks from them.
    """

    def __init__(
        self,
        grid: Grid | int,
        spectra: Cosmology | Mapping[str, np.ndarray],
        lmax: int,
        *,
        noise_variance: ArrayLike | None = None,
        noise_cl: NoiseSpectra | None = None,
        beam: ArrayLike = 0.0,
        mask: ArrayLike | None = None,
        fields: str = "T",
        pixel_window: bool = True,
    ) -> None:
        self.grid = grid = grid if isinstance(grid, Grid) else Grid.healpix(grid)
        self.area = grid.cell
        """The area over which each pixel is measured, which sets the strength of the noise's colour."""
        self.fields, self.lmax = check_fields(fields), lmax
        self.sky_fields = sky_fields(fields)
        if not isinstance(lmax, int | np.integer) or not 2 <= lmax <= grid.lmax:
            raise InputError(
                f"lmax is {lmax}, but this map carries l from 2 to {grid.lmax}: choose among them."
            )
        self._window = beam_window(grid, beam, self.sky_fields, pixel_window)
        self._set_spectra(spectra)
        self._set_noise(noise_variance, noise_cl, True if mask is None else mask)
        self._set_reach()

    def replace(
        self,
        *,
        spectra: Cosmology | Mapping[str, np.ndarray] | None = None,
        noise_cl: NoiseSpectra | None = None,
        noise_variance: ArrayLike | None = None,
    ) -> "Observation":
        """The same mask and beam with other spectra, or with other noise."""
        new = copy.copy(self)
        new.forget()
        if spectra is not None:
            new._set_spectra(spectra)
        if noise_cl is not None or noise_variance is not None:
            new._set_noise(noise_variance, noise_cl, self.weight > 0)
        new._set_reach()
        return new

    def forget(self) -> None:
        """Drop all that was derived from the weights and the spectra, to be found anew when it is needed."""
        for name, member in vars(Observation).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)

    def _set_spectra(self, spectra: Cosmology | Mapping[str, np.ndarray]) -> None:
        self.cosmology = spectra if isinstance(spectra, Cosmology) else None
        if isinstance(spectra, Cosmology):
            spectra = spectra.spectra(min(self.grid.lmax, 2 * self.lmax + 2000))
        self._signal = signal = spectra_matrix(dict(spectra), self.sky_fields)
        if "E" in self.fields:  # unlensed spectra have no B
            signal[-1, -1] = np.maximum(signal[-1, -1], 1e-8 * signal[-2, -2])

    @property
    def _signal_power(self) -> np.ndarray:
        """b² S as (field, l), as far as both go."""
        length = min(self._signal.shape[-1], self._window.shape[-1])
        return np.diagonal(self._signal).T[:, :length] * self._window[:, :length] ** 2

    def _set_noise(self, given: ArrayLike | None, noise_cl: NoiseSpectra | None, mask: ArrayLike) -> None:
        shape = len(self.sky_fields), self.grid.npix
        mask = pixel_maps(mask, "mask", shape, 0)
        if not np.isin(mask, (0, 1)).all():
            raise InputError("the mask has values other than 0 and 1: threshold it, as in mask > 0.5.")
        self.noise_model = "coloured" if noise_cl is not None else "unknown" if given is None else "white"
        self.colour: np.ndarray | None = None
        """c_l for each of `sky_fields`, as `observation.noise` defines it, unless the noise is white."""
        self._noise_cl = noise_cl
        if given is not None and noise_cl is None:
            variance = pixel_maps(given, "noise_variance", shape, np.inf)
        else:
            warn_of_level(0 if given is None else given)
            depth = None if given is None else pixel_maps(given, "noise_variance", shape, np.inf)
            variance = self._split(depth, np.zeros((3, self.lmax + 1)) if noise_cl is None else noise_cl)
        variance = np.where(mask, variance, np.inf)
        if not (variance > 0).all():
            raise InputError(
                "the noise is zero, negative or NaN in a pixel that is used: give a level above 0."
            )
        if (np.isfinite(variance).sum(axis=1) < 8).any():
            raise InputError("the mask, the missing pixels and the noise leave almost no data: check each.")
        self.weight = 1 / variance
        """The inverse variance of the noise's white part in each Stokes parameter and pixel; 0 if masked."""

    def _split(self, depth: np.ndarray | None, noise_cl: NoiseSpectra) -> np.ndarray:
        """Set `colour`, and return the variance of the white part."""
        spectra = noise_spectra(noise_cl, self.sky_fields, self.grid, self.lmax)
        signal = self._signal_power[:, : self.lmax + 1]
        total, floor = signal + spectra[:, : signal.shape[1]], np.zeros((len(spectra), 1))
        for rows in groups(self.fields):
            floor[rows] = _FLOOR * total[rows][0, -1 - self.lmax // 10 :].mean()
            level = spectra[rows, 2 * self.grid.lmax // 3 :].min()
            if ((total[rows][0] < level / 10) & (signal[rows][0] > total[rows][0] / 100))[2:].any():
                warnings.warn(
                    "the noise rises over tenfold towards the map's last multipoles, so the model overstates "
                    "it below them, and σ with it: smooth the map, its beam and its noise alike.",
                    BispectraWarning,
                    stacklevel=4,
                )
        variance, colour = split_noise(self.grid, self.sky_fields, depth, spectra, floor)
        self.colour = colour if np.abs(colour).max() > 0.01 else None
        return variance

    def _set_reach(self) -> None:
        """Model the sky to the last multipole at which the map holds signal."""
        power, end = self._signal_power, self._signal_power.shape[1] - 1
        ratio = power * (self.weight / self.grid.cell).max(axis=1, keepdims=True) / self._tint(end)
        reach = max(self.lmax, int(np.flatnonzero(~(ratio.max(axis=0) < _FAINT)).max(initial=0)))
        short = "beam" if end == self._window.shape[-1] - 1 else "spectrum"
        enough = self.noise_model == "unknown" or (self.cosmology and short == "spectrum")
        if reach > end or (reach == end < self.grid.lmax and not enough):
            raise InputError(
                f"the {short} ends at l = {end}, where the map still holds signal or the shapes go on: "
                f"extend it to l = {self.grid.lmax}."
            )
        if self._noise_cl is not None:
            noise_spectra(self._noise_cl, self.sky_fields, self.grid, reach)
        self.sky_lmax = reach
        self.signal = as_covariance(self._signal, len(self._signal), reach)
        self.window = self._window[:, : reach + 1]
        """The beam times the pixel window, for each of `sky_fields`."""

    def _tint(self, lmax: int) -> np.ndarray:
        """1 + c_l, to `lmax`."""
        return 1 + resize_spectra(np.zeros((1, 1)) if self.colour is None else self.colour, lmax)

    @cached_property
    def fsky(self) -> np.ndarray:
        """The share of the sky that is used, for each Stokes parameter."""
        used = np.array([np.add.reduceat(row > 0, self.grid.starts, dtype=int) for row in self.weight])
        return used @ self.grid.ring_area / (4 * np.pi)

    @cached_property
    def noise_power(self) -> np.ndarray:
        """N_l of uniform noise with the white part's total weight on the same sky, for `sky_fields`."""
        level = 4 * np.pi * self.fsky / self.weight.sum(axis=1)
        if "E" in self.fields:
            level[-2:] = 1 / np.mean(1 / level[-2:])
        return level

    def noise_cl(self, lmax: int) -> np.ndarray:
        """`noise_power` with the noise's colour, as (field, l)."""
        return self.noise_power[:, None] * self._tint(lmax)

    def cl(self) -> np.ndarray:
        """Signal plus `noise_cl` over the window, to `lmax`: the spectrum to optimise shapes for."""
        count = len(self.fields)
        noise = self.noise_cl(self.sky_lmax) / np.maximum(self.window**2, 1e-60)
        total = (self.signal + np.eye(len(noise))[..., None] * noise)[:count, :count, : self.lmax + 1]
        return np.where(np.isinf(total), 0, total)

    def inverse_cl(self) -> np.ndarray:
        """The inverse of `cl`."""
        return inverse(as_covariance(self.cl(), len(self.fields), self.lmax))

    def sky(self, seed: Seed) -> np.ndarray:
        """Gaussian a_lm for `sky_fields`."""
        return scale(root(self.signal), white(self.sky_lmax, len(self.sky_fields), seed))

    def noise(self, seed: Seed) -> np.ndarray:
        """A map of noise, zero where masked."""
        return self.noise_and_twin(seed)[0]

    def noise_and_twin(self, seed: Seed) -> tuple[np.ndarray, np.ndarray]:
        """`noise`, and what it would be without a mask and with V = 1."""
        rng, share = np.random.default_rng(seed), self.area / self.grid.cell
        noise = twin = draw_noise(self.grid, np.broadcast_to(1.0, self.weight.shape), self.colour, rng)
        if np.any(share < 1):  # in a part of a pixel, less of the white noise averages out
            noise = np.sqrt(share) * twin + np.sqrt(np.abs(1 - share)) * rng.standard_normal(twin.shape)
        return noise * np.sqrt(self.variance), twin

    @cached_property
    def variance(self) -> np.ndarray:
        """Of the noise's white part, in each Stokes parameter and pixel; 0 if masked."""
        self.require_noise()
        return np.divide(1, self.weight, np.zeros_like(self.weight), where=self.weight > 0)

    def require_noise(self) -> None:
        """Refuse to go on if the noise has yet to be given or fitted."""
        if self.noise_model == "unknown":
            raise InputError(
                "the map's noise is not given: give the Observation `noise_variance` or `noise_cl`, "
                "or give analyze `noise_sims`, `noise_map` or `noise_fit`."
            )

    @cached_property
    def smoothed_signal(self) -> np.ndarray:
        """b S b, as (field, field, l)."""
        return np.where(np.isinf(self.signal), 0, self.signal) * self.window * self.window[:, None]

    def covariance(self, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """C m = (Y b S b Yᵀ + N) m on the pixels that are used, and Yᵀ m, which is found on the way.

        Both have the precision of `maps`.
        """
        self.require_noise()
        alm = self.grid.adjoint(maps, self.sky_lmax)
        product = self.grid.synthesis(scale(self.smoothed_signal.astype(maps.dtype), alm))
        add_noise_product(self.grid, self.weight, self.area, self.colour, maps, product)
        return product, alm

    def observe(self, alm: np.ndarray) -> np.ndarray:
        """The map, without noise or mask, of a sky with `fields` or `sky_fields`."""
        alm = np.atleast_2d(alm)
        if len(alm) not in (len(self.fields), len(self.sky_fields)):
            raise InputError(f"alm has {len(alm)} rows: give one for each of the fields {self.fields}.")
        if self.fields == "E" and len(alm) == 2:
            self._refuse_t_and_e(alm)
        sky = np.zeros((len(self.sky_fields), alm_size(self.sky_lmax)), complex)
        sky[: len(alm)] = resize(alm, self.sky_lmax)
        return self.grid.synthesis(scale(self.window, sky))

    def _refuse_t_and_e(self, alm: np.ndarray) -> None:
        """Two rows are (E, B), but could be meant as (T, E). T has far more power than E."""
        end = min(alm_lmax(alm), self.sky_lmax) + 1
        first, second = power(alm)[:, 2:end] / self.signal[0, 0, 2:end]
        if np.median(first) > 10 and 0.2 < np.median(second) < 5:
            raise InputError("alm looks like (T, E), but two rows are read as (E, B): give E alone, alm[1].")

    def settings(self) -> dict[str, Any]:
        """Everything that defines this observation, by a name that a user would know."""
        ell, weight = np.arange(self.sky_lmax + 1), self.weight[self.weight > 0]
        noise: dict[str, Any] = {"noise": fingerprint(weight.astype(np.float32))}
        if self.noise_model == "coloured":  # these weights were computed, and carry this machine's rounding
            depth = np.add.reduceat(weight, np.arange(0, len(weight), 1 + len(weight) // 4000))
            noise = {"noise": "coloured", "noise spectrum": self.noise_cl(self.grid.lmax), "depth": depth}
        return {
            "nside": self.grid.nside or f"Gauss-Legendre to l = {self.grid.lmax}",
            "lmax": self.lmax,
            "fields": self.fields,
            "mask": fingerprint(self.weight > 0),
            **noise,
            "beam or pixel window": self.window[:, : self.lmax + 1],
            "spectra": (self.signal * (ell + 1) ** 2)[..., 2 : self.lmax + 1],
            "beam or spectra above lmax": self.smoothed_signal * (ell + 1) ** 2,
        }

    def clean(self, maps: ArrayLike) -> np.ndarray:
        """`maps`, zero where masked, less the monopole and dipole that fit I best."""
        maps = np.atleast_2d(np.ma.filled(np.ma.asarray(maps, dtype=float), np.nan))
        if maps.shape != self.weight.shape:
            raise InputError(
                f"the map has shape {maps.shape}: for fields {self.fields} give {self.weight.shape}."
            )
        maps = np.where(self.weight > 0, maps, 0)
        if not -1e20 < maps.min() <= maps.max() < 1e20:
            raise InputError(
                "the map has NaN, UNSEEN or masked (numpy.ma) pixels outside the mask: add them to the mask."
            )
        if "T" in self.fields:
            self.dipoles.remove(maps[0])
        return maps

    @cached_property
    def dipoles(self) -> Dipoles:
        """What fits and removes the monopole and dipole of I."""
        return Dipoles(self.grid, self.weight[0])

    @cached_property
    def templates(self) -> tuple[np.ndarray, np.ndarray]:
        """The monopole and dipoles V where I is measured, and (V N⁻¹ Vᵀ)⁻¹."""
        return np.array([self.dipoles.template(i) for i in range(4)]), self.dipoles.solver


def sky_fields(fields: str) -> str:
    """The fields of the sky behind a map: B comes with E."""
    return check_fields(fields).replace("E", "EB")


def stokes(fields: str) -> str:
    """The rows of a map that holds `fields`."""
    return check_fields(fields).replace("T", "I").replace("E", "QU")


def beam_window(grid: Grid, beam: ArrayLike, fields: str, pixel_window: bool) -> np.ndarray:
    """The beam times a HEALPix grid's pixel window, as (field, l), as far as the beam and grid go."""
    beam = np.asarray(beam, dtype=float)
    rows = np.atleast_2d(gaussian_beam(float(beam), grid.lmax) if beam.ndim == 0 else beam)[
        ..., : grid.lmax + 1
    ]
    if rows.ndim != 2 or len(rows) > 2 or not np.isfinite(rows).all():
        raise InputError("the beam is not a FWHM, a finite b_l, or two rows of b_l: give one of those.")
    rows = np.broadcast_to(rows, (2, rows.shape[1]))
    if pixel_window and grid.nside:
        if beam.ndim and holds_pixel_window(rows, grid.nside):
            warn_of_second_window()
        rows = rows * healpix_window(grid.nside, rows.shape[1] - 1)
    return rows[[int(field != "T") for field in fields]]


def warn_of_second_window() -> None:
    """For a beam that shows signs of holding the pixel window."""
    warnings.warn(
        "the beam seems to hold the pixel window already, which is now applied twice: "
        "if so, give `pixel_window=False|--no-pixel-window`.",
        BispectraWarning,
        stacklevel=1,
    )
