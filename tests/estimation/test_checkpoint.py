import shutil
from pathlib import Path

import numpy as np
import pytest

import bispectra as bs
from bispectra.core.cache import read_archive, write_archive
from bispectra.estimation.checkpoint import FORMAT_VERSION, Checkpoint, saved_sims

pytestmark = pytest.mark.filterwarnings("ignore:with only")
ELL = np.arange(12.0)
CL = 6000 / np.maximum(ELL * (ELL + 1), 1) * (ELL >= 2)
MAP = 50 * np.sin(np.arange(192.0) ** 2)


def estimator(folder=None, *, power=1.0, cl=CL, **options):
    """A tiny analysis that owes nothing to CAMB."""
    observation = bs.Observation(4, {"TT": cl}, 8, noise_variance=100, beam=600, mask=np.arange(192) >= 24)
    leg = CL[None, :9] ** power
    shape = bs.Bispectrum.from_terms(leg, leg, np.ones((1, 9)), weights=[1e-3], name="squeezed")
    return bs.Estimator([shape], bs.ConjugateGradientFilter(observation), checkpoint=folder, **options)


def answer(estimator):
    fit = estimator.estimate(MAP).independent
    return [fit.value[0], fit.sigma[0], fit.mc_error[0]]


def test_an_interrupt_saves_every_simulation(tmp_path):
    def interrupt(running):
        if running.sims == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        estimator(tmp_path).run(20, callback=interrupt)
    assert saved_sims(tmp_path) == 7
    assert answer(estimator(tmp_path).run(20)) == answer(estimator().run(20))


def test_a_checkpoint_object_can_serve_a_second_estimator(tmp_path):
    checkpoint = Checkpoint(tmp_path)
    estimator(checkpoint).run(5)
    assert estimator(checkpoint).sims == saved_sims(tmp_path) == 5


def test_a_shape_that_goes_on_as_a_contaminant_keeps_its_simulations(tmp_path):
    plain = estimator()
    shapes = [plain.bispectra[0], bs.shapes.point_source(None, 8)]
    bs.Estimator(shapes, plain.filter, checkpoint=tmp_path).run(5)
    bs.Estimator(shapes[:1], plain.filter, contaminants=shapes[1:], checkpoint=tmp_path).run(7)
    assert bs.Estimator(shapes, plain.filter, checkpoint=tmp_path).sims == 5


def test_the_error_of_a_subtracted_bias_counts_towards_the_goal():
    run = estimator(contaminants=[1e12 * bs.shapes.point_source(None, 8)])
    list(run.steps(60, mc_error=0.5))
    assert run.sims < 60 and run.estimate(subtract_bias=True).worst_mc_error > 0.5
    assert list(run.steps(run.sims + 2, mc_error=0.5, subtract_bias=True)) != []


def test_a_failed_save_leaves_the_last_state_whole(tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    expected = answer(estimator(tmp_path).run(5))
    with monkeypatch.context() as patch, pytest.raises(bs.InputError, match="No space left"):
        patch.setattr(np, "savez", full_disk)
        estimator(tmp_path).run(8)
    assert answer(estimator(tmp_path)) == expected


def test_the_scratch_file_of_a_killed_save_is_removed(tmp_path):
    (tmp_path / f".{'a1' * 16}.state.npz").write_text("half")
    (tmp_path / ".mine.state.npz").write_text("precious")
    estimator(tmp_path).run(4)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".mine.state.npz", "state.npz"]


def test_the_state_stops_growing(tmp_path, monkeypatch):
    monkeypatch.setattr("bispectra.estimation.running.most_deviations", lambda rows: 8)
    sizes = [estimator(tmp_path).run(sims) and (tmp_path / "state.npz").stat().st_size for sims in (28, 60)]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"power": 1.01}, "shape squeezed"),
        ({"cl": CL * np.where(ELL > 8, 1.1, 1)}, "beam or spectra above lmax"),
        ({"fisher_every": 2}, "fisher_every"),
        ({"control": False}, "control"),
        ({"contaminants": [bs.shapes.point_source(None, 8)]}, "list of contaminants"),
    ],
)
def test_another_setting_is_refused_by_name(tmp_path, changes, name):
    estimator(tmp_path).run(4)
    with pytest.raises(bs.InputError, match=f"in its {name}"):
        estimator(tmp_path, **changes)


def test_another_machines_rounding_is_accepted(tmp_path):
    estimator(tmp_path).run(4)
    assert estimator(tmp_path, cl=CL * (1 + 1e-6)).sims == 4


def test_a_damaged_or_newer_file_is_refused_and_kept(tmp_path):
    estimator(tmp_path).run(4)
    path = tmp_path / "state.npz"
    header, arrays = read_archive(path, "checkpoint", FORMAT_VERSION)
    del arrays["probes"]
    write_archive(path, "checkpoint", FORMAT_VERSION, header, arrays)
    with pytest.raises(bs.InputError, match="lacks the entry 'probes'"):
        estimator(tmp_path)
    write_archive(path, "checkpoint", FORMAT_VERSION + 1, {}, arrays)
    with pytest.raises(bs.InputError, match=f"version {FORMAT_VERSION + 1}.*upgrade"):
        estimator(tmp_path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(bs.InputError, match="damaged"):
        estimator(tmp_path)
    assert path.stat().st_size == 1000


def test_a_version_1_file_still_opens_and_extends(tmp_path):
    """The file is that of `estimator(folder).run(6)` in version 0.1.0. Never write it anew."""
    shutil.copy(Path(__file__).parents[1] / "stored/checkpoint_v1.npz", tmp_path / "state.npz")
    old = estimator(tmp_path)
    assert old.sims == 6
    assert answer(old)[:2] == pytest.approx([-3.60844, 8.76987], rel=5e-3)
    old.run(10)  # which saves it in today's format. Version 0.1.0 gave this after 14 simulations:
    assert answer(estimator(tmp_path).run(14))[:2] == pytest.approx([-5.75419, 9.41993], rel=5e-3)
    assert answer(estimator().run(14))[0] != pytest.approx(-5.75419, rel=0.05)


def test_a_version_3_file_opens_and_goes_on_with_its_own_control(tmp_path):
    """The file is that of `estimator(folder).run(6)` in commit b4800c8. Never write it anew."""
    shutil.copy(Path(__file__).parents[1] / "stored/checkpoint_v3.npz", tmp_path / "state.npz")
    old = estimator(tmp_path)
    assert answer(old) == pytest.approx([-9.2454, 9.4917, 2.7782], rel=5e-3)
    old.run(10)  # which saves it in today's format. That commit gave this after 14 simulations:
    assert answer(estimator(tmp_path).run(14)) == pytest.approx([-7.2303, 10.2768, 2.3877], rel=5e-3)
    assert answer(estimator().run(14))[2] != pytest.approx(2.3877, rel=0.05)
