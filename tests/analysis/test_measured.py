"""A bispectrum that is measured once: its fits against `analyze`, its file and its guards."""

import json
import weakref
from dataclasses import replace
from functools import cache
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from references.noise import COSMOLOGY

import bispectra as bs
from bispectra.analysis import measure
from bispectra.core.cache import read_archive, write_archive

# The check of the variance warns by chance on about one small sky in 100.
pytestmark = pytest.mark.filterwarnings(
    "error::bispectra.BispectraWarning", "ignore:.*on skies like this map"
)
X, _, Z = hp.pix2vec(16, np.arange(3072))
STORED = Path(__file__).parents[1] / "stored"


def observation(fields="T", **changes):
    variance = 4**X * np.array([[300.0]] if fields == "T" else [[300.0], [0.1], [0.1]])
    model = {"noise_variance": variance, "beam": 300, "mask": np.abs(Z) > 0.15, "fields": fields}
    return bs.Observation(16, COSMOLOGY, 32, **model | changes)


def skies(o, count=3):
    return [o.observe(o.sky(2 * seed)) + o.noise(2 * seed + 1) for seed in range(count)]


@cache
def measured():
    return bs.measure_bispectrum(skies(observation()), observation(), sims=12, largest_feature=100)


def values(result):
    return np.array([each.independent.value for each in result.maps.values()])


@pytest.mark.parametrize(
    ("fields", "cuts"), [("T", {}), ("TE", {"lmin": 3, "lmin_e": 5, "lmax_e": 25, "by_lmax": [20]})]
)
def test_a_fit_agrees_with_analyze_on_the_same_simulations(fields, cuts):
    """Orthogonal and constant are no references, so their values and errors all come through the splines."""
    o = observation(fields)
    shapes = ["local", "orthogonal", "constant", "isw-lensing"]
    options = {"sims": 24, "joint": False, "subtract_lensing": True, **cuts}
    exact = bs.analyze(skies(o), o, shapes, **options)
    fitted = bs.measure_bispectrum(skies(o), o, largest_feature=100, **options).fit(shapes)
    assert fitted.joint is None and fitted.bias_subtracted and fitted.basis_error.max() < 1e-3
    assert list(fitted.by_lmax) == list(exact.by_lmax)
    pairs = [(fitted.maps[name], each) for name, each in exact.maps.items()]
    for ours, theirs in pairs + [(fitted.by_lmax[cut], each) for cut, each in exact.by_lmax.items()]:
        a = ours.independent
        b = theirs.independent
        # The two routes may take different multiples of the control, and so a part of the MC error differs.
        assert np.all(np.abs(a.value - b.value) < np.hypot(0.05 * b.sigma, 0.25 * b.mc_error))
        assert (a.cubic_only - b.cubic_only) / b.sigma == pytest.approx(0, abs=0.05)
        # The references' own Monte Carlo errors reach σ through the calibration, and not through `analyze`.
        assert np.all(np.abs(a.sigma / b.sigma - 1) < 0.03 + np.abs(a.sigma_error - b.sigma_error))
        assert a.mc_error == pytest.approx(b.mc_error, rel=0.2)
        assert np.all(np.abs(a.bias - b.bias) < 0.2 * np.abs(b.bias) + 1e-3 * b.sigma)
        assert b.bias[0] < -3e-3 * b.sigma[0]  # so that a missing bias would show
        assert a.sigma_lensed**2 - a.sigma**2 == pytest.approx(
            b.sigma_lensed**2 - b.sigma**2, rel=0.05, abs=0
        )
        assert ours.correlation == pytest.approx(theirs.correlation, abs=0.03)
    linear = np.array([each.independent.cubic_only - each.independent.value for each in exact.maps.values()])
    assert np.abs(linear / exact.independent.sigma).max() > 0.3  # so that a wrong linear term would show


def test_a_joint_fit_is_made_unless_the_shapes_are_degenerate():
    fit = measured().fit(["local", "equilateral"])
    assert fit.joint.sigma == pytest.approx(fit.independent.sigma / np.sqrt(1 - fit.correlation[0, 1] ** 2))
    degenerate = measured().fit(["equilateral", "orthogonal", "flattened"])
    assert degenerate.joint is None and len(degenerate.degenerate[0]) == 3
    assert "no joint fit" in repr(degenerate)


def test_every_kind_of_shape_is_taken(tmp_path):
    local = bs.shapes.local(COSMOLOGY, 40)
    local.save(tmp_path / "stored.npz")
    (tmp_path / "mine.py").write_text(
        "def F(k1, k2, k3, cosmology):\n"
        "    p, q, r = map(cosmology.potential_power, (k1, k2, k3))\n"
        "    return 2 * (p * q + q * r + r * p)\n"
    )
    fit = measured().fit(["local", 2 * local, f"{tmp_path}/stored.npz", f"{tmp_path}/mine.py:F"], joint=False)
    scaled = fit.independent.value * [1, 2, 1, 1] / fit.independent.sigma[0]
    assert scaled == pytest.approx(scaled[0], abs=0.02) and abs(scaled[0]) > 0.1


