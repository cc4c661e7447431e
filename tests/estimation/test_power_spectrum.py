"""The power spectrum estimator of Section VII A, against dense matrices and the whole sky's closed form."""

import numpy as np
import pytest
from scipy.special import eval_legendre

import bispectra as bs

LMAX, EDGES = 10, [2, 5, 8, 11]
ELL = np.arange(LMAX + 1)
CL = 100 / (1 + ELL) ** 2 * (ELL >= 2)
GRID = bs.Grid.gauss_legendre(LMAX)


@pytest.fixture(scope="module")
def survey():
    """A masked sky with uneven noise: its C⁻¹, the pixels in use, and the dense C and C_α."""
    theta = GRID.spread(GRID.theta)
    phi = np.concatenate([2 * np.pi * np.arange(n) / n for n in GRID.nphi])
    seen = np.abs(np.cos(theta)) > 0.3
    variance = (1.2 + np.cos(theta)) / GRID.area
    beam = bs.gaussian_beam(400, LMAX)
    observation = bs.Observation(GRID, {"TT": CL}, LMAX, noise_variance=variance, mask=seen, beam=beam)
    points = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])[:, seen]
    cosines = (points.T @ points).clip(-1, 1)
    by_l = [(2 * l + 1) / (4 * np.pi) * CL[l] * beam[l] ** 2 * eval_legendre(l, cosines) for l in ELL]
    bands = np.add.reduceat(by_l, EDGES[:-1])
    return (
        bs.AzimuthalFilter(observation, marginalize=False),
        seen,
        sum(by_l) + np.diag(variance[seen]),
        bands,
    )


def test_it_agrees_with_dense_matrices(survey):
    solver, seen, covariance, bands = survey
    weighted = np.linalg.solve(covariance, bands)
    fisher = np.einsum("aij,bji->ab", weighted, weighted) / 2
    brighter = covariance + 2 * bands[1]
    maps = np.zeros((3, 1, GRID.npix))
    maps[:, 0, seen] = np.random.default_rng(0).multivariate_normal(np.zeros(seen.sum()), brighter, 3)
    filtered = np.linalg.solve(covariance, maps[:, 0, seen].T)
    quadratic = np.einsum("im,aij,jm->ma", filtered, bands, filtered) / 2
    exact = 1 + (quadratic - np.einsum("aii->a", weighted) / 2) @ np.linalg.inv(fisher)

    found = bs.estimate_power_spectrum(maps, solver, EDGES, sims=600)
    assert np.all(np.abs(found.fisher - fisher) < 4 * found.fisher_error)
    assert np.all(np.diagonal(found.fisher_error / fisher) < 0.02), "too loose to catch a wrong factor"
    # Both the mean that is subtracted and the normalisation carry a Monte Carlo error.
    error = np.hypot(found.sigma / np.sqrt(600), 0.02 * np.abs(exact - 1).max(axis=1, keepdims=True))
    assert np.all(np.abs(found.value - exact) < 4 * error)
    assert np.abs(exact - 1).max() > 1


def test_with_polarisation_a_noiseless_sky_counts_its_modes():
    spectra = {"TT": CL, "EE": CL / 4, "BB": CL / 100, "TE": CL / 4}
    observation = bs.Observation(GRID, spectra, LMAX, noise_variance=1e-6 / GRID.area, fields="TE")
    sky = observation.observe(observation.sky(1))
    found = bs.estimate_power_spectrum(sky, bs.IsotropicFilter(observation), EDGES, sims=200)
    modes = 2 * np.add.reduceat(2 * ELL + 1, EDGES[:-1])
    assert found.value.shape == (3,)
    assert np.all(np.abs(np.diagonal(found.fisher) - modes / 2) < 4 * np.diagonal(found.fisher_error))
    assert found.sigma == pytest.approx(np.sqrt(2 / modes), rel=0.04)


@pytest.mark.parametrize("edges", [[2], [1, 5], [2, 12], [5, 5], [2.0, 5.5], 7])
def test_bad_bands_are_refused(survey, edges):
    with pytest.raises(bs.InputError, match="rising whole numbers"):
        bs.estimate_power_spectrum(np.zeros(GRID.npix), survey[0], edges)


def test_a_filter_that_is_not_optimal_is_refused(survey):
    with pytest.raises(bs.InputError, match="needs C⁻¹"):
        bs.estimate_power_spectrum(np.zeros(GRID.npix), bs.IsotropicFilter(survey[0].observation), EDGES)
