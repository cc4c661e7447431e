import warnings

import numpy as np
import pytest

import bispectra as bs
from bispectra.core.bispectrum import same_cosmology

WMAP3, PLANCK = bs.Cosmology.preset("wmap3"), bs.Survey.preset("planck")


def test_parameters_in_a_name_reach_the_shape():
    cl = PLANCK.cl(WMAP3, 200)
    named = bs.compressed_shape("isw-lensing:lensed=false", WMAP3, 200, cl)
    assert named.name == "isw-lensing:lensed=false"
    assert np.array_equal(named.filters, bs.shapes.isw_lensing(WMAP3, 200, lensed=False).filters)
    assert not np.array_equal(named.filters, bs.compressed_shape("isw-lensing", WMAP3, 200, cl).filters)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("locale", "unknown shape 'locale'"),
        ("local:omega=3", "it takes none"),
        ("isw-lensing:lensed=2", "true or false"),
        ("isw-lensing:lensed=true:lensed=false", "twice"),
        ("absent.npz", "does not exist"),
    ],
)
def test_bad_names_are_refused(text, message):
    with pytest.raises(bs.InputError, match=message):
        bs.shapes.check_names([text])


def test_a_stored_shape_is_read_afresh_and_must_fit(tmp_path):
    path, b = str(tmp_path / "mine.npz"), bs.shapes.isw_lensing(WMAP3, 60)
    for amplitude in (1, 4):
        (amplitude * b).save(path)
        fisher = bs.forecast(["isw-lensing", path], PLANCK, WMAP3, lmax=50)
        assert fisher.names == ("isw-lensing", path)
        assert fisher.sigma[0] / fisher.sigma[1] == pytest.approx(amplitude)
    for wrong in ({"lmax": 61}, {"lmax": 50, "fields": "TE"}):
        with pytest.raises(bs.InputError, match="fields T to l = 60"):
            bs.forecast([path], PLANCK, WMAP3, **wrong)


def test_a_shape_from_another_cosmology_draws_a_warning():
    b = bs.shapes.isw_lensing(WMAP3, 50)
    other = bs.Bispectrum(b.filters, b.terms, b.weights, cosmology=WMAP3.parameters | {"As": 1e-9})
    for call in (
        lambda: bs.forecast([other], PLANCK, WMAP3, lmax=50),
        lambda: bs.fisher_matrix([b, other], WMAP3.cl(50)),
        lambda: b + other,
    ):
        with pytest.warns(bs.BispectraWarning, match=r"different cosmologies \(see As\)"):
            call()
    released = {key: value for key, value in WMAP3.parameters.items() if key != "nonlinear"}
    assert same_cosmology(released, b.cosmology) and same_cosmology(None, b.cosmology)
    assert (bs.shapes.point_source(None, 50) + b).cosmology == b.cosmology


@pytest.mark.parametrize("name", ["local", "equilateral"])
def test_a_fit_is_right_down_to_its_lowest_lmax_and_warns_below(name, tmp_path):
    cl, whole = PLANCK.cl(WMAP3, 300), bs.shapes.SHAPES[name](WMAP3, 300)
    bs.compressed_shape(name, WMAP3, 300, cl).save(tmp_path / "fit.npz")
    fit = bs.Bispectrum.load(tmp_path / "fit.npz")
    with pytest.warns(bs.BispectraWarning, match=f"does not cover an lmax below {fit.lowest_lmax}"):
        sigma = bs.fisher_by_lmax([fit, whole], cl).sigma[2:]
    error = np.abs(sigma[:, 0] / sigma[:, 1] - 1)
    # The promise is 1%, judged on random triangles. Below `lowest_lmax` the fit must break it somewhere.
    assert error[fit.lowest_lmax - 2 :].max() < 0.013 < error.max() and fit.lowest_lmax < 150
    with pytest.warns(bs.BispectraWarning, match="does not cover"):
        fit.truncated(fit.lowest_lmax - 1)
    with warnings.catch_warnings(action="error"):
        fit.truncated(fit.lowest_lmax), whole.truncated(2)


def test_a_fisher_matrix_shows_as_a_table():
    html = bs.Fisher(np.array([[4.0, 1.2], [1.2, 1.0]]), ("a<b", "c"))._repr_html_()
    assert "<td>a&lt;b</td><td>0.5</td><td>0.625</td><td>1.000</td><td>0.600</td>" in html
    assert "joint" not in bs.Fisher(np.ones((2, 2)), ("a", "b"))._repr_html_()
    assert bs.Fisher(np.ones((3, 1, 1)), ("a",))._repr_html_() is None
