"""Nothing that a user has, or has waited for, is lost; and `analyze` takes any map filter."""

import json

import numpy as np
import pytest

import bispectra as bs

pytestmark = pytest.mark.filterwarnings("error::bispectra.BispectraWarning")
COSMOLOGY = bs.Cosmology.preset("wmap3")


def observation(**changes):
    return bs.Observation(8, COSMOLOGY, np.int64(20), **{"beam": 480, "noise_variance": 25} | changes)


def analyze(o=None, shapes="point-source", **options):
    o = o or observation()
    truth = observation(fields=o.fields, noise_variance=25 if o.fields == "T" else 1e-4)
    sky = truth.observe(truth.sky(0)) + truth.noise(1)
    return bs.analyze(sky, o, shapes, **{"filter": "isotropic", "sims": 12} | options)


def test_a_name_with_dollar_signs_is_drawn_as_text(tmp_path):
    shape = bs.Bispectrum.from_terms(*np.ones((3, 1, 21)), name="$run_$id_")
    analyze(shapes=shape, by_lmax=[12], plot=tmp_path / "plot.svg")
    assert "run_" in (tmp_path / "plot.svg").read_text(encoding="utf-8")


def test_a_plot_that_fails_leaves_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr(bs.Analysis, "plot", lambda self: 1 / 0)
    with pytest.warns(bs.BispectraWarning, match="the result stands.*ZeroDivisionError"):
        assert analyze(plot=tmp_path / "plot.svg").sims == 12


def test_a_checkpoint_neither_replaces_nor_reads_the_users_shape(tmp_path):
    (7 * bs.shapes.point_source(COSMOLOGY, 20)).save(tmp_path / "point-source.npz")
    before = (tmp_path / "point-source.npz").read_bytes()
    analyze(checkpoint=tmp_path)
    assert (tmp_path / "point-source.npz").read_bytes() == before
    assert analyze(checkpoint=tmp_path).independent.sigma == pytest.approx(analyze().independent.sigma)


@pytest.mark.parametrize("name", ["state.npz", "noise-fit.npz"])
def test_a_users_file_with_a_name_that_the_checkpoint_needs_is_refused_and_kept(tmp_path, name):
    np.savez(tmp_path / name, precious=np.arange(3))
    with pytest.raises(bs.InputError, match=name):
        analyze(observation(noise_variance=None), noise_map=observation().noise(5), checkpoint=tmp_path)
    assert list(np.load(tmp_path / name)) == ["precious"]


def test_numpys_numbers_and_arrays_serve_as_arguments(tmp_path):
    options = {"seed": np.int64(3), "lmin": np.int64(3), "subtract_lensing": np.True_, "sims": np.int64(12)}
    result = analyze(by_lmax=np.array([12, 16]), checkpoint=tmp_path, **options)
    record = json.loads(json.dumps(result.to_dict()))
    assert [cut["lmax"] for cut in record["by_lmax"]] == [12, 16, 20]
    assert record["settings"]["seed"] == 3


def test_the_default_cuts_of_e_begin_above_its_own_lmin():
    shape = bs.Bispectrum.from_terms(*np.ones((3, 1, 21)), fields="E")
    result = analyze(observation(fields="E", noise_variance=1e-4), shape, lmin_e=6, by_lmax=True)
    assert list(result.by_lmax) == [12, 16, 20]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "1 or more processes"),
        ({"workers": "four"}, "1 or more processes"),
        (
            {"shapes": bs.Bispectrum.from_terms(*[np.arange(21) > 14] * 3), "by_lmax": [12]},
            "no signal in the multipoles up to 12.*by_lmax",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_any_simulation(options, message, monkeypatch):
    monkeypatch.setattr("bispectra.estimation.montecarlo.Sampler.__call__", None)
    with pytest.raises(bs.InputError, match=message):
        analyze(**options)


class Doubled:
    """A map filter of the user's own, which inherits from nothing."""

    optimal = False
    transpose = None

    def __init__(self, observation):
        self.observation = observation
        self.inner = bs.IsotropicFilter(observation)

    def apply(self, maps):
        return 2 * self.inner.apply(maps)

    def settings(self):
        return {"filter": "doubled"}


@pytest.mark.parametrize("filter", [Doubled, Doubled(observation())], ids=["a function", "a filter"])
def test_any_map_filter_serves(filter):
    result = analyze(filter=filter)
    assert result.independent.cubic_only == pytest.approx(analyze().independent.cubic_only, rel=1e-5)
    assert "Doubled filter" in repr(result)


def test_a_map_filter_for_another_model_is_refused():
    with pytest.raises(bs.InputError, match="another Observation"):
        analyze(filter=Doubled(observation(noise_variance=30)))
    with pytest.raises(bs.InputError, match="function that makes the filter"):
        analyze(filter=Doubled(observation()), noise_fit=True)
    with pytest.raises(bs.InputError, match="lacks optimal"):
        analyze(filter=lambda o: type("Bare", (), {"observation": o})())
