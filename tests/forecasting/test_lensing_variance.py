from dataclasses import replace

import numpy as np
import oracles
import pytest
from camb.correlations import lensed_cls
from numpy.testing import assert_allclose
from references.lensing import estimates, lensed_sky, perfect_potential

import bispectra as bs
from bispectra.forecasting.lensing_variance import lensing_response
from bispectra.theory.cosmology import spectra_matrix
from bispectra.theory.triangles import whitening

PLANCK = bs.Cosmology.preset("planck2018")


def toy_spectra(lmax):
    """A damped sky, which a few weak, wide lenses change by more than its cosmic variance."""
    l = np.maximum(np.arange(lmax + 1.0), 2)
    tt, pp = np.exp(-l / 7) / l**2, 1e-3 * np.where(l < 7, 1, 1e-6) / l**4
    ee = tt * (1 + l / 30)
    crosses = {"TE": 0.3 * np.sqrt(tt * ee), "TP": 0.6 * np.sqrt(tt * pp), "EP": -0.3 * np.sqrt(ee * pp)}
    return {"TT": tt, "EE": ee, "PP": pp, **crosses}


def toy_lensed_spectra(lmax):
    spectra, l = toy_spectra(2 * lmax), np.arange(2 * lmax + 1.0)
    factor = np.maximum(l * (l + 1), 1) / (2 * np.pi)
    unlensed = np.transpose([spectra.get(name, 0) * factor for name in ("TT", "EE", "BB", "TE")])
    lensed = lensed_cls(unlensed, spectra["PP"] * (l * (l + 1)) * factor, theta_max=None).T / factor
    spectra |= dict(zip(("TT", "EE", "BB", "TE"), lensed, strict=True))
    return {name: cl[: lmax + 1] for name, cl in spectra.items()}


def toy_shapes(spectra, fields):
    """A squeezed shape like the local one, and the lensing bispectrum."""
    cl = spectra_matrix(spectra, fields)
    unit, long = np.eye(len(fields))[..., None] + 0 * cl, cl[-1] * (np.arange(cl.shape[-1]) < 7)
    local = bs.Bispectrum.from_terms([long] * len(fields), cl, unit, fields=fields)
    return [local, bs.shapes.lensing_secondary(cl, [spectra[f + "P"] for f in fields], fields=fields)]


@pytest.mark.parametrize("fields", ["T", "E", "TE"])
def test_the_response_is_the_overlap_with_one_multipole_of_lensing(fields):
    lmax, count = 9, len(fields)
    signal = spectra_matrix(oracles.toy_spectra(lmax), fields)
    b, cl = oracles.random_shape(lmax, fields=fields), signal + 0.1 * np.eye(count)[..., None]
    matrix = whitening([b], cl, 1)
    ours = np.einsum("fl,fgl->gl", lensing_response([b], matrix, signal)[0], matrix)
    units = np.eye(ours.size).reshape(-1, *ours.shape)
    lenses = [bs.shapes.lensing_secondary(signal, beta, fields=fields) for beta in units]
    assert_allclose(ours.ravel(), [oracles.fisher_terms(b, lens, cl).sum() for lens in lenses], rtol=1e-9)


def test_the_response_survives_the_cancelling_terms_of_polarised_lensing():
    b, cl = bs.shapes.isw_lensing(PLANCK, 800, fields="E"), PLANCK.cl(800, fields="E")
    matrix = whitening([b], cl, 1)
    overlap = lensing_response([b], matrix, cl[None, None])[0, 0] @ (matrix[0, 0] * PLANCK.spectra(800)["EP"])
    assert overlap == pytest.approx(bs.fisher_matrix([b], cl, method="harmonic").matrix[0, 0], rel=1e-5)


@pytest.fixture(scope="module")
def skies():
    rng = np.random.default_rng(0)
    return [lensed_sky(toy_spectra(64), 48, rng) for _ in range(1500)]


@pytest.mark.parametrize("fields", ["T", "TE"])
def test_the_scatter_among_lensed_skies(skies, fields):
    """1500 skies measure a scatter to a little over 2%."""
    spectra = toy_lensed_spectra(48)
    shapes, cl = toy_shapes(spectra, fields), spectra_matrix(spectra, fields)
    fisher = bs.lensed_fisher(shapes, cl, spectra)
    sums = np.array([estimates(shapes, cl, alm) for alm in skies])
    alone, jointly = sums * fisher.sigma**2, sums @ fisher.covariance
    assert (fisher.sigma_lensed > 1.3 * fisher.sigma).all()
    assert_allclose(alone.std(axis=0), fisher.sigma_lensed, rtol=0.07)
    assert_allclose(jointly.std(axis=0), fisher.sigma_lensed_marginalized, rtol=0.07)
    assert jointly[:, 1].mean() == pytest.approx(1, abs=0.07)


