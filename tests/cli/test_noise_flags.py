"""Noise that is not white, from each kind of file."""

import healpy as hp
import numpy as np
import pytest
from references.noise import Experiment

import bispectra as bs
from bispectra.estimation.checkpoint import saved_sims

MODEL = "--cosmology wmap3 --lmax 40 --beam-fwhm 250"
SIMS = "--noise-sims " + " ".join(f"n{i}.fits" for i in range(12))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, truth, rng = tmp_path_factory.mktemp("noise"), Experiment("smoothed"), np.random.default_rng(0)

    def write(name, values, unit="uK", **options):
        hp.write_map(folder / name, np.squeeze(values), column_units=unit, dtype=float, **options)

    write("sky.fits", truth.sky(0) + truth.noise(rng), coord="G")
    write("hits.fits", 7 / truth.depth, None, column_names=["HITS"])
    np.savetxt(folder / "nl.txt", np.c_[np.arange(48), truth.level[0] * truth.beam**2])
    for i in range(12):
        write(f"n{i}.fits", truth.noise(rng) / 1e3, "mK")
    write("coarse.fits", hp.ud_grade(truth.noise(rng), 8))
    write("ecliptic.fits", truth.noise(rng), coord="E")
    write("kelvin.fits", truth.noise(rng) / 1e6)
    write("holed.fits", np.where(truth.mask, truth.noise(rng), hp.UNSEEN))
    write("short.fits", truth.noise(rng))
    (folder / "short.fits").write_bytes((folder / "short.fits").read_bytes()[:12000])
    return folder


@pytest.fixture
def analyse(cli, folder, monkeypatch):
    monkeypatch.chdir(folder)
    return lambda *options: cli("estimate sky.fits --shapes local --sims 12 --json", MODEL, *options)


@pytest.mark.parametrize("noise", [SIMS, "--noise-map n0.fits", "--noise-fit --hits hits.fits"])
def test_every_source_of_noise_gives_one_answer(analyse, noise):
    known, found = analyse("--noise-cl nl.txt --hits hits.fits"), analyse(noise)
    assert known.warnings == found.warnings == []
    assert found.local["sigma"] == pytest.approx(known.local["sigma"], rel=0.3)
    error = np.hypot(found.local["mc_error"], known.local["mc_error"])
    assert abs(found.local["value"] - known.local["value"]) < 3 * error


def test_simulate_makes_the_noise_that_estimate_models(cli, analyse, tmp_path):
    path = tmp_path / "sky.fits"
    for name, noise in ((path, "--noise-cl nl.txt --hits hits.fits"), (tmp_path / "bare.fits", "")):
        assert cli("simulate", name, "--nside 16", MODEL, noise).status == 0
    power = hp.anafast(hp.read_map(path) - hp.read_map(tmp_path / "bare.fits"), iter=0)
    assert np.mean((power / np.loadtxt("nl.txt")[:, 1])[10:40]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{SIMS} absent.fits", "absent.fits"),
        (f"{SIMS} short.fits", "short.fits"),
        (f"{SIMS} coarse.fits", "coarse.fits has nside 8"),
        (f"{SIMS} ecliptic.fits", "ecliptic.fits is in ecliptic"),
        (f"{SIMS} kelvin.fits", "kelvin.fits has an rms"),
        (f"{SIMS} holed.fits", "holed.fits has"),
        (f"{SIMS} n3.fits", "n3.fits is given twice"),
        ("--noise-map kelvin.fits", "--noise-unit"),
        ("--noise-sims n0.fits", "--noise-map"),
        ("--noise-fit --noise-cl nl.txt", "choose one"),
        ("--noise-rms 3 --noise-cl nl.txt", "choose one"),
        ("--noise-fit --unit force:mK", "check its unit"),
    ],
)
def test_a_bad_file_is_refused_before_the_long_work(analyse, options, message, monkeypatch):
    monkeypatch.setattr(bs.Estimator, "__init__", None)
    assert message in analyse(options).refusal


def test_workers_read_the_simulations_and_a_checkpoint_keeps_the_fit(analyse, tmp_path, monkeypatch):
    serial = analyse(SIMS).local
    assert analyse(SIMS, "--sims 5 --workers 2 --checkpoint", tmp_path).status == 0
    assert analyse(SIMS, "kelvin.fits --checkpoint", tmp_path).status == 2
    assert saved_sims(tmp_path) == 5
    monkeypatch.setattr("bispectra.analysis.noise_source.fit_noise", None)
    assert analyse(SIMS, "--checkpoint", tmp_path).local == pytest.approx(serial, rel=1e-6)
