"""Several shapes and cuts at once: the joint fit, the memory that they take, and their checkpoint."""

import json
import tracemalloc
import warnings
from dataclasses import replace
from unittest import mock

import healpy as hp
import numpy as np
import pytest

import bispectra as bs
from bispectra.cli import main
from bispectra.estimation.averages import Draw, matrix_memory
from bispectra.estimation.checkpoint import saved_sims

pytestmark = pytest.mark.filterwarnings("error::bispectra.BispectraWarning")
COSMOLOGY = bs.Cosmology.preset("wmap3")
LMAX = 20
ELL = np.arange(LMAX + 1.0)
MODEL = bs.Observation(
    8, COSMOLOGY, LMAX, beam=480, noise_variance=25, mask=hp.pix2vec(8, np.arange(768))[2] > -0.7
)
SKY = MODEL.observe(MODEL.sky(0)) + MODEL.noise(1)


def shape(name, leg):
    """A shape whose whitened ℓ-filters are `leg`, 1 and 1."""
    root = np.sqrt(MODEL.cl()[0, 0])
    return bs.Bispectrum.from_terms(root * leg, root, root, name=name)


A, B, C = (shape(name, (ELL + 1) ** power) for name, power in zip("abc", (-2, 0, 3), strict=True))


def analyze(shapes, **options):
    return bs.analyze(SKY, MODEL, shapes, **{"filter": "isotropic", "sims": 12} | options)


def numbers(estimate):
    keys = "value", "sigma", "mc_error", "bias", "sigma_error"
    return np.array([[getattr(fit, key) for key in keys] for fit in estimate.fits])


def test_shapes_that_are_degenerate_within_their_accuracy_are_named_and_fitted_alone():
    names = ["equilateral", "orthogonal", "point-source", "flattened"]
    with pytest.warns(bs.BispectraWarning, match="shapes equilateral, orthogonal, flattened are degenerate"):
        result = analyze(names, sims=200, mc_error=0.3)
    alone = analyze(names, sims=200, mc_error=0.3, joint=False)
    assert result.joint is None
    assert result.sims == alone.sims < 200
    np.testing.assert_array_equal(numbers(result), numbers(alone))
    record = result.to_dict()
    assert (record["joint"], record["degenerate"]) == (None, [["equilateral", "orthogonal", "flattened"]])
    assert "degenerate" in repr(result) and "jointly" not in repr(result)


def test_a_bare_estimator_judges_degeneracy_by_the_shapes_accuracy():
    near = A + B * 1e-4
    for accuracy, degenerate in ((0.0, ()), (1e-3, (("a", "near"),))):
        labelled = replace(near, name="near", labels={"accuracy": np.full(len(near), accuracy)})
        estimator = bs.Estimator([A, labelled], bs.IsotropicFilter(MODEL)).run(12)
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimate = estimator.estimate()
        assert estimate.degenerate == degenerate
        assert (estimate.joint is None) == bool(degenerate) == bool(caught)


def test_too_few_probes_are_not_called_a_degeneracy():
    shapes = [shape(f"s{i}", i == ELL) for i in range(4, 10)]
    filter = bs.LinearFilter(MODEL, bs.IsotropicFilter(MODEL).apply)
    with pytest.warns(bs.BispectraWarning) as caught:
        estimate = bs.Estimator(shapes, filter).run(4).estimate()
    assert (estimate.joint, estimate.degenerate) == (None, ())
    assert "too few to fit 6 shapes jointly" in str(caught[-1].message)


def test_noise_in_the_joint_fit_is_warned_of_and_joint_false_stops_sooner():
    alike = [shape(f"s{power}", (ELL + 1) ** power) for power in range(-3, 4)]
    with pytest.warns(bs.BispectraWarning) as caught:
        result = analyze(alike, sims=40, mc_error=0.3)
    delay, noise = (str(each.message) for each in caught)
    assert "each shape alone has reached its goal" in delay and "joint=False" in delay
    assert all("Monte Carlo noise dominates the joint fit" in text for text in (noise, repr(result)))
    alone = analyze(alike, sims=40, mc_error=0.3, joint=False)
    assert alone.joint is None and alone.sims < result.sims == 40


def test_the_joint_covariance_is_the_inverse_fisher_matrix_and_is_reported():
    result = analyze([A, B], filter="optimal")
    sigma = result.independent.sigma
    fisher = result.correlation / np.outer(sigma, sigma)
    np.testing.assert_allclose(result.joint.covariance, np.linalg.inv(fisher), rtol=1e-8)
    assert json.loads(json.dumps(result.to_dict()))["joint_covariance"] == result.joint.covariance.tolist()
    printed = {headings[0]: float(rows[0][2]) for headings, rows in result.tables()}
    assert printed["Correlation, alone"] == -printed["Correlation, jointly"] > 0.1


