"""Flags that are repeated, and files that are not what their flag takes them for."""

import healpy as hp
import numpy as np
import pytest

import bispectra as bs

Z = hp.pix2vec(16, np.arange(3072))[2]
BARE = "--cosmology wmap3 --lmax 32 --beam-fwhm 300 --shapes local --sims 4 --json"
NOISE = 10 * np.random.default_rng(1).normal(size=(6, 3072))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, unit=None, **columns):
    hp.write_map(name, list(columns.values()), column_names=list(columns), column_units=unit, dtype=float)


def test_each_mask_takes_its_own_column(estimate):
    write("masks.fits", NORTH=1.0 * (Z < 0.8), SOUTH=1.0 * (Z > -0.8))
    write("both.fits", MASK=1.0 * (abs(Z) < 0.8))
    paired = estimate("--json --mask masks.fits --mask-column NORTH --mask masks.fits --mask-column SOUTH")
    assert paired.local == estimate("--json --mask both.fits").local


@pytest.mark.parametrize(
    "flag", ["shapes", "column", "unit", "beam-column", "mask-threshold", "sigma0", "lmin", "by-lmax"]
)
def test_a_value_that_is_displaced_is_named(cli, flag):
    run = cli(f"estimate absent.fits --lmax 32 --beam-fwhm 0 --{flag} 2 --{flag} 3 --shapes 3")
    assert f"--{flag} is given twice" in run.warnings[0]


def test_noise_in_a_column_of_the_skys_own_file(cli, small_map):
    write("both.fits", "uK", I=hp.read_map(small_map), NOISE=NOISE[0])
    write("noise.fits", "uK", T=NOISE[0])
    write("bare.fits", T=NOISE[0])
    command = f"estimate both.fits {BARE} --noise-map"
    expected = cli(command, "noise.fits").local
    for flag in ("--noise-map-column", "--noise-column"):
        assert cli(command, "both.fits", flag, "NOISE").local == expected
    assert "is the sky map itself" in cli(command, "both.fits").refusal
    assert "--noise-unit" in cli(command, "bare.fits").refusal


@pytest.mark.filterwarnings("ignore::bispectra.BispectraWarning")  # the forced model does not fit
def test_the_library_finds_the_sky_among_the_noise_simulations(small_map):
    sky = hp.read_map(small_map)
    observation = bs.Observation(16, bs.Cosmology.preset("wmap3"), 32, beam=300)
    sims = list(2 * NOISE)
    with pytest.raises(bs.InputError, match="noise map 6 is given as noise, but is the sky map"):
        bs.analyze(sky, observation, "local", sims=4, noise_sims=[*sims, (sky + 5).astype(np.float32)])
    with pytest.warns(bs.BispectraWarning, match="seems to hold the same sky"):
        bs.analyze(sky, observation, "local", sims=4, noise_map=sky + NOISE[0], force=True)


def test_a_column_of_a_noise_table_that_starts_at_lmin(cli, small_map):
    ell = np.arange(48)
    white = np.full(48, 100 * 4 * np.pi / 3072)
    np.savetxt("plain.txt", np.c_[ell, white])
    np.savetxt("methods.txt", np.c_[ell, 9 * white, white][5:], header="(TT)\ncolumns: [ell] [Dirty] [Clean]")
    command = f"estimate {small_map} {BARE} --lmin 5 --noise-cl"
    assert cli(command, "methods.txt --noise-cl-column Clean").local == cli(command, "plain.txt").local


def test_a_dimensionless_map(estimate, small_map):
    write("relative.fits", T=hp.read_map(small_map) / 2.7255e6)
    found = estimate("--json --unit dimensionless", map="relative.fits").local
    assert found == pytest.approx(estimate("--json").local, rel=1e-4)
    for unit in ("", "--unit K"):
        assert "ΔT/T" in estimate(unit, map="relative.fits").refusal


def test_alm_whose_m_stops_short_are_refused():
    hp.write_alm("short.fits", np.ones(hp.Alm.getsize(47), complex), mmax=24)
    with pytest.raises(bs.InputError, match="lacks some a_ℓm from ℓ = 25"):
        bs.files.read_map("short.fits", unit="uK")
    assert bs.files.read_map("short.fits", unit="uK", nside=8).alm_lmax == 23
