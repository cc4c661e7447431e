"""`analyze`: its guards, its options, and the noise that it can be told of."""

import json
import warnings
from dataclasses import replace
from functools import cache

import healpy as hp
import numpy as np
import pytest
from references.noise import COSMOLOGY, Experiment, closure

import bispectra as bs
from bispectra.analysis.variance_check import VarianceCheck
from bispectra.estimation.checkpoint import saved_sims

pytestmark = pytest.mark.filterwarnings("error::bispectra.BispectraWarning")
Z = hp.pix2vec(16, np.arange(3072))[2]


def observation(lmax=32, spectra=COSMOLOGY, **changes):
    return bs.Observation(16, spectra, lmax, **{"noise_variance": 100, "beam": 300} | changes)


def sky(o, seed=0):
    return o.observe(o.sky(2 * seed)) + o.noise(2 * seed + 1)


@cache
def plain():
    return bs.analyze(sky(observation()), observation(), ["local", "equilateral"], sims=12)


def test_the_result_shows_as_text_html_json_and_a_figure():
    result = plain()
    cell = f"{result.joint.sigma[1]:.0f}"
    assert cell in repr(result) and f"<td>{cell}</td>" in result._repr_html_()
    assert f"<td>{cell}</td>" in result.maps["map 0"]._repr_html_()
    assert json.loads(json.dumps(result.to_dict()))["joint"]["equilateral"]["sigma"] == result.joint.sigma[1]


def test_the_figure_leaves_out_panels_that_would_hold_one_point():
    result = plain()  # its 12 simulations give one estimate
    assert len(result.plot().axes) == 3  # the map, its colour bar and its power
    assert len(replace(result, by_lmax={32: result}).plot().axes) == 3
    cuts = replace(result, by_lmax={20: result, 32: result}).plot().axes[3:]
    assert [axes.get_xlabel() for axes in cuts] == [r"$\ell_{\max}$"] * 2
    longer = replace(result, history=[replace(result.history[0], sims=11), result]).plot()
    assert len(longer.axes) == 7
    assert longer.axes[-1].lines[0].get_ydata()[-1] == result.independent.sigma[1]


@pytest.mark.parametrize("saved", [0, 5])
def test_the_variance_check_takes_over_the_gradients_of_the_monte_carlo(saved, tmp_path, monkeypatch):
    """They must be those of its probes, also where some simulations come from a checkpoint."""
    checks = []

    def both_ways(*arguments, lensing, known_gradients):
        assert len(known_gradients) == 8 - saved
        checks.extend(VarianceCheck(*arguments, lensing, known) for known in (known_gradients, ()))
        return checks[0]

    o = observation(mask=Z > -0.6)
    options = {"filter": "isotropic", "checkpoint": tmp_path}
    if saved:
        with pytest.warns(bs.BispectraWarning, match="simulations"):
            bs.analyze(sky(o), o, ["local", "equilateral"], sims=saved, **options)
    monkeypatch.setattr("bispectra.analysis.run.VarianceCheck", both_ways)
    bs.analyze(sky(o), o, ["local", "equilateral"], sims=12, **options)
    np.testing.assert_allclose(checks[0].simulated, checks[1].simulated, rtol=1e-3)


def test_a_map_in_kelvin_is_refused_without_naming_a_flag():
    with pytest.raises(bs.InputError, match="a million times too small.*force=True") as refusal:
        bs.analyze(1e-6 * sky(observation()), observation(), ["local"])
    assert "--" not in str(refusal.value)


def test_several_maps_each_get_the_answer_that_they_get_alone():
    o = observation()
    result = bs.analyze({"b": sky(o, 1), "a": sky(o)}, o, ["local", "equilateral"], sims=12)
    assert result.maps["a"].joint.value == pytest.approx(plain().joint.value)
    assert result.joint.value == pytest.approx(result.maps["b"].joint.value)
    assert [each["file"] for each in result.to_dict()["maps"]] == ["b", "a"]
    with pytest.raises(bs.InputError, match="^map 1: .*too large"):
        bs.analyze([sky(o), 1e3 * sky(o)], o, "local")


def test_each_lmax_has_the_significance_of_an_analysis_of_its_own():
    o, shapes = observation(mask=Z > -0.6), ["local", "equilateral"]
    result = bs.analyze(sky(o), o, shapes, sims=16, by_lmax=[20])
    assert list(result.by_lmax) == [20, 32] and "Up to lmax" in repr(result)
    assert len(result.plot().axes) == 9
    alone = bs.analyze(sky(o), observation(20, mask=Z > -0.6), shapes, sims=16)
    cut = result.by_lmax[20].independent
    for key in ("value", "bias"):  # in units of σ, since the cut alone is normalised to a shape that goes on
        expected = getattr(alone.independent, key) / alone.independent.sigma
        assert getattr(cut, key) / cut.sigma == pytest.approx(expected, abs=0.02)
    assert (result.by_lmax[20].joint.sigma > 1.2 * result.joint.sigma).all()


