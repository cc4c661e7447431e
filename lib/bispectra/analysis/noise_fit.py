"""The noise's spectrum and depth, from maps of noise alone or from the power of a sky map.

The fit goes in rounds. Each compares the maps with simulations of the model so far (`noise_comparison`),
and corrects the spectrum N_l. Once the spectrum is roughly right, the depth is fitted (`noise_depth`).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..core.alm import power
from ..core.errors import InputError
from ..core.progress import progress
from ..observation.model import Observation
from .noise_comparison import MOST_MAPS, Comparison
from .noise_depth import fit_depth, warn_of_sources

__all__ = ["MOST_MAPS", "NoiseFit", "fit_noise", "given_depth"]

_SIMS = 4
_BANDS = 24
_MOST_ROUNDS = 6
_DEPTH_ROUND = 2
"""The round, counted from 0, in which the depth is fitted."""


@dataclass(frozen=True)
class NoiseFit:
    """The noise that was found, as the arguments of `Observation.replace`."""

    noise_cl: np.ndarray
    """N_l in µK² as it stands in the map, as (field, l): TT, or EE and BB, or all three."""
    noise_variance: np.ndarray | None
    """The relative variance, as (Stokes, pixel) and infinite where masked, or None if it is even."""


def fit_noise(
    observation: Observation, maps: Sequence[np.ndarray], *, signal: bool = False, alm_lmax: int | None = None
) -> NoiseFit:
    """Find the spectrum and the depth of the noise in some maps.

    Parameters
    ----------
    observation
        The beam, the mask and the sky's spectra. It need not have noise. If it has an uneven variance, that
        is kept as the relative depth. Otherwise the depth is fitted too, on the scales where the maps show
        it to be uneven.
    maps
        A list of maps (Stokes, pixel) in µK, of which the first 16 are used.
    signal
        Whether the maps hold the sky as well as the noise. All that the observation's sky does not explain
        then counts as noise.
    alm_lmax
        The last multipole of maps that were made from a_lm. They hold nothing above it, not even noise, so
        the fit stops there, and its last value is held.

    Returns
    -------
    NoiseFit
        Use it as ``observation.replace(noise_cl=fit.noise_cl, noise_variance=fit.noise_variance)``.

    Warns
    -----
    BispectraWarning
        If a fitted depth is too uncertain for σ to hold, or may have followed point sources.
    """
    depth = given = given_depth(observation)
    if alm_lmax is not None and alm_lmax < observation.lmax:
        raise InputError(f"the a_lm end at l = {alm_lmax}: lower `lmax|--lmax` to that.")
    grid_lmax = observation.grid.lmax
    bands = _Bands(grid_lmax if alm_lmax is None else min(alm_lmax, grid_lmax))

    def held_to_the_end(spectra: np.ndarray) -> np.ndarray:
        return np.pad(spectra, [(0, 0), (0, grid_lmax - bands.lmax)], "edge")

    spectra = _first_guess(observation, maps, bands)
    with progress(None, "noise fit", total=_MOST_ROUNDS) as bar:
        for turn in range(_MOST_ROUNDS):
            model = observation.replace(noise_cl=held_to_the_end(spectra), noise_variance=depth)
            comparison = Comparison(model, maps, signal, bands.lmax)
            spectra, settled = _better_spectra(comparison, bands)
            if turn == _DEPTH_ROUND and depth is None:
                depth = fit_depth(comparison)
                settled = settled and depth is None
            if settled and turn >= _DEPTH_ROUND:
                break
            bar.update()
    if signal and given is None and depth is not None:
        warn_of_sources(comparison)
    return NoiseFit(held_to_the_end(spectra), depth)


def given_depth(o: Observation) -> np.ndarray | None:
    """The depth that an observation was given.

    Parameters
    ----------
    o
        Any observation.

    Returns
    -------
    array (Stokes, pixel) or None
        Its variance in µK², infinite where masked, or None if its noise is even or unknown.
    """
    if o.noise_model == "unknown":
        return None
    if all(np.ptp(level[level > 0]) <= 1e-6 * level.max() for level in o.variance * o.grid.area):
        return None
    return np.where(o.weight > 0, o.variance, np.inf)


class _Bands:
    """Bands of l from 2 to `lmax`, narrowest at low l."""

    def __init__(self, lmax: int) -> None:
        self.lmax = lmax
        self.ell = np.arange(lmax + 1)
        self.edges = np.unique(2 + ((lmax - 1) * (np.arange(_BANDS) / _BANDS) ** 1.5).astype(int))
        self.modes = np.add.reduceat(2 * self.ell + 1, self.edges)
        self.centres = self.mean(self.ell)

    def mean(self, spectra: np.ndarray) -> np.ndarray:
        """The mean of (..., l) over the modes of each band."""
        return np.add.reduceat(spectra * (2 * self.ell + 1), self.edges, axis=-1) / self.modes

    def spread(self, logarithms: np.ndarray) -> np.ndarray:
        """The smooth spectra (..., l) that have these `logarithms` at the bands' centres."""
        if logarithms.ndim > 1:
            return np.array([self.spread(row) for row in logarithms])
        return np.exp(np.interp(self.ell, self.centres, logarithms))


def _first_guess(observation: Observation, maps: Sequence[np.ndarray], bands: _Bands) -> np.ndarray:
    """All the power of the masked maps, as (field, l)."""
    grid = observation.grid
    area = grid.area * (observation.weight > 0)
    powers = [power(grid.adjoint(area * observation.clean(values), bands.lmax)) for values in islice(maps, 2)]
    return bands.spread(np.log(bands.mean(np.mean(powers, axis=0)) / observation.fsky[:, None] + 1e-100))


def _better_spectra(comparison: Comparison, bands: _Bands) -> tuple[np.ndarray, bool]:
    """The N_l that explains the maps' band powers, and whether it is close to the model's.

    The fit is by least squares, with a penalty on each step of log N_l from one band to the next. So where
    the CMB hides the noise, N_l stays level.
    """
    from scipy.optimize import minimize

    model = comparison.model
    sky, noise = comparison.sky_in_maps, comparison.noise
    measured, simulated = comparison.measure(lambda alm: bands.mean(power(alm)), _SIMS)
    excess = np.log(measured / np.mean(simulated, axis=0) + 1e-30)
    scatter = np.sqrt(2 / (bands.modes * model.fsky[:, None]) * (1 / comparison.count + 1 / _SIMS))

    def change(logarithms: np.ndarray, field: int) -> np.ndarray:
        """How the logarithms of the band powers would move, if the noise had these `logarithms`."""
        return np.log(bands.mean((sky[field] + bands.spread(logarithms)) / (sky[field] + noise[field])))

    def cost(logarithms: np.ndarray, field: int) -> float:
        misfit = (change(logarithms, field) - excess[field]) / scatter[field]
        roughness = np.hypot(np.diff(logarithms), 0.05).sum()
        return float(misfit @ misfit / 2 + 2 * roughness)

    found, moves = [], []
    for field, start in enumerate(np.log(bands.mean(noise))):
        lowest = start + np.minimum(excess[field], 0) - 12
        highest = start + np.maximum(excess[field], 0) + 12
        best = minimize(cost, start, args=(field,), method="L-BFGS-B", bounds=np.c_[lowest, highest]).x
        found.append(best)
        moves.append(change(best, field))
    small = np.abs(moves) < 0.02 + scatter
    return bands.spread(np.array(found)), bool(small[:, bands.centres <= model.lmax].all())
