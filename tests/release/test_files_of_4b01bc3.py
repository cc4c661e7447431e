"""Files that commit 4b01bc3 wrote, and the answers that it gave from them. Never write them anew."""

import json
import shutil
from pathlib import Path

import pytest

import bispectra as bs
from bispectra.cli import main

STORED = Path(__file__).with_name("4b01bc3")
ANSWERS = json.loads((STORED / "answers.json").read_text())
CHECKPOINTS = [name for name, answers in ANSWERS.items() if "options" in answers]

SOLVER_TOLERANCE = 3e-3
"""The filter is solved to this tolerance, so another processor may move a result by this share of σ."""


@pytest.fixture
def estimate(tmp_path, monkeypatch, capsys):
    """A function that resumes a copy of a stored checkpoint, and returns the command's JSON."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy"))

    def run(name, sims, *more):
        options = ANSWERS[name]["options"].split()
        status = main(["estimate", *options, "--checkpoint", name, "--sims", str(sims), "--json", *more])
        printed = capsys.readouterr()
        if status != 0:
            raise RuntimeError(printed.err)
        return json.loads(printed.out)

    return run


def assert_same_answer(new, old):
    assert set(old) <= set(new)
    assert new["settings"]["sims"] == old["settings"]["sims"]
    for fit in ("independent", "joint"):
        for shape, expected in old[fit].items():
            allowed = SOLVER_TOLERANCE * expected["sigma"]
            for key in ("value", "sigma", "cubic_only", "lensing_bias"):
                assert new[fit][shape][key] == pytest.approx(expected[key], abs=allowed), (fit, shape, key)


def significances(answer):
    """Value over σ at each cut in lmax. This ratio does not depend on how a cut is normalised."""
    return {
        (cut["lmax"], shape): fit["value"] / fit["sigma"]
        for cut in answer.get("by_lmax", [])
        for shape, fit in cut["independent"].items()
    }


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_reopens_and_resumes_to_the_released_answer(name, estimate):
    # Asking for 4 simulations uses all 12 that are stored, which shows that none is made anew.
    reopened = estimate(name, 4)
    estimate(name, 16)  # The last step starts from a file that today's code wrote.
    resumed = estimate(name, 20)
    for new, old in ((reopened, ANSWERS[name]["12"]), (resumed, ANSWERS[name]["20"])):
        assert_same_answer(new, old)
        assert significances(new) == pytest.approx(significances(old), abs=SOLVER_TOLERANCE)


def test_a_checkpoint_still_refuses_another_seed(estimate):
    with pytest.raises(RuntimeError, match="seed"):
        estimate("cuts", 12, "--seed", "1")


def test_refined_shape():
    shape = bs.Bispectrum.load(STORED / "refined.npz")
    expected = ANSWERS["refined.npz"]
    assert len(shape) == len(shape.filters) == expected["filters"]
    assert shape.reduced(4, 6, 8) == pytest.approx(expected["b(4, 6, 8)"], rel=1e-9)
    assert (shape.name, shape.cosmology["H0"]) == ("equilateral", 67.36)
