from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bispectra as bs

WMAP3 = bs.Cosmology.preset("wmap3")
SURVEY = "fsky = 0.5\nlmax = 100\n[[channels]]\nfwhm = 30\nnoise = 100\n"


def test_planck_forecast_matches_an_independent_calculation():
    """Direct 3j sums over sampled multipoles, good to 4% in σ and 0.03 in a correlation."""
    fisher = bs.forecast(
        ["point-source", "isw-lensing", "local", "equilateral"], bs.Survey.preset("planck"), WMAP3
    )
    np.testing.assert_allclose(fisher.sigma, [0.050, 0.195, 5.96, 71.4], rtol=0.04)
    np.testing.assert_allclose(
        fisher.correlation[np.triu_indices(4, 1)], [-0.005, 0.002, 0.01, 0.257, 0.004, 0.221], atol=0.03
    )
    # Lewis, Challinor & Hanson (2011) find that lensing raises Planck's σ(local) by a few percent.
    assert 1.01 < fisher.sigma_lensed[2] / fisher.sigma[2] < 1.05


def test_compressed_shapes_forecast_like_whole_ones():
    survey, names = bs.Survey.preset("cmb-s4"), ["local", "orthogonal"]
    whole = [bs.shapes.SHAPES[name](WMAP3, 100, fields="TE") for name in names]
    exact = bs.fisher_matrix(whole, survey.cl(WMAP3, 100, fields="TE"), survey.fsky)
    ours = bs.forecast(names, survey, WMAP3, lmax=100, fields="TE")
    angle = np.sqrt(1.5e-4)  # by which `compress` may turn or stretch each shape
    np.testing.assert_allclose(ours.sigma, exact.sigma, rtol=angle)
    np.testing.assert_allclose(ours.correlation, exact.correlation, atol=2 * angle)


def test_channels_combine_by_inverse_variance():
    survey = bs.Survey((bs.Channel(10, 30, 60), bs.Channel(0, 40)), fsky=1, lmax=1000)
    arcmin, beam = np.radians(1 / 60), np.exp(-1000 * 1001 * np.radians(10 / 60) ** 2 / (8 * np.log(2)))
    assert survey.noise()[[0, 1000]] == pytest.approx(
        [(24 * arcmin) ** 2, arcmin**2 / (beam / 900 + 1 / 1600)]
    )
    assert survey.noise(field="E")[1000] == pytest.approx((60 * arcmin) ** 2 / beam)


def test_each_field_has_its_own_multipoles():
    survey = bs.Survey((bs.Channel(1, 1, 1),), fsky=1, lmin=5, lmax=20, lmin_e=10, lmax_e=30)
    measured = ~np.ma.getmaskarray(survey.cl(WMAP3, fields="TE"))
    assert [list(np.flatnonzero(measured[i, i, 2:])[[0, -1]] + 2) for i in (0, 1)] == [[5, 20], [10, 30]]


def test_a_survey_from_toml():
    assert bs.Survey.from_toml(SURVEY) == bs.Survey((bs.Channel(30, 100),), fsky=0.5, lmax=100)


@pytest.mark.parametrize("kind", [str, Path])
def test_a_survey_from_the_path_of_its_toml(tmp_path, kind):
    (tmp_path / "mine.toml").write_text(SURVEY + "[[channels]]\nfwhm = 9\nnoise_cl = 'noise.txt'\n")
    survey = bs.Survey.from_toml(kind(tmp_path / "mine.toml"))
    assert (survey.fsky, survey.channels[1].noise_cl) == (0.5, tmp_path / "noise.txt")
    assert bs.Survey.from_toml(SURVEY + "# from mine.toml").fsky == 0.5
    with pytest.raises(bs.InputError, match="absent.toml does not exist"):
        bs.Survey.from_toml(kind(tmp_path / "absent.toml"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("fsky", "f_sky", "unknown survey key 'f_sky'"),
        ("noise", "nose", "unknown channel key"),
        ("lmax = 100\n", "", "lacks the key 'lmax'"),
        ("0.5", "50", "fsky"),
        ("lmax = 100", "lmax = '100'", "without quotation marks"),
        ("= 30", "= '30'", "fwhm"),
        ("=", ":", "not valid TOML"),
    ],
)
def test_bad_surveys_are_refused(old, new, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Survey.from_toml(SURVEY.replace(old, new))


@pytest.mark.parametrize("form", ["file", "rows"])
def test_a_survey_with_a_noise_spectrum(tmp_path, form):
    l = np.arange(101)
    rows = np.array([[1], [2], [3]]) * 1e-3 * (1 + 50 / (l + 1))
    np.savetxt(tmp_path / "noise.txt", np.transpose([l, *rows]))
    given = "'noise.txt'" if form == "file" else rows.tolist()
    (tmp_path / "survey.toml").write_text(f"{SURVEY}[[channels]]\nfwhm = 60\nnoise_cl = {given}\n")
    survey, white = bs.Survey.load(tmp_path / "survey.toml"), bs.Survey.from_toml(SURVEY).noise()
    coloured = rows / bs.gaussian_beam(60, 100) ** 2
    np.testing.assert_allclose(survey.noise(), 1 / (1 / white + 1 / coloured[0]))
    np.testing.assert_allclose(survey.noise(field="E"), coloured[1])
    assert np.isfinite(replace(survey, lmax=200, lmax_e=100).noise(150, field="E")).all()
    with pytest.raises(bs.InputError, match="ends at . = 100"):
        replace(survey, lmax=200).noise()


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({}, "lacks the key 'noise'"),
        ({"noise": 1, "noise_cl": [1] * 9}, "both noise_cl and white noise"),
        ({"noise_cl": [-1] * 9}, "not a spectrum"),
        ({"noise_cl": 5}, "not a spectrum"),
        ({"noise_cl": [[1] * 9, [1]]}, "not a spectrum"),
    ],
)
def test_bad_channels_are_refused(channel, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Channel(5, **channel)
