"""Non-Gaussian skies with a given spectrum and bispectrum (Section IX)."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from numpy.typing import ArrayLike

from ..core.alm import Seed, alm_lmax, as_covariance, inverse, power, resize, root, scale, split_seed, white
from ..core.bispectrum import Bispectrum
from ..core.errors import BispectraWarning, InputError
from ..core.grids import Grid
from ..forecasting.forecasts import compressed_shape
from ..kernels.cubic_form import cubic_gradient
from ..observation.model import beam_window
from ..observation.noise import (
    NoiseSpectra,
    draw_noise,
    noise_spectra,
    pixel_maps,
    split_noise,
    warn_of_level,
)
from ..shapes.names import Shape, check_names
from ..theory.cosmology import Cosmology, check_lmax, spectra_matrix

LARGEST_ADDED_POWER = 0.05
"""The share of the Gaussian power, in any octave of l, above which a simulation warns."""


@dataclass(frozen=True)
class Simulation:
    """The two parts of a sky, as a_lm. The bispectrum of gaussian + f × non_gaussian is f b."""

    gaussian: np.ndarray
    non_gaussian: np.ndarray

    @property
    def alm(self) -> np.ndarray:
        return self.gaussian + self.non_gaussian


def simulate(b: Bispectrum, cl: ArrayLike, seed: Seed, *, one_leg: bool = True) -> Simulation:
    """A sky with the signal spectrum `cl` and the bispectrum `b`, to first order in `b`."""
    count = len(b.fields)
    gaussian = scale(root(as_covariance(cl, count, b.lmax)), white(b.lmax, count, seed))
    gaussian = gaussian[0] if count == 1 else gaussian
    return Simulation(gaussian, non_gaussian_part(b, gaussian, cl, one_leg=one_leg))


def non_gaussian_part(b: Bispectrum, alm: np.ndarray, cl: ArrayLike, *, one_leg: bool = True) -> np.ndarray:
    """∇T[C⁻¹ a] / 3, which gives the Gaussian sky `alm`, of spectrum `cl`, the bispectrum `b`.

    Notes
    -----
    Any of a term's three legs gives the same bispectrum, but not the same power. The local
    shape's β legs add far too much at low l, so terms with the label "one_leg" are perturbed
    through their last leg alone (Hanson et al. 2009). `one_leg=False` uses all three, as the paper does.
    """
    covariance = as_covariance(cl, len(b.fields), b.lmax)
    if alm_lmax(alm) < b.lmax or len(np.atleast_2d(alm)) != len(b.fields):
        raise InputError(f"alm does not fit the shape: give the fields {b.fields} to l = {b.lmax} or more.")
    gaussian = resize(np.atleast_2d(alm), b.lmax)
    single = one_leg & (b.labels.get("one_leg", np.zeros(len(b))) == 1)
    legs = np.where(single[:, None], [0, 0, 1], 1 / 3)
    added = cubic_gradient(b, scale(inverse(covariance), gaussian).astype(alm.dtype), legs=legs)
    octaves = 2 ** np.arange(1, int(np.log2(b.lmax)) + 1)
    ratio = np.add.reduceat(power(added) / np.diagonal(covariance).T, octaves, axis=1)
    ratio = ratio.max(axis=0) / np.diff(octaves, append=b.lmax + 1)
    if ratio.max() > LARGEST_ADDED_POWER:
        warnings.warn(
            f"the non-Gaussian part adds {ratio.max():.0%} to the power near l = {octaves[ratio.argmax()]}, "
            "so this sky is not weakly non-Gaussian: lower the amplitude.",
            BispectraWarning,
            stacklevel=2,
        )
    return resize(added, alm_lmax(alm)).reshape(alm.shape)


def simulate_map(
    nside: int,
    cosmology: Cosmology,
    lmax: int,
    fnl: Mapping[Shape, float],
    *,
    seed: Seed,
    beam: ArrayLike = 0.0,
    noise_variance: ArrayLike = 0.0,
    noise_cl: NoiseSpectra | None = None,
    polarization: bool = False,
    pixel_window: bool = True,
    one_leg: bool = True,
) -> np.ndarray:
    """HEALPix maps (I) or (I, Q, U) in µK, with the amplitudes `fnl` of shapes or their names, to `lmax`.

    The Gaussian sky goes on to 3 nside − 1, as an `Observation` expects. The other arguments are as there.
    """
    grid = Grid.healpix(nside)
    fields, sky_fields = ("TE", "TEB") if polarization else ("T", "T")
    if check_lmax(lmax) > grid.lmax:
        raise InputError(
            f"lmax is {lmax}, but nside {nside} carries l up to {grid.lmax}: lower it or raise nside."
        )
    window = beam_window(grid, beam, sky_fields, pixel_window)
    if window.shape[-1] <= grid.lmax:
        raise InputError(f"the beam ends at l = {window.shape[-1] - 1}: extend it to l = {grid.lmax}.")
    variance, colour = (
        pixel_maps(noise_variance, "noise_variance", (len(sky_fields), grid.npix), np.inf),
        None,
    )
    if not (variance >= 0).all():
        raise InputError("the noise is negative or NaN: give 0 or more.")
    if noise_cl is not None:
        warn_of_level(noise_variance)
        spectra = noise_spectra(noise_cl, sky_fields, grid, lmax)
        variance, colour = split_noise(grid, sky_fields, variance if variance.any() else None, spectra)
    signal = as_covariance(
        spectra_matrix(cosmology.spectra(grid.lmax), sky_fields), len(sky_fields), grid.lmax
    )
    sky_seed, noise_seed = split_seed(seed, 2)
    sky = scale(root(signal), white(grid.lmax, len(sky_fields), sky_seed))
    cl = cosmology.cl(lmax, fields=fields)
    shapes = [
        fnl[name] * compressed_shape(name, cosmology, lmax, cl, fields=fields)
        for name in check_names(list(fnl))
        if fnl[name]
    ]
    if shapes:
        sky[: len(fields)] += non_gaussian_part(reduce(add, shapes), sky[: len(fields)], cl, one_leg=one_leg)
    maps = grid.synthesis(scale(window, sky))
    return np.where(np.isinf(variance), np.nan, maps + draw_noise(grid, variance, colour, noise_seed))
