"""What `estimate` prints, and what it refuses."""

import signal
import sys

import healpy as hp
import numpy as np
import pytest

import bispectra as bs
from bispectra.core.progress import progress


def test_json_has_the_documented_layout(estimate):
    result = estimate("--shapes local,equilateral --json").json
    assert list(result) == ["shapes", "independent", "joint", "joint_covariance", "correlation", "settings"]
    assert (
        result["shapes"] == list(result["independent"]) == list(result["joint"]) == ["local", "equilateral"]
    )
    keys = {"value", "sigma", "sigma_lensed", "mc_error", "cubic_only", "lensing_bias"}
    assert set(result["joint"]["local"]) == keys
    widening = (1 - result["correlation"][0][1] ** 2) ** -0.5
    assert result["joint"]["local"]["sigma"] == pytest.approx(
        widening * result["independent"]["local"]["sigma"]
    )
    assert result["settings"].items() >= {"sims": 4, "seed": 0, "nside": 16, "sky_lmax": 47}.items()


def test_the_table_shows_the_numbers_and_the_model(estimate):
    found, text = estimate("--json").local, estimate().out
    cells = [f"{found[key]:z.0f}" for key in ("value", "sigma", "mc_error", "lensing_bias")]
    assert text.splitlines()[-1].split() == ["local", *cells]
    for fact in ("f_sky 1.000", "300 arcmin", "10 µK in I", "4 simulations", "NOT subtracted"):
        assert fact in text


def test_the_library_gives_the_same_answer(estimate, small_map):
    cosmology = bs.Cosmology.preset("wmap3")
    observation = bs.Observation(16, cosmology, 32, noise_variance=100, beam=300)
    local = bs.compressed_shape("local", cosmology, 32, observation.cl())
    estimator = bs.Estimator([local], bs.ConjugateGradientFilter(observation), seed=3).run(4)
    fit = estimator.estimate(bs.files.read_map(small_map).values).independent
    assert estimate("--seed 3 --json").local["value"] == pytest.approx(fit.value[0])


def test_the_lensing_bias_is_reported_and_subtracted_when_asked(estimate):
    kept, subtracted = (
        estimate("--shapes local,isw-lensing --json", *o).json for o in ([], ["--subtract-lensing"])
    )
    local, lensing = kept["independent"].values()
    bias = kept["correlation"][0][1] * local["sigma"] / lensing["sigma"]
    assert local["lensing_bias"] == pytest.approx(bias, rel=0.03)
    assert subtracted["independent"]["local"]["value"] == pytest.approx(
        local["value"] - local["lensing_bias"]
    )
    assert subtracted["independent"]["isw-lensing"]["value"] == lensing["value"]
    assert abs(kept["joint"]["local"]["lensing_bias"]) < 0.03 * abs(bias)  # the joint fit has taken it out
    assert [r["settings"]["subtract_lensing"] for r in (kept, subtracted)] == [False, True]
    assert "bias is subtracted" in estimate("--subtract-lensing").out


def test_the_isotropic_filter_is_nearly_optimal_on_a_whole_sky(estimate):
    optimal, isotropic = (estimate("--sims 40 --json --filter", f).local for f in ("optimal", "isotropic"))
    assert isotropic["sigma"] == pytest.approx(optimal["sigma"], rel=0.1)
    assert isotropic["value"] == pytest.approx(optimal["value"], abs=0.3 * optimal["sigma"])
    assert isotropic["value"] != optimal["value"]


def test_by_default_it_simulates_to_a_tenth_of_sigma(cli, small_map, model, estimate, tmp_path):
    mask = tmp_path / "mask.fits"  # without one, the fewest simulations are more than enough
    hp.write_map(mask, np.abs(hp.pix2vec(16, np.arange(3072))[2]) > 0.3, dtype=np.float32)
    run = cli("estimate", small_map, model, "--mask", mask, "--shapes local --json")
    assert 0.08 < run.local["mc_error"] / run.local["sigma"] <= 0.1
    assert run.warnings == []
    assert "raise --sims" in estimate("--mc-error 0.01").warnings[0]


def test_force_turns_the_refusal_into_a_warning(estimate):
    assert "--force" in estimate("--unit force:mK").refusal
    forced = estimate("--unit force:mK --force --json")
    assert "a thousand times too large" in forced.warnings[0]
    assert forced.local["cubic_only"] == pytest.approx(1e9 * estimate("--json").local["cubic_only"], rel=1e-3)


