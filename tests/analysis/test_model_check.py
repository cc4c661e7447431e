import warnings

import healpy as hp
import numpy as np
import pytest

import bispectra as bs
from bispectra.analysis.model_check import check_filtered_power

pytestmark = pytest.mark.filterwarnings("error::bispectra.BispectraWarning", "error::RuntimeWarning")
Z = hp.pix2vec(16, np.arange(3072))[2]


def observation(**changes):
    options = {"noise_variance": 100, "beam": 120, "mask": abs(Z) > 0.3} | changes
    return bs.Observation(16, bs.Cosmology.preset("wmap3"), 32, **options)


def sky(o, seed):
    return o.observe(o.sky(1000 + seed)) + o.noise(2000 + seed)


def estimator(o):
    shape = bs.shapes.point_source(None, 32, fields=o.fields)
    return bs.Estimator([shape], bs.ConjugateGradientFilter(o)).run(8)


@pytest.mark.parametrize(
    "changes",
    [
        {"mask": None},
        {},
        {"mask": Z > 0.8},
        {"mask": Z > 0.96},
        {"noise_variance": 10 ** (4 + 3 * Z)},
        {"mask": Z > 0.8, "fields": "TE", "noise_variance": [100, 0.01, 0.01]},
    ],
    ids=["whole sky", "Galactic cut", "10% of the sky", "2% of the sky", "uneven noise", "polarised"],
)
def test_the_right_model_is_silent(changes):
    o = observation(**changes)
    finished = estimator(o)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(10):
            bs.check_power(o, sky(o, seed)).verify()
            check_filtered_power(finished, sky(o, seed)).verify()
    assert [str(warning.message) for warning in caught] == []


@pytest.mark.parametrize(
    ("factor", "cause"),
    [(1e-6, "a million times too small"), (1e3, "a thousand times too large"), (3, "covers the Galaxy")],
)
@pytest.mark.parametrize("mask", [abs(Z) > 0.3, Z > 0.96], ids=["large", "small"])
def test_a_wrong_scale_is_refused_unless_forced(factor, cause, mask):
    o = observation(mask=mask)
    check = bs.check_power(o, factor * sky(o, 0))
    with pytest.raises(bs.InputError, match=f"{cause}.*force=True"):
        check.verify()
    with pytest.warns(bs.BispectraWarning, match=cause):
        check.verify(force=True)


@pytest.mark.parametrize("values", [Z * 0, Z * 0 + 1, 150.0 * (np.random.default_rng(0).random(3072) > 0.5)])
def test_a_mask_as_the_map_is_refused_whatever_its_power(values):
    with pytest.raises(bs.InputError, match="not a mask"):
        bs.check_power(observation(), values).verify()


def test_a_wrong_beam_warns():
    with pytest.warns(bs.BispectraWarning, match="near l = .*check the beam"):
        bs.check_power(observation(), sky(observation(beam=300), 0)).verify()


def test_a_wrong_ordering_does_not_pass():
    o = observation(mask=None)
    with pytest.warns(bs.BispectraWarning):
        bs.check_power(o, hp.reorder(sky(o, 0)[0], r2n=True)).verify(force=True)


def test_a_monopole_and_dipole_change_nothing():
    o = observation()
    plain, shifted = (bs.check_power(o, sky(o, 0) + added) for added in (0, 2.7e6 + 3000 * Z))
    assert shifted.measured == pytest.approx(plain.measured)


def test_noise_set_far_too_low_shows_only_after_the_filter():
    maps, assumed = sky(observation(), 0), observation(noise_variance=0.25)
    bs.check_power(assumed, maps).verify()
    with pytest.raises(bs.InputError, match="filtered map's T power .* noise is not set too low"):
        check_filtered_power(estimator(assumed), maps).verify()