def test_a_shape_that_does_not_suit_the_measurement_is_refused():
    local = bs.shapes.local(COSMOLOGY, 32)
    rough = np.cos(2.0 * np.arange(33)) * np.sqrt(COSMOLOGY.cl(32))
    for shape, words in [
        (replace(local, cosmology=bs.Cosmology.preset("planck2018").parameters), "another cosmology"),
        (bs.shapes.point_source(None, 32, fields="TE"), "has the fields TE"),
        (local.truncated(30), "to l = 30"),
        (bs.Bispectrum.from_terms(rough, rough, rough), "the splines miss .*higher `largest_feature`"),
        (0 * local, "no signal"),
        (bs.Bispectrum.from_terms(*np.eye(33)[[20, 25, 31]]), "too few triangles"),
    ]:
        with pytest.raises(bs.InputError, match=words):
            measured().fit(shape)


def test_wrong_options_are_refused_before_any_work():
    for options, words in [
        ({"shapes": ["local"]}, "takes no shapes"),
        ({"mc_eror": 0.1}, "no option 'mc_eror'"),
        ({"largest_feature": 2000}, "from 0 to 1000"),
        ({"lmin": 28}, "fewer than 10 multipoles"),
    ]:
        with pytest.raises(bs.InputError, match=words):
            bs.measure_bispectrum("absent.fits", observation(), **options)


def test_the_model_is_checked_as_in_analyze():
    with pytest.raises(bs.InputError, match="a million times too small"):
        bs.measure_bispectrum(1e-6 * skies(observation())[0], observation())


def test_a_fault_in_the_moments_is_noticed_by_the_references(monkeypatch):
    third_moments = measure.third_moments
    monkeypatch.setattr(measure, "third_moments", lambda *given: 1.2 * third_moments(*given))
    with pytest.warns(bs.BispectraWarning, match="from its exact one"):
        bs.measure_bispectrum(skies(observation()), observation(), sims=12, largest_feature=100)


def test_a_checkpoint_resumes_even_if_simulations_were_lost(tmp_path):
    o = observation()
    options = {"checkpoint": tmp_path, "largest_feature": 100}
    with pytest.warns(bs.BispectraWarning, match="only 5 simulations"):
        bs.measure_bispectrum(skies(o, 1), o, sims=5, **options)
    (tmp_path / "state-files/filtered-1.npz").unlink()
    (tmp_path / "state-files/filtered-2.npz").write_bytes(b"cut short")
    resumed = bs.measure_bispectrum(skies(o), o, sims=12, **options)
    assert resumed.linear == pytest.approx(measured().linear, abs=1e-4 * float(np.abs(resumed.linear).max()))


def test_the_file_gives_the_same_answers(tmp_path):
    measured().save(tmp_path / "sky.npz")
    loaded = bs.MeasuredBispectrum.load(tmp_path / "sky.npz")
    shapes = ["constant", "isw-lensing"]
    assert loaded.fit(shapes).to_dict() == measured().fit(shapes).to_dict()
    assert repr(loaded) == repr(measured()) and "splines" in loaded._repr_html_()


def test_a_file_of_the_first_format_opens_and_gives_its_answers():
    expected = json.loads((STORED / "measured_v1.json").read_text())
    fit = bs.MeasuredBispectrum.load(STORED / "measured_v1.npz").fit(list(expected)).independent
    value, sigma = np.transpose(list(expected.values()))
    assert (fit.value - value) / sigma == pytest.approx(0, abs=0.02)
    assert fit.sigma == pytest.approx(sigma, rel=0.02)


def test_a_damaged_or_foreign_file_is_refused(tmp_path):
    path = tmp_path / "sky.npz"
    whole = (STORED / "measured_v1.npz").read_bytes()
    header, arrays = read_archive(STORED / "measured_v1.npz", "measured bispectrum", 1)

    def refused(words):
        with pytest.raises(bs.InputError, match=words):
            bs.MeasuredBispectrum.load(path)

    refused("does not exist")
    middle = len(whole) // 2
    for content in (whole[:middle], whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]):
        path.write_bytes(content)
        refused("damaged")
    for changes, words in [
        ({"cubic": arrays["cubic"][:, 1:]}, "do not match"),
        ({"linear": np.nan * arrays["linear"]}, "linear is not finite"),
        ({"cut0.control": None}, "lacks 'control'"),
    ]:
        changed = {name: array for name, array in (arrays | changes).items() if array is not None}
        write_archive(path, "measured bispectrum", 1, header, changed)
        refused(words)
    write_archive(path, "measured bispectrum", 2, header | {"version": 2}, arrays)
    refused("upgrade")
    bs.shapes.point_source(None, 8).save(path)
    refused("is a bispectrum file")


def test_the_map_filter_is_freed_before_the_moments_are_taken(monkeypatch):
    made = []

    def make_filter(o):
        filter = bs.ConjugateGradientFilter(o)
        made.append(weakref.ref(filter))
        return filter

    def moments(*_):
        raise RuntimeError([reference() for reference in made])

    monkeypatch.setattr(measure, "_moments", moments)
    with pytest.raises(RuntimeError) as stop:
        bs.measure_bispectrum(skies(observation(), 1), observation(), sims=12, filter=make_filter)
    assert stop.value.args[0] == [None]