def test_a_mild_mismatch_only_warns(estimate, small_map, tmp_path):
    bs.files.write_map(tmp_path / "hot.fits", 0.7 * bs.files.read_map(small_map).values, settings={})
    run = estimate(map=tmp_path / "hot.fits")
    assert run.status == 0
    assert "times the model's near l" in run.warnings[0]


def test_the_plot_is_drawn_even_for_a_refused_map(estimate, tmp_path):
    image = pytest.importorskip("matplotlib.image")
    assert estimate("--sims 13 --plot", tmp_path / "whole.png").status == 0
    assert estimate("--unit force:K --plot", tmp_path / "refused.png").status == 2
    whole, refused = (image.imread(tmp_path / f"{name}.png") for name in ("whole", "refused"))
    assert len(whole) > len(refused)
    assert np.ptp(whole[len(refused) :]) > 0.5 < np.ptp(refused)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--shapes lokal", "unknown shape 'lokal': choose from"),
        ("--shapes local,local", "named twice"),
        ("--lmax 48", "choose at most 47"),
        ("--lmax 1", "from 2 to"),
        ("--sims 2", "whole number from 4"),
        ("--sim 20", "did you mean --sims?"),
        ("--noise-rms 0", "number above 0"),
        ("--noise-rms nan", "number above 0"),
        ("--noise-arcmin 30", "not allowed with"),
        ("--sigma0 3", "--sigma0 needs --hits"),
        ("--noise-rms-pol 3", "add --fields TE"),
        ("--fields E", "no columns named as Q and U"),
        ("--fields TE", "no columns named as Q and U"),
        ("--mask absent.fits", "absent.fits"),
        ("--mask-threshold 0.5", "needs --mask"),
        ("--unit K", "force:"),
        ("--cosmology wmap9", "choose from wmap3"),
        ("--tolerance 0.9", "at most 0.1"),
        ("--plot sky.jpg", ".png"),
        ("--plot absent/sky.png", "does not exist"),
        ("--workers 2 --mpi", "not allowed with"),
        ("--workers 100000000", "GB"),
        ("--checkpoint=", "--checkpoint is empty"),
        ("--cl=", "--cl is empty"),
    ],
)
def test_bad_input_gets_one_message(estimate, options, message):
    assert message in estimate("--json", options).refusal


def test_missing_input_gets_one_message(cli, estimate, small_map, tmp_path):
    assert "COMMAND" in cli().refusal
    assert "absent.fits" in estimate(map=tmp_path / "absent.fits").refusal
    bare = "estimate", small_map, "--cosmology wmap3 --shapes local --lmax 32"
    assert "add --noise-rms," in cli(*bare, "--beam-fwhm 300").refusal
    assert "--beam-fwhm" in cli(*bare, "--noise-rms 10").refusal
    assert "writable folder" in estimate("--checkpoint", small_map).refusal


def test_a_solve_that_does_not_converge_is_no_result(estimate):
    run = estimate("--max-iterations 1 --json")
    assert (run.status, run.out) == (1, "")
    assert "did not converge in 1 iterations" in run.err


def test_the_caller_keeps_its_signal_handler(cli):
    before = signal.getsignal(signal.SIGTERM)
    cli("forecast")
    assert signal.getsignal(signal.SIGTERM) is before


def test_progress_comes_as_whole_lines_in_a_log(capsys, monkeypatch):
    monkeypatch.delenv("BISPECTRA_PROGRESS", raising=False)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress(None, "simulations", total=2) as bar:
        bar.delay = bar.mininterval = 0
        bar.update()
        bar.update()
    out, err = capsys.readouterr()
    assert out == "" and "\r" not in err
    assert [line.split("|")[0].split() for line in err.splitlines()] == [
        ["simulations:", p] for p in ("50%", "100%")
    ]


def test_a_stored_shape_and_a_function_are_estimated_like_the_built_in_one(estimate, tmp_path):
    (2 * bs.shapes.local(bs.Cosmology.preset("wmap3"), 40)).save(tmp_path / "twice.npz")
    (tmp_path / "mine.py").write_text(
        "def F(a, b, c, cosmology):\n"
        "    a, b, c = map(cosmology.potential_power, (a, b, c))\n"
        "    return -2 * (a * b + b * c + c * a)\n"
    )
    local = estimate("--json").local
    for text, amplitude in (("twice.npz", 2), ("mine.py:F", -1)):
        (fit,) = estimate("--json --shapes", tmp_path / text).json["independent"].values()
        assert fit["sigma"] * abs(amplitude) == pytest.approx(local["sigma"], rel=0.01)
        assert fit["value"] * amplitude == pytest.approx(local["value"], abs=0.02 * local["sigma"])
        assert abs(local["value"]) > 0.1 * local["sigma"]
