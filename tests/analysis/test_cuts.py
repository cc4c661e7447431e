"""A cut in l must not change what an amplitude means."""

import healpy as hp
import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.analysis.cuts import padded

COSMOLOGY = bs.Cosmology.preset("wmap3")
LMAX = 8
CUT = 5
ROOT = np.sqrt(COSMOLOGY.cl(LMAX))
WHOLE = bs.Bispectrum.from_terms(ROOT, ROOT, ROOT, name="whole")
CUT_SHAPE = padded(WHOLE.truncated(CUT), LMAX)


def patch(lmax):
    cap = hp.pix2vec(4, np.arange(192))[0] > 0.3
    return bs.Observation(4, COSMOLOGY, lmax, beam=600, noise_variance=25, mask=cap)


def test_a_cut_on_a_patch_responds_to_the_whole_shape_with_one():
    o = patch(LMAX)
    synthesis, _, inverse = oracles.dense_model(o)
    m = synthesis.T @ inverse @ synthesis
    whole, cut = oracles.three_point(WHOLE), oracles.three_point(CUT_SHAPE)
    numerator_response = np.einsum("ijk,il,jm,kn->lmn", cut, m, m, m, optimize=True) / 6
    to_whole = np.sum(numerator_response * whole)
    to_itself = np.sum(numerator_response * cut)

    estimator = bs.Estimator([WHOLE, CUT_SHAPE], bs.ConjugateGradientFilter(o), groups=2, fisher_every=1)
    data = estimator.measure(o.observe(o.sky(0)) + o.noise(1))
    fit = estimator.run(300).estimate(data, group=1).independent
    response = to_whole * fit.cubic_only[0] / data.cubic[1]  # cubic_only is T / N
    products = estimator.averages.response.products
    error = products.error[1, 0] / products.value[1, 0]
    assert abs(response - 1) < 3 * error < (to_whole / to_itself - 1) / 2


@pytest.mark.filterwarnings("ignore::bispectra.BispectraWarning")
def test_by_lmax_is_normalised_to_the_whole_shape():
    o = patch(LMAX)
    sky = o.observe(o.sky(0)) + o.noise(1)
    cut = bs.analyze(sky, o, [WHOLE], by_lmax=[CUT], sims=12).by_lmax[CUT]

    def value(shapes, group, **options):
        estimator = bs.Estimator(shapes, bs.ConjugateGradientFilter(o), **options).run(12)
        return estimator.estimate(sky, group=group).independent.value

    assert cut.independent.value == pytest.approx(value([WHOLE, CUT_SHAPE], 1, groups=2), rel=1e-3)
    # A signal that is not fitted has no control of its own, so these two are alike only without controls.
    assert value([CUT_SHAPE], 0, signals=[WHOLE], control=False) == pytest.approx(
        value([WHOLE, CUT_SHAPE], 1, groups=2, control=False), rel=1e-3
    )


def test_a_cut_whose_normalisation_is_noise_draws_a_warning_but_a_whole_sky_has_no_such_noise():
    o = bs.Observation(8, COSMOLOGY, 20, beam=480, noise_variance=25)
    result = bs.analyze(o.observe(o.sky(0)) + o.noise(1), o, "point-source", by_lmax=[6], sims=12)
    assert result.by_lmax[6].sigma_error < 1 / 3
    o = bs.Observation(8, COSMOLOGY, 20, beam=480, noise_variance=25, mask=np.arange(768) > 150)
    with pytest.warns(bs.BispectraWarning, match="up to lmax 6, the normalisation of point-source"):
        bs.analyze(o.observe(o.sky(0)) + o.noise(1), o, "point-source", by_lmax=[6], sims=12)


def test_a_plain_lmax_on_a_small_patch_draws_a_warning():
    o = patch(CUT)
    with pytest.warns(bs.BispectraWarning, match="ask for 5 with `by_lmax`"):
        bs.analyze(o.observe(o.sky(0)) + o.noise(1), o, [WHOLE], sims=12)


@pytest.mark.parametrize("cuts", [{"lmin": 12, "lmin_e": 2}, {"lmax_e": 10, "by_lmax": [14]}])
def test_isw_lensing_is_never_its_own_contaminant(cuts):
    o = bs.Observation(8, COSMOLOGY, 20, beam=480, noise_variance=1e-4, fields="TE")
    sky = o.observe(o.sky(0)) + o.noise(1)
    result = bs.analyze(sky, o, ["isw-lensing"], filter="isotropic", sims=12, subtract_lensing=True, **cuts)
    for estimate in (result, *result.by_lmax.values()):
        assert estimate.independent.bias == 0