def test_cut_multipoles_play_no_part_and_sigma_is_the_forecast_without_them():
    grid = bs.Grid.gauss_legendre(24)
    variance = np.outer([0.1, 1e-5, 1e-5], 1 / grid.area)
    o = bs.Observation(grid, COSMOLOGY, 24, noise_variance=variance, fields="TE")
    ell = bs.alm.degrees(24)
    foreground = 5 * o.sky(7) * [ell < 4, (ell < 6) | (ell > 18), 0 * ell]
    maps = [sky(o), sky(o) + o.observe(foreground)]
    options = {"lmin": 4, "lmin_e": 6, "lmax_e": 18, "filter": "isotropic", "force": True}
    with warnings.catch_warnings(action="ignore"):
        result = bs.analyze(maps, o, "local", sims=200, **options)
    assert result.maps["map 1"].independent.value == pytest.approx(result.independent.value, rel=1e-6)
    cut, ell = np.zeros((2, 2, 25), bool), np.arange(25)
    cut[0, 0], cut[1, 1] = ell < 4, (ell < 6) | (ell > 18)
    local = bs.compressed_shape("local", COSMOLOGY, 24, o.cl(), fields="TE")
    exact, whole = (bs.fisher_matrix([local], cl).sigma[0] for cl in (np.ma.array(o.cl(), mask=cut), o.cl()))
    assert abs(result.independent.sigma[0] / exact - 1) < 4 * result.sigma_error[0] < (exact / whole - 1) / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lmin": 40}, "`lmin` is 40"),
        ({"lmax_e": 20}, "only T is used"),
        ({"by_lmax": [64]}, "from 4 to 32"),
        ({"filter": "wiener"}, "choose 'optimal'"),
        ({"sims": 12.5}, "4 or more"),
        ({"cosmology": "planck2018"}, "not the observation's"),
        ({"noise_fit": True, "noise_map": Z}, "choose one"),
        ({"shapes": []}, "no shapes"),
        ({"shapes": [bs.shapes.point_source(None, 20)]}, "does not cover lmax 32"),
        ({"maps": np.ones((3, 3072))}, "could be I, Q and U"),
        ({"maps": np.ma.array(Z, mask=Z > 0)}, "masked pixels outside the mask"),
        ({"maps": np.ones(768)}, "has shape"),
        ({"noise_sims": iter([Z])}, "give a list"),
        ({"noise_sims": [Z, Z**3]}, "2 of the 4"),
        ({"noise_sims": [Z, Z**3, Z**5, Z]}, "noise map 3 repeats noise map 0"),
        ({"noise_sims": [Z, Z**3, Z**5, Z / 1e3]}, "noise map 3 .* check its unit"),
    ],
)
def test_bad_calls_are_refused(options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.analyze(**{"maps": sky(observation()), "observation": observation(), "shapes": "local"} | options)


def test_what_the_observation_lacks_is_asked_for():
    maps = sky(observation())
    with pytest.raises(bs.InputError, match="give `cosmology`"):
        bs.analyze(maps, observation(spectra=COSMOLOGY.spectra(100)), "local")
    with pytest.raises(bs.InputError, match="noise is not given"):
        bs.analyze(maps, observation(noise_variance=None), "local")


def test_a_shape_of_another_cosmology_draws_a_warning():
    other = bs.shapes.isw_lensing(bs.Cosmology.preset("planck2018"), 32)
    with pytest.warns(bs.BispectraWarning, match="different cosmologies"):
        bs.Estimator([other], bs.IsotropicFilter(observation()))


@pytest.mark.parametrize("kind", ["smoothed", "striped"])
def test_the_error_bar_holds_for_noise_that_is_not_white(kind):
    found = closure(Experiment(kind), skies=80, sims=80)
    assert found["scatter"] == pytest.approx(1, abs=0.25)
    assert found["response"] == pytest.approx(1, abs=0.15)
    assert found["warned"] < 0.05


def test_a_white_model_of_smoothed_noise_is_refused_and_the_remedies_agree():
    truth, rng = Experiment("smoothed", nside=32), np.random.default_rng(0)
    truth.level *= 5  # with which f_NL scatters by twice the white model's σ
    maps, variance = truth.sky(0) + truth.noise(rng), np.var(truth.noise(rng)) * truth.depth
    with pytest.warns(bs.BispectraWarning), pytest.raises(bs.InputError, match="noise_fit=True"):
        bs.analyze(maps, truth.observation(noise_variance=variance), "local")
    known = bs.analyze(maps, truth.known(rng, 0)[0], "local", sims=24).independent
    from_noise = bs.analyze(maps, truth.observation(), "local", sims=24, noise_map=truth.noise(rng))
    with pytest.warns(bs.BispectraWarning, match="fitted depth is so uncertain"):
        from_sky = bs.analyze(maps, truth.observation(), "local", sims=24, noise_fit=True)
    for fit in (from_noise.independent, from_sky.independent):
        assert fit.sigma == pytest.approx(known.sigma, rel=0.1)
        assert fit.value == pytest.approx(known.value, abs=0.5 * known.sigma[0])


def test_uneven_noise_that_is_taken_for_even_is_refused_unless_lensing_would_do_as_much(monkeypatch):
    z = hp.pix2vec(32, np.arange(12288))[2]
    even, uneven = (
        bs.Observation(32, COSMOLOGY, 80, beam=120, noise_variance=1500 * depth)
        for depth in (1, 0.1 + 2.7 * z**2)
    )
    bs.analyze(sky(uneven), uneven, "local", sims=12)
    with pytest.raises(bs.InputError, match="vary across the sky"):
        bs.analyze(sky(uneven), even, "local", sims=12)

    def strongly_lensed(*arguments):
        fisher = bs.lensed_fisher(*arguments)
        return replace(fisher, lensing=15 * fisher.matrix)

    monkeypatch.setattr("bispectra.analysis.analyze.lensed_fisher", strongly_lensed)
    fit = bs.analyze(sky(uneven), even, "local", sims=12).independent
    assert fit.sigma_lensed == pytest.approx(4 * fit.sigma, rel=0.1)


def test_noise_simulations_end_the_run_and_more_extend_it(tmp_path):
    truth, rng = Experiment("striped"), np.random.default_rng(0)
    maps, noise = truth.sky(0) + truth.noise(rng), [truth.noise(rng) for _ in range(20)]

    def run(noise, **options):
        with pytest.warns(bs.BispectraWarning, match=f"after {len(noise)} .* give more `noise_sims`"):
            return bs.analyze(maps, truth.observation(), "local", noise_sims=noise, **options).independent

    run(noise[:16], checkpoint=tmp_path)
    with pytest.raises(bs.InputError, match="in its noise"):
        bs.analyze(maps, truth.observation(), "local", noise_sims=noise[::-1], checkpoint=tmp_path)
    assert saved_sims(tmp_path) == 16
    resumed, whole = run(noise, checkpoint=tmp_path), run(noise)
    assert (resumed.value, resumed.sigma) == (pytest.approx(whole.value), pytest.approx(whole.sigma))
    assert whole.mc_error > 0.2 * whole.sigma
    with pytest.raises(bs.InputError, match="in its noise simulations"):
        bs.analyze(maps, truth.observation(), "local", noise_sims=noise[:17], checkpoint=tmp_path)


def test_files_get_the_commands_guards(tmp_path):
    o, paths = observation(), [tmp_path / "sky.fits", tmp_path / "noise.fits"]
    columns = {"column_names": ["T", "TMASK"], "column_units": ["uK", ""], "dtype": float}
    for path, values, frame in zip(paths, (sky(o), o.noise(5)), "GE", strict=True):
        hp.write_map(path, [values[0], 1.0 * (Z > 0)], coord=frame, **columns)
    with pytest.raises(bs.InputError, match="galactic coordinates but .* ecliptic"):
        bs.analyze(paths[0], o, "local", noise_map=paths[1])
    with pytest.raises(bs.BispectraWarning, match="TMASK, but none is used"):
        bs.analyze(paths[0], o, "local")
    with pytest.raises(bs.BispectraWarning, match="has no solver"):
        bs.analyze(sky(o), o, "local", filter="isotropic", tolerance=0.01)


def test_a_fit_that_is_cut_below_its_reach_draws_a_warning():
    b = bs.shapes.point_source(None, 32)
    fit = replace(b, labels={"lowest_lmax": np.array([20])})
    with pytest.warns(bs.BispectraWarning, match="does not cover an lmax below 20"):
        bs.analyze(sky(observation()), observation(), [fit], sims=12, by_lmax=[12])
