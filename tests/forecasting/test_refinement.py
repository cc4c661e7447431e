"""Another processor finds other filters, so each tolerance here follows from the distance that is promised.

A fit at the relative distance d from its shape has 1 − correlation² ≤ d, and an amplitude within √d of 1.
"""

from dataclasses import replace

import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.core.alm import as_covariance, inverse, root, scale, white
from bispectra.forecasting.forecasts import fast_shape

WMAP3, PLANCK = bs.Cosmology.preset("wmap3"), bs.Survey.preset("planck")
SUM_ERROR = 0.03
"""`refine` sums over triangles to this share of √rtol, so the root of its distance may be off by as much."""


@pytest.mark.parametrize(("name", "fields"), [("local", "T"), ("equilateral", "T"), ("orthogonal", "TE")])
def test_the_distance_is_that_of_the_sum_over_triangles(name, fields):
    b = bs.shapes.SHAPES[name](WMAP3, 24, fields=fields, sampling=bs.Sampling(r=0.1))
    cl = WMAP3.cl(24, fields=fields)
    fit = bs.refine(b, cl, 0.5, rtol=1e-3)
    exact = 0.5 * np.diag(oracles.fisher([b, b - fit.bispectrum], cl))
    allowed = SUM_ERROR * np.sqrt(1e-3 * exact[0])
    assert np.sqrt([fit.fisher, fit.distance]) == pytest.approx(np.sqrt(exact), abs=allowed)
    assert fit.converged and fit.distance < 1e-3 * fit.fisher
    assert (fit.bispectrum.name, fit.bispectrum.cosmology) == (name, WMAP3.parameters)


def test_few_filters_give_the_same_estimate_even_in_single_precision():
    cl = PLANCK.cl(WMAP3, 300)
    b = bs.compressed_shape("equilateral", WMAP3, 300, cl, rtol=1e-6)
    fit = bs.refine(b, cl)
    assert len(fit.bispectrum.filters) <= len(bs.compress(b, cl).filters) / 3  # "several times fewer"
    covariance = as_covariance(cl, 1, 300)
    skies = [scale(inverse(covariance), scale(root(covariance), white(300, 1, seed)))[0] for seed in range(4)]
    whole, double, single = (
        np.array([bs.cubic(shape, alm.astype(kind)) for alm in skies]) / fit.fisher**0.5
        for shape, kind in ((b, complex), (fit.bispectrum, complex), (fit.bispectrum, np.complex64))
    )
    assert np.abs(whole).max() > 0.3
    assert np.abs(double - whole).max() < 4 * np.sqrt(1e-4)  # the difference scatters by √d
    assert np.abs(single - double).max() < 1e-3


def test_multipoles_that_are_not_measured_play_no_part():
    survey = bs.Survey((bs.Channel(5, 30, 60),), fsky=1, lmin=8, lmax=40, lmin_e=20, lmax_e=50)
    cl, b = survey.cl(WMAP3, fields="TE"), bs.shapes.local(WMAP3, 50, fields="TE")
    ell = np.arange(51)
    unmeasured = np.array([(ell < 8) | (ell > 40), ell < 20])
    spoilt = replace(b, filters=b.filters * np.where(unmeasured, -100, 1))
    fit = bs.refine(spoilt, cl, rtol=1e-4).bispectrum
    assert np.abs(fit.filters[:, unmeasured]).max() < 1e-12 * np.abs(fit.filters).max()
    fisher = bs.fisher_matrix([b, fit], cl)
    root_distance = (1 + SUM_ERROR) * np.sqrt(1e-4)
    assert 1 - fisher.correlation[0, 1] ** 2 < root_distance**2
    assert fisher.bias(0, by=1) == pytest.approx(1, abs=root_distance)


def test_a_shape_that_cannot_be_improved_is_returned():
    for b in (
        bs.shapes.point_source(None, 40),
        bs.shapes.isw_lensing(WMAP3, 40),
        0 * oracles.random_shape(40),
    ):
        fit = bs.refine(b, WMAP3.cl(40), rtol=1e-6)
        assert fit.distance == 0 and np.array_equal(fit.bispectrum.filters, b.filters)


def test_a_tolerance_out_of_reach_warns_even_from_the_cache(monkeypatch):
    monkeypatch.setattr("bispectra.forecasting.refinement._MOST_PARAMETERS", 10)
    for _ in range(2):
        with pytest.warns(bs.BispectraWarning, match="loosen"):
            assert not bs.refine(bs.shapes.equilateral(WMAP3, 40), WMAP3.cl(40)).converged
    with pytest.raises(bs.InputError, match="rtol"):
        bs.refine(bs.shapes.local(WMAP3, 40), WMAP3.cl(40), rtol=0)


def test_filters_are_fitted_only_when_that_pays():
    cl = PLANCK.cl(WMAP3, 100)
    short, long = (fast_shape("equilateral", WMAP3, 100, cl, fields="T", evaluations=n) for n in (20, 1e5))
    assert np.array_equal(short.filters, bs.compressed_shape("equilateral", WMAP3, 100, cl).filters)
    assert len(long.filters) < len(short.filters) / 3 and long.name == "equilateral"
    apart = np.sqrt(1.5e-4) + (1 + SUM_ERROR) * np.sqrt(1e-4)  # what `compress` and `refine` promise
    assert bs.fisher_matrix([short, long], cl).bias(0, by=1) == pytest.approx(1, abs=apart)
