import healpy as hp
import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.core.alm import white


def test_maps_follow_healpys_conventions():
    alm = white(15, 3, 0)
    np.testing.assert_allclose(bs.Grid.healpix(8).synthesis(alm), hp.alm2map(alm, 8), atol=1e-10)


def test_simulated_maps_have_the_models_covariance():
    o = oracles.toy_observation("TE", lmax=4, nside=2)
    rng, used = np.random.default_rng(0), o.weight.ravel() > 0
    maps = np.array([(o.observe(o.sky(rng)) + o.noise(rng)).ravel()[used] for _ in range(3000)])
    whitened = np.linalg.solve(np.linalg.cholesky(oracles.dense_model(o)[1][np.ix_(used, used)]), maps.T)
    assert np.abs(whitened @ whitened.T / 3000 - np.eye(used.sum())).max() < 5 * np.sqrt(2 / 3000)


def test_the_sky_is_modelled_as_far_as_the_map_holds_signal():
    def reach(beam):
        return bs.Observation(16, oracles.toy_spectra(), 10, noise_variance=0.01, beam=beam).sky_lmax

    assert reach(0) == 47
    assert 10 < reach(1500) < reach(800) < 47
    assert reach(1e4) == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lmax": 12}, "from 2 to 11"),
        ({"noise_variance": 0}, "noise is zero"),
        ({"noise_variance": np.ones(48)}, "noise_variance has shape"),
        ({"mask": np.zeros(192)}, "almost no data"),
        ({"mask": np.full(192, 0.5)}, "threshold"),
        ({"beam": np.ones(10)}, "beam ends at l = 9"),
        ({"spectra": oracles.toy_spectra(9)}, "spectrum ends at l = 9"),
        ({"spectra": {"TT": np.ones(20)}, "fields": "TE"}, "lack"),
    ],
)
def test_bad_models_are_refused(options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Observation(4, **{"spectra": oracles.toy_spectra(), "lmax": 8, "noise_variance": 1, **options})


def test_bad_pixels_must_be_masked():
    o = oracles.toy_observation()
    assert not o.clean(np.where(o.weight > 0, 0, np.nan)).any()
    with pytest.raises(bs.InputError, match="UNSEEN"):
        o.clean(np.full(o.grid.npix, hp.UNSEEN))


@pytest.mark.parametrize("fields", ["T", "E", "TE"])
def test_cl_has_three_axes_for_any_fields(fields):
    assert oracles.toy_observation(fields, lmax=6).cl().shape == (len(fields), len(fields), 7)