class ToyCosmology(bs.Cosmology):
    def spectra(self, lmax, lensed=True):
        return toy_lensed_spectra(lmax)


def test_an_analysis_of_the_whole_sky_has_the_lensed_errors_of_a_forecast():
    cosmology, spectra = ToyCosmology(**PLANCK.parameters), toy_lensed_spectra(47)
    o = bs.Observation(16, spectra, 40, noise_variance=1e-6, pixel_window=False)
    shapes = [b.truncated(40) for b in toy_shapes(spectra, "T")]
    options = {"sims": 40, "filter": "isotropic", "lmin": 4, "by_lmax": [30]}
    result = bs.analyze(o.observe(o.sky(0)) + o.noise(1), o, shapes, cosmology=cosmology, **options)
    for lmax, record in zip((30, 40), result.to_dict()["by_lmax"], strict=True):
        cl = np.ma.array(o.cl()[0, 0], mask=np.arange(41) < 4)
        fisher = bs.lensed_fisher([b.truncated(lmax) for b in shapes], cl, spectra)
        for key, expected in (
            ("independent", fisher.sigma_lensed),
            ("joint", fisher.sigma_lensed_marginalized),
        ):
            ours, gaussian = np.transpose(
                [[fit["sigma_lensed"], fit["sigma"]] for fit in record[key].values()]
            )
            assert_allclose(ours, expected, rtol=0.1)
            plain = fisher.sigma if key == "independent" else fisher.sigma_marginalized
            assert_allclose(ours**2 - gaussian**2, expected**2 - plain**2, rtol=1e-3)
    assert "sigma lensed" in repr(result)


def test_delensing_and_fsky():
    spectra = toy_spectra(20)
    shapes, cl = toy_shapes(spectra, "TE"), spectra_matrix(spectra, "TE")
    whole = bs.lensing_covariance(shapes, cl, spectra)
    four_point = bs.lensing_covariance(shapes, cl, spectra | {"TP": 0 * cl[0, 0], "EP": 0 * cl[0, 0]})
    expected = 0.4 * (0.25 * four_point + 0.25**2 * (whole - four_point))
    assert_allclose(bs.lensing_covariance(shapes, cl, spectra, 0.4, delensing=0.75), expected)
    fisher = bs.lensed_fisher(shapes, cl, spectra, delensing=1)
    assert_allclose(fisher.sigma_lensed_marginalized, bs.fisher_matrix(shapes, cl).sigma_marginalized)


@pytest.mark.parametrize("fields", ["T", "TE"])
def test_with_many_small_scale_modes_the_error_falls_to_that_of_a_perfect_potential(fields):
    """Strong lenses are measured perfectly, and the amplitude of their cross-spectrum is all that is left."""
    spectra = toy_spectra(48)
    spectra |= {name: spectra[name] * 300 ** name.count("P") for name in spectra}
    spectra |= {name: spectra[name] * (np.arange(49) < 7) for name in ("PP", "TP", "EP")}
    cl = spectra_matrix(spectra, fields)
    fisher = bs.lensed_fisher(toy_shapes(spectra, fields)[1:], cl, spectra, 0.5)
    assert 1 < fisher.sigma_lensed[0] / perfect_potential(spectra, cl[..., :7], fields, 0.5) < 1.03


def test_a_deep_survey_does_not_beat_a_perfect_potential():
    survey = replace(bs.Survey.preset("cmb-s4"), lmax=2500)
    fisher = bs.forecast(["isw-lensing"], survey, PLANCK)
    bound = perfect_potential(PLANCK.spectra(2500), survey.cl(PLANCK), "T", survey.fsky)
    assert fisher.sigma[0] < bound < fisher.sigma_lensed[0]


def test_selecting_shapes_keeps_the_lensing():
    spectra = toy_spectra(20)
    fisher = bs.lensed_fisher(toy_shapes(spectra, "T"), spectra["TT"], spectra)
    assert_allclose(fisher.select([1]).sigma_lensed_marginalized, fisher.sigma_lensed[1])
    assert "σ, joint, lensed" in fisher._repr_html_()


def test_refusals():
    spectra = toy_spectra(20)
    shapes, cl = toy_shapes(spectra, "T"), spectra["TT"]
    with pytest.raises(bs.InputError, match="lacks the variance from lensing"):
        _ = bs.fisher_matrix(shapes, cl).sigma_lensed
    for short in ({"TT": cl}, spectra | {"TT": cl[:10]}):
        with pytest.raises(bs.InputError, match="spectra need .* to l = 20"):
            bs.lensing_covariance(shapes, cl, short)
    for share in (70, -0.1, "0.5", np.nan):
        with pytest.raises(bs.InputError, match="from 0 to 1"):
            replace(bs.Survey.preset("planck"), delensing=share)
