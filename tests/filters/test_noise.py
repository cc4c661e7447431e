"""Coloured noise against dense matrices and healpy, and masked arrays."""

import healpy as hp
import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.filters.linear import filtered_covariance

ELL = np.arange(100)
RED = np.array([[1], [0.5], [0.2]]) * (0.02 + 1 / (1 + (ELL / 3) ** 2))


def coloured(fields, lmax=9, nside=4):
    white = oracles.toy_observation(fields, lmax, nside)
    return white.replace(noise_cl=RED, noise_variance=np.where(white.weight > 0, white.variance, np.inf))


@pytest.mark.parametrize("fields", ["T", "E", "TE"])
def test_conjugate_gradient_matches_a_dense_inverse(fields):
    o = coloured(fields)
    maps = o.observe(o.sky(1)) + o.noise(2)
    y, _, inverse = oracles.dense_model(o)
    exact = y.T @ inverse @ maps.ravel()
    found = oracles.from_alm(bs.ConjugateGradientFilter(o, tolerance=1e-10).apply(maps), o.lmax)
    np.testing.assert_allclose(found, exact, atol=1e-8 * np.abs(exact).max())
    o.colour = None
    assert np.abs(y.T @ oracles.dense_model(o)[2] @ maps.ravel() - exact).max() > 0.1 * np.abs(exact).max()


def test_the_isotropic_filters_covariance_has_the_colour():
    o = coloured("TE", 6)
    filter, alm = bs.IsotropicFilter(o), o.sky(0)[:2]
    alm = bs.alm.resize(alm, 6)
    f = np.array([oracles.from_alm(filter.apply(p), 6) for p in np.eye(576).reshape(-1, 3, 192)]).T
    exact = f @ oracles.dense_model(o)[1] @ f.T @ oracles.from_alm(alm, 6)
    np.testing.assert_allclose(oracles.from_alm(filtered_covariance(filter, alm), 6), exact, atol=1e-9)


def test_drawn_noise_has_the_models_covariance():
    o, rng = coloured("TE", 4, 2), np.random.default_rng(0)
    used = o.weight.ravel() > 0
    maps = np.array([o.noise(rng).ravel()[used] for _ in range(3000)])
    whitened = np.linalg.solve(np.linalg.cholesky(oracles.dense_noise(o)), maps.T)
    assert np.abs(whitened @ whitened.T / 3000 - np.eye(used.sum())).max() < 5 * np.sqrt(2 / 3000)


@pytest.mark.parametrize("spectra", [RED, RED[:, :1] * (1 + ELL / 24) ** 2], ids=["red", "blue"])
def test_drawn_noise_has_the_spectrum_that_was_given_whatever_the_depths_scale(spectra):
    depth = 700 * (1.5 + hp.pix2vec(16, np.arange(3072))[2] / 2)
    o = bs.Observation(16, oracles.toy_spectra(), 32, noise_cl=spectra, noise_variance=depth, fields="TE")
    maps = np.array([o.noise(seed) for seed in range(100)])
    found = np.mean([hp.anafast(m, iter=0)[:3] for m in maps], axis=0)
    np.testing.assert_allclose((found / spectra[:, :48])[:, 6:36].reshape(3, 5, 6).mean(axis=2), 1, atol=0.06)
    assert maps[:, 0, :300].var() / maps[:, 0, -300:].var() == pytest.approx(
        depth[150] / depth[-150], rel=0.1
    )


def test_a_flat_spectrum_is_white_noise():
    flat, white = (
        bs.Observation(4, oracles.toy_spectra(), 8, **noise)
        for noise in ({"noise_cl": np.full(12, 2 * 4 * np.pi / 192)}, {"noise_variance": 2})
    )
    assert flat.colour is None
    np.testing.assert_allclose(flat.weight, white.weight)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (RED[0, :6], "ends at l = 5"),
        (-RED[0], "negative"),
        (RED[:2], "give N_l for TT"),
        ({"EE": RED[0]}, "TT"),
    ],
)
def test_bad_spectra_are_refused(noise, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Observation(4, oracles.toy_spectra(), 8, noise_cl=noise)


def polarised(noise_cl):
    return bs.Observation(4, oracles.toy_spectra(), 8, noise_cl=noise_cl, fields="TE").noise_cl(11)


def test_the_rows_of_anafast_are_taken_and_bb_defaults_to_ee():
    np.testing.assert_array_equal(polarised(np.vstack([RED, -RED])), polarised(RED))
    for without_bb in (RED[:2], {"TT": RED[0], "EE": RED[1]}):
        np.testing.assert_array_equal(polarised(without_bb), polarised(RED[[0, 1, 1]]))


def test_a_spectrum_that_starts_late_is_held_with_a_warning_but_a_gap_is_refused():
    for late in (np.where(ELL < 5, np.nan, RED), np.ma.array(RED, mask=np.tile(ELL < 5, (3, 1)))):
        with pytest.warns(bs.BispectraWarning, match="starts at l = 5.*lmin=5"):
            np.testing.assert_array_equal(polarised(late), polarised(RED[:, ELL.clip(5)]))
    with pytest.raises(bs.InputError, match="not finite at l = 7"):
        polarised(np.where((ELL < 5) | (ELL == 7), np.nan, RED))


def test_masked_arrays_are_honoured_or_refused():
    hidden = np.arange(192) < 48
    masked = np.ma.array(np.ones(192), mask=hidden)
    for options in ({"noise_variance": masked}, {"noise_variance": 1, "mask": masked}):
        o = bs.Observation(4, oracles.toy_spectra(), 8, **options)
        assert o.fsky[0] == pytest.approx(0.75)
    assert np.isfinite(o.clean(masked)).all()
    with pytest.raises(bs.InputError, match="masked"):
        bs.Observation(4, oracles.toy_spectra(), 8, noise_variance=1).clean(masked)


def test_t_and_e_are_not_taken_for_e_and_b():
    cosmology = bs.Cosmology.preset("wmap3")
    o = bs.Observation(8, cosmology, 16, noise_variance=1e-3, fields="E")
    o.observe(o.sky(0))
    with pytest.raises(bs.InputError, match=r"looks like \(T, E\)"):
        o.observe(bs.Observation(8, cosmology, 16, noise_variance=1e-3, fields="TE").sky(0)[:2])


def test_a_beam_that_holds_the_pixel_window_is_noticed():
    beam = bs.gaussian_beam(200, 64) * bs.pixel_window.pixel_window(16, 64)[0]
    with pytest.warns(bs.BispectraWarning, match="applied twice.*pixel_window=False"):
        bs.Observation(16, oracles.toy_spectra(), 32, noise_variance=1, beam=beam)


def test_a_level_beside_a_spectrum_draws_a_warning():
    with pytest.warns(bs.BispectraWarning, match="only a relative depth"):
        bs.Observation(4, oracles.toy_spectra(), 8, noise_cl=RED, noise_variance=25)
