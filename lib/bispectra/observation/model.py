"""The model of a map (Section VII)::

    d = Y b a + n,        C = ⟨d dᵀ⟩ = Y b S b Yᵀ + N

The sky's a_lm have the spectra S. They are smoothed by b, the beam times the pixel window, and Y turns them
into pixels. The noise n has the covariance N. A masked pixel counts as one of infinite noise.
"""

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
from ..core.grids import Grid, as_grid
from ..theory.cosmology import Cosmology, spectra_matrix
from .beam import beam_window
from .beam import warn_of_second_window as warn_of_second_window
from .dipole import Dipoles
from .layout import ends_too_soon, groups, pixel_maps, sky_fields
from .layout import stokes as stokes
from .noise import NoiseSpectra, UnitNoise, add_noise_product, noise_spectra, pixel_noise

_FAINT = 0.01
"""The sky is modelled until its power is this share of the noise in the deepest pixel."""


class Observation:
    """How a Gaussian sky becomes a map: its spectra, and the map's pixels, beam, noise and mask.

    Parameters
    ----------
    grid
        A `Grid`, such as that of a CAR map, or the nside of a HEALPix map in RING order.
    spectra
        A `Cosmology`, for its lensed spectra, or C_l in µK² by name ("TT", and "EE", "BB" and "TE" for E).
    lmax
        The last multipole of the bispectra. The sky is modelled further, to `sky_lmax`.
    noise_variance
        In µK² per pixel: a number, a map, or one of either for each Stokes parameter. Infinite
        where there is no data. With `noise_cl`, it gives only the relative depth.
    noise_cl
        N_l in µK² from l = 0, as it stands in the whole map, the beam not divided out. Give a row for each
        of `sky_fields`, or the rows TT, EE and BB, or the six rows of `healpy.anafast`, or a dictionary
        by name. A dictionary, or the rows TT and EE for "TE", may leave out BB, which then equals EE.
        With neither this nor `noise_variance`, the noise is left for `fit_noise` or `analyze` to find.
    beam
        A FWHM in arcmin, or b_l, or a row of b_l each for temperature and polarisation.
    mask
        True where the map is used: one map, or one for each Stokes parameter.
    fields
        What the bispectra are of: "T", "E" or "TE". Maps then have the rows (I), (Q, U) or (I, Q, U).
    pixel_window
        Whether a HEALPix or CAR map is smoothed by its pixels, as well as by `beam`.

    Attributes
    ----------
    sky_fields : str
        "T", "EB" or "TEB". The sky holds B modes beside E, so that a map filter does not take for E what a
        mask leaks from them.
    sky_lmax : int
        The last multipole at which the map holds signal.
    signal : array (field, field, l)
        S in µK², for `sky_fields` to `sky_lmax`. It is infinite for the unknown monopole and dipole.
    window : array (field, l)
        b, the beam times the pixel window, for `sky_fields` to `sky_lmax`.
    weight : array (Stokes, pixel)
        1 / V in 1/µK², the inverse variance of the noise's white part. It is 0 where masked.
    colour : array (field, l) or None
        c_l, the relative excess of N_l over its white level, or None if the noise is white.
    noise_model : str
        "white", "coloured" or "unknown".
    area : float or array
        The area in steradians over which each pixel is measured, which sets the strength of the colour.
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
        self.grid = grid = as_grid(grid)
        self.pixel_window = pixel_window
        self.area = grid.cell
        self.fields = check_fields(fields)
        self.lmax = lmax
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
        """A new observation with the same mask and beam, but other spectra or other noise.

        Parameters
        ----------
        spectra
            As for `Observation`. None keeps the present ones.
        noise_cl, noise_variance
            As for `Observation`. If either is given, nothing of the present noise is kept.
        """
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
        mask = pixel_maps(mask, "mask", self.grid, len(self.sky_fields), 0)
        if not np.isin(mask, (0, 1)).all():
            raise InputError("the mask has values other than 0 and 1: threshold it, as in mask > 0.5.")
        self._noise_cl = noise_cl
        if noise_cl is not None:
            self.noise_model = "coloured"
        elif given is not None:
            self.noise_model = "white"
        else:  # the floor of the noise stands in until there is a fit
            self.noise_model = "unknown"
            noise_cl = np.zeros((3, self.lmax + 1))
        signal = self._signal_power[:, : self.lmax + 1]
        variance, colour = pixel_noise(self.grid, self.sky_fields, self.lmax, given, noise_cl, signal)
        self.colour = colour if colour is not None and np.abs(colour).max() > 0.01 else None
        variance = np.where(mask, variance, np.inf)
        if not (variance > 0).all():
            raise InputError(
                "the noise is zero, negative or NaN in a pixel that is used: give a level above 0."
            )
        if (np.isfinite(variance).sum(axis=1) < 8).any():
            raise InputError("the mask, the missing pixels and the noise leave almost no data: check each.")
        self.weight = 1 / variance

    def _set_reach(self) -> None:
        """Model the sky to the last multipole at which the map holds signal."""
        end = self._signal_power.shape[1] - 1
        deepest = (self.weight / self.grid.cell).max(axis=1, keepdims=True)
        signal_to_noise = (self._signal_power * deepest / self._tint(end)).max(axis=0)
        reach = max(self.lmax, int(np.flatnonzero(~(signal_to_noise < _FAINT)).max(initial=0)))
        shorter = "beam" if end == self._window.shape[-1] - 1 else "spectrum"
        long_enough = self.noise_model == "unknown" or (self.cosmology and shorter == "spectrum")
        if reach > end or (reach == end < self.grid.lmax and not long_enough):
            raise ends_too_soon(shorter, end, self.grid)
        if self._noise_cl is not None:
            noise_spectra(self._noise_cl, self.sky_fields, self.grid, reach)
        if self.grid.reduction > 1 and end == self.grid.lmax and signal_to_noise[end] > 1:
            warnings.warn(
                f"the reduced map ends at l = {end}, where the sky is still brighter than the noise, so "
                "finer structure is folded onto the multipoles below: lower `reduce|--reduce`.",
                BispectraWarning,
                stacklevel=3,
            )
        self.sky_lmax = reach
        self.signal = as_covariance(self._signal, len(self._signal), reach)
        self.window = self._window[:, : reach + 1]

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
        """N_l in µK² of even noise with the white part's total weight, for each of `sky_fields`."""
        level = 4 * np.pi * self.fsky / self.weight.sum(axis=1)
        if "E" in self.fields:
            level[-2:] = 1 / np.mean(1 / level[-2:])
        return level

    def noise_cl(self, lmax: int) -> np.ndarray:
        """`noise_power` times 1 + c_l, in µK², as (field, l) for `sky_fields` from l = 0 to `lmax`."""
        return self.noise_power[:, None] * self._tint(lmax)

    def cl(self) -> np.ndarray:
        """The spectrum of signal plus noise, S + N_l / b², for which to optimise or forecast a shape.

        Returns
        -------
        array (field, field, l)
            In µK², for `fields`, from l = 0 to `lmax`. Unlike `Cosmology.cl` and `Survey.cl`, it has three
            axes even for one field, whose spectrum is ``cl()[0, 0]``. Functions take either form.
        """
        count = len(self.fields)
        noise = self.noise_cl(self.sky_lmax) / np.maximum(self.window**2, 1e-60)
        total = (self.signal + np.eye(len(noise))[..., None] * noise)[:count, :count, : self.lmax + 1]
        return np.where(np.isinf(total), 0, total)

    def inverse_cl(self) -> np.ndarray:
        """The inverse of `cl` at each l, in 1/µK², as (field, field, l). It is zero below l = 2."""
        return inverse(as_covariance(self.cl(), len(self.fields), self.lmax))

    def sky(self, seed: Seed) -> np.ndarray:
        """Draw a Gaussian sky from `seed`: a_lm (field, n) in µK, for `sky_fields` to `sky_lmax`."""
        return scale(root(self.signal), white(self.sky_lmax, len(self.sky_fields), seed))

    def noise(self, seed: Seed) -> np.ndarray:
        """Draw the noise from `seed`: maps (Stokes, pixel) in µK, zero where masked."""
        return self.noise_and_source(seed)[0]

    def noise_and_twin(self, seed: Seed) -> tuple[np.ndarray, np.ndarray]:
        """Draw the noise from `seed`, and also the even noise that the same random numbers would give.

        Returns
        -------
        noise : array (Stokes, pixel)
            The same as `noise`, in µK.
        twin : array (Stokes, pixel)
            What it would be without a mask and with V = 1. The Monte Carlo makes a control variate of it.
        """
        noise, source = self.noise_and_source(seed)
        return noise, source.maps

    def noise_and_source(self, seed: Seed) -> tuple[np.ndarray, UnitNoise]:
        """`noise_and_twin` of `seed`, with the twin as an object that also gives its a_lm."""
        rng = np.random.default_rng(seed)
        share = self.area / self.grid.cell
        source = UnitNoise(self.grid, len(self.weight), self.colour, rng)
        noise = source.maps
        if np.any(share < 1):  # in a part of a pixel, less of the white noise averages out
            noise = np.sqrt(share) * noise + np.sqrt(np.abs(1 - share)) * rng.standard_normal(noise.shape)
        return noise * np.sqrt(self.variance), source

    @cached_property
    def variance(self) -> np.ndarray:
        """V in µK², the variance of the noise's white part, as (Stokes, pixel). It is 0 where masked."""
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
        """b S b in µK², the sky's spectra as they stand in the map, as (field, field, l) to `sky_lmax`."""
        return np.where(np.isinf(self.signal), 0, self.signal) * self.window * self.window[:, None]

    @cached_property
    def ring_window(self) -> np.ndarray | None:
        """What the grid's pixels do to the sky beyond `window`, as (ring, m). It counts as a part of Y."""
        return self.grid.ring_window(self.sky_lmax, self.pixel_window)

    def covariance(self, maps: np.ndarray, slack: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Multiply by the map's covariance, C m = (Y b S b Yᵀ + N) m.

        Parameters
        ----------
        maps : array (Stokes, pixel)
            The vector m, which must be zero where masked. The results have its precision.
        slack : float
            The relative error that C may have. The noise's colour is left out from the multipole on where
            it stays below this share of the map's power, which shortens or saves a pair of transforms.

        Returns
        -------
        product : array (Stokes, pixel)
            C m, zero where masked.
        alm : complex array (field, n)
            Yᵀ m to `sky_lmax`, which is found on the way.
        """
        self.require_noise()
        alm = self.grid.adjoint(maps, self.sky_lmax, self.ring_window)
        product = self.grid.synthesis(scale(self.smoothed_signal.astype(maps.dtype), alm), self.ring_window)
        colour = self.colour
        if colour is not None and slack > 0:
            colour = np.where(self._colour_share > slack, colour, 0)
        add_noise_product(self.grid, self.weight, self.area, colour, maps, product)
        return product, alm

    @cached_property
    def _colour_share(self) -> np.ndarray:
        """(field, l): the largest relative error in C from leaving out the colour at this l or beyond."""
        assert self.colour is not None
        signal = resize_spectra(np.diagonal(self.smoothed_signal).T, self.colour.shape[1] - 1)
        signal[:, :2] = signal[:, 2:3]  # the monopole and dipole of I are unknown, and Q and U have none
        # The colour counts most where the noise is highest. Q and U both carry E and B.
        least_depth = [np.min(row / self.grid.cell, where=row > 0, initial=np.inf) for row in self.weight]
        share = np.empty_like(self.colour)
        for rows in groups(self.fields):
            colour = self.colour[rows]
            signal_to_noise = signal[rows] * min(least_depth[rows])
            share[rows] = np.max(np.abs(colour) / (1 + colour.clip(None, 0) + signal_to_noise), axis=0)
        return np.maximum.accumulate(share[:, ::-1], axis=1)[:, ::-1]

    def observe(self, alm: np.ndarray) -> np.ndarray:
        """Turn a sky into a map, Y b a, without noise or mask.

        Parameters
        ----------
        alm : complex array (field, n)
            The sky in µK, with a row for each of `fields` or of `sky_fields`. It may have any lmax.

        Returns
        -------
        array (Stokes, pixel)
            The map in µK.
        """
        alm = np.atleast_2d(alm)
        if len(alm) not in (len(self.fields), len(self.sky_fields)):
            raise InputError(f"alm has {len(alm)} rows: give one for each of the fields {self.fields}.")
        if self.fields == "E" and len(alm) == 2:
            self._refuse_t_and_e(alm)
        end = min(self.sky_lmax, max(alm_lmax(alm), 2))
        sky = np.zeros((len(self.sky_fields), alm_size(end)), complex)
        sky[: len(alm)] = resize(alm, end)
        return self.grid.synthesis(scale(self.window, sky), self.ring_window)

    def _refuse_t_and_e(self, alm: np.ndarray) -> None:
        """Two rows are (E, B), but could be meant as (T, E). T has far more power than E."""
        end = min(alm_lmax(alm), self.sky_lmax) + 1
        first, second = power(alm)[:, 2:end] / self.signal[0, 0, 2:end]
        if np.median(first) > 10 and 0.2 < np.median(second) < 5:
            raise InputError("alm looks like (T, E), but two rows are read as (E, B): give E alone, alm[1].")

    def settings(self) -> dict[str, Any]:
        """Everything that defines this observation, by names that a user would know."""
        ell = np.arange(self.sky_lmax + 1)
        weight = self.weight[self.weight > 0]
        noise: dict[str, Any] = {"noise": fingerprint(weight.astype(np.float32))}
        if self.noise_model == "coloured":  # these weights were computed, and carry this machine's rounding
            depth = np.add.reduceat(weight, np.arange(0, len(weight), 1 + len(weight) // 4000))
            noise = {"noise": "coloured", "noise spectrum": self.noise_cl(self.grid.lmax), "depth": depth}
        return {
            "nside": self.grid.nside or self.grid.name,
            "lmax": self.lmax,
            "fields": self.fields,
            "mask": fingerprint(self.weight > 0),
            **noise,
            "beam or pixel window": self.window[:, : self.lmax + 1],
            "spectra": (self.signal * (ell + 1) ** 2)[..., 2 : self.lmax + 1],
            "beam or spectra above lmax": self.smoothed_signal * (ell + 1) ** 2,
        }

    def clean(self, maps: ArrayLike) -> np.ndarray:
        """Check a map, apply the mask, and subtract the monopole and dipole that fit I best.

        Parameters
        ----------
        maps : array (Stokes, pixel)
            In µK. Masked pixels may hold anything, even NaN. A map of I alone may have one axis.

        Returns
        -------
        array (Stokes, pixel)
            A new array, zero where masked.
        """
        maps = np.atleast_2d(np.ma.filled(np.ma.asarray(self.grid.flattened(maps), dtype=float), np.nan))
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
        """The monopole and dipoles D as (4, pixel), zero where I is masked, and (D `weight` Dᵀ)⁻¹."""
        return np.array([self.dipoles.template(i) for i in range(4)]), self.dipoles.solver