def test_the_command_leaves_out_the_joint_fit(tmp_path, capsys):
    bs.files.write_map(tmp_path / "sky.fits", SKY, settings={})
    flags = "--lmax 20 --beam-fwhm 480 --noise-rms 5 --cosmology wmap3 --sims 12 --filter isotropic --json"
    shapes = "--shapes point-source,isw-lensing --no-joint"
    assert main(["estimate", str(tmp_path / "sky.fits"), *flags.split(), *shapes.split()]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["joint"] is None and list(record["independent"]) == ["point-source", "isw-lensing"]


def test_a_hundred_shapes_take_under_100_megabytes_beyond_their_gradients(tmp_path):
    """The simulations are random vectors of 60 components, so that the matrices are all that there is."""
    rng = np.random.default_rng(0)

    def draw(index):
        gradients, controls = rng.standard_normal((2, 100, 60))
        return Draw(rng.standard_normal(60), gradients, controls, (gradients, gradients), gradients)

    shapes = [replace(A, name=f"s{i}") for i in range(100)]
    estimator = bs.Estimator(shapes, bs.IsotropicFilter(MODEL), checkpoint=tmp_path)
    estimator.sampler = draw
    tracemalloc.start()
    try:
        estimator.run(45).estimate(joint=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < matrix_memory(100, 101) < 100e6


def test_the_state_of_many_cuts_is_small_and_the_memory_guard_counts_it(tmp_path, monkeypatch):
    cuts = range(15, LMAX + 1)
    analyze([A, B, C], by_lmax=cuts, checkpoint=tmp_path, joint=False)
    size = (tmp_path / "state.npz").stat().st_size
    assert size < 2e6  # a table of fourth moments would take 15 MB
    with mock.patch("bispectra.analysis.analyze.require_memory") as guard:
        analyze([A, B, C], joint=False)
    without_cuts = guard.call_args.args[0]
    monkeypatch.setattr("bispectra.core.resources.available_memory", lambda: without_cuts + 5e6)
    analyze([A, B, C], joint=False)
    with pytest.raises(bs.InputError, match="fewer shapes or cuts"):
        analyze([A, B, C], by_lmax=cuts)


@pytest.mark.parametrize("make_filter", [bs.ConjugateGradientFilter, bs.IsotropicFilter])
def test_a_checkpoint_serves_any_subset_or_order_and_loses_nothing(tmp_path, make_filter):
    filter = make_filter(MODEL)

    def run(shapes, sims, folder=None):
        estimator = bs.Estimator(shapes, filter, contaminants=[shape("d", ELL % 2)], checkpoint=folder)
        return estimator.run(sims).estimate(SKY)

    def compare(shapes, asked, sims):
        served = run(shapes, asked, tmp_path)
        assert served.sims == sims
        np.testing.assert_allclose(numbers(served), numbers(run(shapes, sims)), rtol=1e-6)

    run([A, B, C], 12, tmp_path)
    compare([C, A], asked=4, sims=12)
    compare([C, A], asked=17, sims=17)
    assert saved_sims(tmp_path) == 12
    compare([B, C, A], asked=13, sims=13)
    compare([A], asked=4, sims=17)
    assert saved_sims(tmp_path) == 13


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A checkpoint of two shapes at three cuts, and its result."""
    folder = tmp_path_factory.mktemp("finished")
    return folder, analyze([A, B], lmin=3, by_lmax=[6, 18], checkpoint=folder, joint=False)


def test_a_checkpoint_serves_a_subset_of_its_cuts(finished):
    folder, whole = finished
    served = analyze([B], lmin=3, by_lmax=[6], checkpoint=folder, sims=4, joint=False)
    for lmax in (6, LMAX):
        np.testing.assert_allclose(numbers(served.by_lmax[lmax]), numbers(whole.by_lmax[lmax])[..., 1:])


@pytest.mark.parametrize(
    ("shapes", "options", "message"),
    [
        ([A], {"lmin": 4}, r"lmin \(3 then, 4 now\)"),
        ([A], {"by_lmax": [14]}, r"cuts, `by_lmax` \(it has a up to l = 20, 18, 6, but not 14\)"),
        ([A, C], {}, r"list of shapes \(it has a, b, but not c\)"),
        ([A * 2], {}, "shape a"),
    ],
)
def test_a_checkpoints_refusal_names_what_the_user_changed(finished, shapes, options, message):
    with pytest.raises(bs.InputError, match=f"in its {message}"):
        analyze(shapes, checkpoint=finished[0], **{"lmin": 3} | options)


def analyze_a_small_patch(lmax, **options):
    """Five shapes that the forecast tells apart up to ℓ = 6, but that a few simulations do not."""
    model = {"beam": 300, "noise_variance": 100.0}
    sky = bs.simulate_map(16, COSMOLOGY, 32, {}, seed=1, **model)
    patch = bs.Observation(16, COSMOLOGY, lmax, mask=hp.pix2vec(16, np.arange(3072))[2] > 0.8, **model)
    names = ["local", "equilateral", "orthogonal", "point-source", "isw-lensing"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = bs.analyze(sky, patch, names, seed=0, force=True, **options)
    return result, [str(each.message) for each in caught]


def test_monte_carlo_noise_is_not_called_a_degeneracy_and_does_not_end_the_run():
    result, messages = analyze_a_small_patch(6, sims=16, mc_error=0.5)
    assert (result.sims, result.joint, result.degenerate) == (16, None, ())
    assert sum("too few to fit 5 shapes" in message for message in messages) == 1
    assert not any("degenerate" in message for message in messages)


def test_a_cut_without_a_joint_fit_is_named():
    result, messages = analyze_a_small_patch(10, sims=13, by_lmax=[6])
    assert (result.by_lmax[6].joint, result.by_lmax[6].degenerate) == (None, ())
    assert any(message.startswith("up to lmax 6, 13 simulations are too few") for message in messages)


def test_a_shape_file_in_upper_case_is_not_kept_in_the_checkpoint(tmp_path):
    path = tmp_path / "SHAPE.NPZ"
    A.save(tmp_path / "a.npz")
    (tmp_path / "a.npz").rename(path)
    analyze([str(path)], checkpoint=tmp_path / "run")
    assert not list((tmp_path / "run").rglob("*SHAPE*"))
