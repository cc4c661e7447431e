import healpy as hp
import numpy as np
import pytest

import bispectra as bs


def test_healpy_reads_the_map_and_its_power_is_the_models(small_map):
    values, header = hp.read_map(small_map, h=True)
    assert dict(header).items() >= {"TUNIT1": "uK_CMB", "ORDERING": "RING", "NSIDE": 16}.items()
    assert dict(header)["BISPECTRA BEAM_FWHM"] == 300
    window = hp.gauss_beam(np.radians(5), 32) * bs.pixel_window.pixel_window(16, 32)[0]
    expected = bs.Cosmology.preset("wmap3").cl(32) * window**2 + 100 * hp.nside2pixarea(16)
    ratio = hp.anafast(values, lmax=32)[2:] / expected[2:]
    assert np.average(ratio, weights=2 * np.arange(2, 33) + 1) == pytest.approx(1, abs=3 * (2 / 33**2) ** 0.5)


@pytest.mark.parametrize(
    ("shape", "options"),
    [("local", "--filter optimal"), ("local", "--filter isotropic"), ("equilateral", "--filter optimal")],
)
def test_estimate_recovers_the_amplitude(cli, model, estimate, tmp_path, shape, options):
    def found(amplitude, seed):
        path = tmp_path / f"{amplitude}_{seed}.fits"
        assert cli("simulate", path, model, f"--nside 16 --fnl {shape}={amplitude} --seed {seed}").status == 0
        run = estimate(
            options, f"--shapes {shape} --sims 40 --json --checkpoint", tmp_path / "state", map=path
        )
        return run.json["independent"][shape]["value"]

    # Opposite amplitudes on one Gaussian sky cancel its scatter.
    response = [(found(500, seed) - found(-500, seed)) / 1000 for seed in range(8)]
    error = np.std(response, ddof=1) / len(response) ** 0.5
    assert error < 0.15
    assert np.mean(response) == pytest.approx(1, abs=3 * error + 0.03)  # σ² is itself good to about 3%


def test_polarised_maps_go_through_e_alone(cli, model, tmp_path):
    path, sky = (
        tmp_path / "iqu.fits",
        "--cosmology wmap3 --lmax 32 --beam-fwhm 300 --fields E --noise-rms-pol 0.1",
    )
    assert "I, Q, U" in cli("simulate", path, "--nside 16", sky).out
    values, header = hp.read_map(path, None, h=True)
    assert (values.shape, dict(header)["POLCCONV"]) == ((3, 3072), "COSMO")
    run = cli("estimate", path, sky, "--shapes local --sims 12 --json")
    assert abs(run.local["value"]) < 4 * run.local["sigma"]
    assert run.warnings == []


def test_it_overwrites_only_when_asked(cli, model, small_map, tmp_path):
    path = tmp_path / "sky.fits"
    path.write_text("precious")
    assert "--overwrite" in cli("simulate", path, "--nside 16", model).refusal
    assert path.read_text() == "precious"
    assert cli("simulate", path, "--nside 16 --overwrite --json", model).json["output"] == str(path)
    assert np.array_equal(hp.read_map(path), hp.read_map(small_map))  # one seed, one sky


def test_estimate_warns_if_the_header_tells_of_another_model(cli, model, estimate, tmp_path):
    path = tmp_path / "sky.fits"
    cli("simulate", path, "--nside 16 --fnl local=100", model, "--lmax 20 --noise-rms 11 --no-pixel-window")
    text = "\n".join(estimate(map=path).warnings)
    for doubt in ("--noise-rms 11.0, not 10.0", "with --no-pixel-window", "only to --lmax 20"):
        assert doubt in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--fnl 500", "SHAPE=NUMBER"),
        ("--fnl local=nan", "SHAPE=NUMBER"),
        ("--fnl local=1e300", "SHAPE=NUMBER"),
        ("--fnl lokal=5", "unknown shape"),
        ("--fnl local=5 --fnl local=6", "named twice"),
        ("--nside 0", "from 1 to 8192"),
        ("--nside 8", "raise nside"),
        ("--seed -1", "from 0"),
    ],
)
def test_bad_input_writes_nothing(cli, model, tmp_path, options, message):
    assert message in cli("simulate", tmp_path / "sky.fits", "--nside 16", model, options).refusal
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("shape", ["feature:omega=100", "s.npz", "s.py:F", "s.py:F:a=2"])
def test_a_shape_with_parameters_or_from_a_file_goes_through_both_commands(
    cli, model, estimate, tmp_path, monkeypatch, shape
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.py").write_text("def F(k1, k2, k3, a=1):\n    return a * 1e-15 / (k1 * k2 * k3) ** 2\n")
    bs.shapes.equilateral(bs.Cosmology.preset("wmap3"), 32).save("s.npz")
    assert cli("simulate sky.fits --nside 16", model, f"--fnl {shape}=3").status == 0
    assert bs.files.read_map("sky.fits").header[f"fnl_{shape}"] == 3
    (fit,) = estimate(f"--shapes {shape} --json", map="sky.fits").json["independent"].values()
    assert abs(fit["value"] - 3) < 4 * fit["sigma"]
