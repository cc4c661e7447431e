import warnings

import healpy as hp
import numpy as np
import pytest
from references.noise import Experiment

import bispectra as bs


@pytest.mark.parametrize("fields", ["T", "TE"])
def test_one_noise_map_gives_the_spectrum_and_the_depth(fields):
    truth = Experiment("smoothed", fields, 32)
    fit = bs.fit_noise(truth.observation(), [truth.noise(np.random.default_rng(0))])
    expected = np.outer(truth.level, truth.beam**2) * truth.depth[truth.mask].mean()
    ratio = (fit.noise_cl / expected)[:, 30:70].reshape(-1, 2, 20).mean(axis=2)
    np.testing.assert_allclose(ratio, 1, atol=0.12)
    for depth in fit.noise_variance[:, truth.mask]:
        error = depth / depth.mean() - truth.depth[truth.mask] / truth.depth[truth.mask].mean()
        assert error.std() < 0.6 * truth.depth.std()


def test_a_sky_map_gives_the_noise_where_it_matters():
    truth = Experiment("smoothed", "T", 32)
    maps = truth.sky(0) + truth.noise(np.random.default_rng(0))
    fit = bs.fit_noise(truth.observation(noise_variance=truth.depth), [maps], signal=True)
    signal = truth.observation().smoothed_signal[0, 0, :80]
    ratio = (signal + fit.noise_cl[0, :80]) / (signal + truth.level[0] * truth.beam[:80] ** 2)
    np.testing.assert_allclose(ratio[20:].reshape(3, 20).mean(axis=1), 1, atol=0.15)
    assert (fit.noise_cl[0, 60:80] > signal[60:]).all()
    np.testing.assert_allclose(fit.noise_variance[0, truth.mask], truth.depth[truth.mask])


def test_even_noise_is_found_to_be_even():
    truth = Experiment("smoothed")
    truth.depth[:] = 1
    for seed in range(3):
        assert (
            bs.fit_noise(truth.observation(), [truth.noise(np.random.default_rng(seed))]).noise_variance
            is None
        )


def test_a_map_made_from_alm_is_fitted_only_as_far_as_they_go(tmp_path):
    cosmology = bs.Cosmology.preset("wmap3")
    sky = bs.simulate_map(16, cosmology, 32, {}, seed=1, beam=240, noise_variance=25**2)[0]
    hp.write_alm(tmp_path / "alm.fits", hp.map2alm(sky, lmax=32))
    observation = bs.Observation(16, cosmology, 32, beam=240)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bs.BispectraWarning)
        from_map, from_alm = (
            bs.analyze(source, observation, ["local"], sims=12, noise_fit=True).independent
            for source in (sky, bs.MapFiles([tmp_path / "alm.fits"], unit="uK"))
        )
    assert from_alm.sigma == pytest.approx(from_map.sigma, rel=0.05)
    assert from_alm.value == pytest.approx(from_map.value, abs=0.2 * from_map.sigma[0])
    with pytest.raises(bs.InputError, match="end at l = 20"):
        bs.fit_noise(observation, [sky], signal=True, alm_lmax=20)
