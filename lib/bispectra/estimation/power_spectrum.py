"""The optimal estimator of the power spectrum, with its Fisher matrix by Monte Carlo (Section VII A).

The paper revisits this estimator (Oh, Spergel & Hinshaw 1999) because its bispectrum estimator is built in
the same way, with one more power of the map. Nothing else depends on this file: it is a warm-up.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core.alm import inner, private_seed, scale
from ..core.errors import InputError
from ..core.progress import progress
from ..filters.linear import Filter


@dataclass(frozen=True)
class BandPowers:
    """The power in each band of multipoles, as a multiple of the model's: 1 means that they agree.

    Attributes
    ----------
    edges : (band + 1,)
        Band α holds the multipoles from ``edges[α]`` to ``edges[α + 1] - 1``.
    value : (band,) or (map, band)
        The estimates.
    fisher : (band, band)
        The Fisher matrix, which is both the estimator's normalisation and its inverse covariance.
    fisher_error : (band, band)
        The standard error of each entry of `fisher`, from the finite number of simulations.
    sims
        That number. It also adds a scatter of ``sigma / sqrt(sims)`` to `value`.
    """

    edges: np.ndarray
    value: np.ndarray
    fisher: np.ndarray
    fisher_error: np.ndarray
    sims: int

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the estimates, F⁻¹, as (band, band)."""
        return np.linalg.inv(self.fisher)

    @property
    def sigma(self) -> np.ndarray:
        """The error of each band's estimate, as (band,)."""
        return np.sqrt(np.diagonal(self.covariance))


def estimate_power_spectrum(
    maps: ArrayLike, filter: Filter, edges: ArrayLike, *, sims: int = 100, seed: int = 0
) -> BandPowers:
    """Estimate the power of a map in bands of multipoles, with the least possible variance.

    Parameters
    ----------
    maps : (pixel,), (Stokes, pixel) or (map, Stokes, pixel)
        One map in µK, or a stack of maps that share the simulations.
    filter
        An optimal map filter, C⁻¹. Its observation gives the mask, beam, noise and model spectrum.
    edges : (band + 1,)
        The first multipole of each band, and then one more than the last multipole of the last.
        Outside the bands the spectrum is held at the model's.
    sims
        The number of Gaussian simulations. Each costs one use of C⁻¹, and one more for each band.
    seed
        The seed of the simulations.

    Notes
    -----
    Let C_α be the part of the map's covariance C that comes from the model's signal in band α. Then::

        q_α[d] = ½ dᵀ C⁻¹ C_α C⁻¹ d
        F_αβ   = ½ Tr[C_α C⁻¹ C_β C⁻¹] = ½ ⟨aᵀ C⁻¹ C_α C⁻¹ C_β C⁻¹ a⟩
        E_α    = 1 + Σ_β (F⁻¹)_αβ (q_β[d] − ⟨q_β[a]⟩)

    where a is a simulation of signal plus noise. The paper writes E = F⁻¹ q, which is the same if the
    bands add up to the whole of C. Subtracting ⟨q⟩ allows for noise, and for multipoles outside the bands.
    With polarisation, a band's amplitude multiplies TT, TE and EE alike.
    """
    observation = filter.observation
    edges = _checked_edges(edges, observation.lmax)
    if not filter.optimal:
        raise InputError("this estimator needs C⁻¹ itself: use the conjugate-gradient or azimuthal filter.")
    if not isinstance(sims, int | np.integer) or sims < 2:
        raise InputError(f"sims is {sims}: ask for 2 or more simulations.")

    fields = len(observation.fields)
    ell = np.arange(observation.lmax + 1)
    signal = observation.signal[:fields, :fields, : len(ell)]
    bands = [
        np.where((first <= ell) & (ell < end), signal, 0)
        for first, end in zip(edges[:-1], edges[1:], strict=True)
    ]

    def quadratic(filtered: np.ndarray) -> np.ndarray:
        """q_α, given the a_lm of C⁻¹ d."""
        return np.array([inner(filtered, scale(band, filtered)) / 2 for band in bands])

    stacked = np.ndim(maps) == 3
    stack = np.asanyarray(maps) if stacked else np.asanyarray(maps)[None]
    measured = np.array([quadratic(filter.apply(data)) for data in stack])

    quadratics, traces = [], []
    for index in progress(range(sims), "simulations"):
        sky_seed, noise_seed = private_seed("power spectrum", seed, index).spawn(2)
        simulation = observation.observe(observation.sky(sky_seed)) + observation.noise(noise_seed)
        filtered = filter.apply(simulation)
        quadratics.append(quadratic(filtered))
        in_band = [scale(band, filtered) for band in bands]  # C_α C⁻¹ a
        refiltered = [filter.apply(observation.observe(alm)) for alm in in_band]  # C⁻¹ C_β C⁻¹ a
        trace = np.array([[inner(first, second) / 2 for second in refiltered] for first in in_band])
        traces.append((trace + trace.T) / 2)

    fisher = np.mean(traces, axis=0)
    fisher_error = np.std(traces, axis=0, ddof=1) / np.sqrt(sims)
    value = 1 + np.linalg.solve(fisher, (measured - np.mean(quadratics, axis=0)).T).T
    return BandPowers(edges, value if stacked else value[0], fisher, fisher_error, int(sims))


def _checked_edges(edges: ArrayLike, lmax: int) -> np.ndarray:
    edges = np.asarray(edges)
    is_list = edges.ndim == 1 and len(edges) >= 2 and edges.dtype.kind in "iu"
    if not is_list or edges[0] < 2 or edges[-1] > lmax + 1 or (edges[1:] <= edges[:-1]).any():
        raise InputError(
            f"the edges of the bands are {edges.tolist()}: "
            f"give two or more rising whole numbers from 2 to lmax + 1 = {lmax + 1}."
        )
    return edges
