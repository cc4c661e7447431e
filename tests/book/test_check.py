"""The check of stored files, and the data that it reads from figures."""

import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import book
from book import check, paper
from book.plotted import plotted_data


def blank(folder):
    Image.new("RGB", (40, 30), "white").save(folder / "figure_a.png")


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


DAMAGE = {
    "Figure A: figure_a.png is blank": blank,
    "Figure A: figure_a.png is missing": lambda f: (f / "figure_a.png").unlink(),
    "Figure A: figure_a.png is not a readable": lambda f: (f / "figure_a.png").write_text("text"),
    "Figure A: figure_a.png was not drawn": lambda f: shutil.copy(f / "figure_b.png", f / "figure_a.png"),
    "Figure B: figure_b.png was not drawn": lambda f: edit(f / "figure_b.json", "[1.0,", "[1.0001,"),
    "Table C: table_c.md": lambda f: edit(f / "table_c.md", "| 6 |", "| 7 |"),
    "amplitude: not stored": lambda f: edit(f / "numbers.json", "amplitude", "height"),
    "parameter seed": lambda f: edit(f / "provenance.json", '"seed": 7', '"seed": 8'),
    "numbers.json is missing": lambda f: (f / "numbers.json").unlink(),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named(root, tmp_path, message):
    stored = root / "results/quick/01_toy"
    fresh = shutil.copytree(stored, tmp_path / "fresh")
    assert check.differences(stored, fresh) == []
    DAMAGE[message](stored)
    assert message in "\n".join(check.differences(stored, fresh))
    assert not check.unchanged(stored, fresh), "a rerun must mend the damage"


X = np.linspace(0.1, 1, 150)
PLOTS = {
    "long line": lambda ax, s: ax.plot(np.where(np.arange(9000) == 4567, 100 * s, 1)),
    "error bars": lambda ax, s: ax.errorbar(X, X, yerr=s * X, capsize=0),
    "points": lambda ax, s: ax.scatter(X, X, c=s * X),
    "band": lambda ax, s: ax.fill_between(X, s * X),
    "bars": lambda ax, s: ax.bar(["a", "b"], [1, s]),
    "steps": lambda ax, s: ax.stairs(s * X),
    "image": lambda ax, s: ax.imshow(np.ma.masked_less(s * np.outer(X, X), 0.1)),
    "mesh": lambda ax, s: ax.figure.colorbar(ax.pcolormesh(X, X, s * np.outer(X, X))),
    "contours": lambda ax, s: ax.contour(X, X, s * np.outer(X, X), levels=[0.2, 0.5, 9]),
    "filled contours": lambda ax, s: ax.contourf(X, X, s * np.outer(X, X), levels=[0, 0.2, 0.5, 2, 9]),
    "inset": lambda ax, s: ax.inset_axes((0, 0, 0.5, 0.5)).plot(s * X),
}


@pytest.mark.parametrize("kind", PLOTS)
def test_plotted_data_are_small_and_follow_the_plot(kind):
    def numbers(scale):
        figure = Figure()
        PLOTS[kind](figure.subplots(), scale)
        arrays = [values for entry in plotted_data(figure) for values in entry["data"].values()]
        return np.concatenate([np.array(values, dtype=float).ravel() for values in arrays])

    reference = numbers(1)
    assert 0 < reference.size < 3000
    assert np.allclose(numbers(1 + 1e-9), reference, rtol=1e-5, equal_nan=True)
    assert not np.allclose(numbers(1.05), reference, rtol=1e-3, equal_nan=True)


@pytest.mark.parametrize(
    ("ours", "bound", "expected"),
    [
        (22, None, "reproduced"),
        (16, None, "differs"),
        (16, "upper", "reproduced"),
        (23, "upper", "differs"),
        (16, "lower", "differs"),
    ],
)
def test_verdict_follows_the_tolerance(ours, bound, expected):
    item = {"value": ours, "tolerance": {"rtol": 0, "atol": 1}, "bound": bound, "cause": "", "misprint": ""}
    assert paper.verdict("table3.planck.local", {**item, "altered": False}, "paper")[0] == expected


@pytest.mark.parametrize(
    ("now", "passes"),
    [
        ("It has 12 zeros, and moves by 0.3%.", True),
        ("It has 12 zeros, and moves by 0.4%.", False),
        ("It has 13 zeros, and moves by 0.2%.", False),
        ("It has 12 peaks, and moves by 0.2%.", False),
    ],
)
def test_a_sentence_may_change_only_by_rounding(now, passes):
    old, new = (
        check.Content(prose={"caption": text}) for text in ("It has 12 zeros, and moves by 0.2%.", now)
    )
    assert (list(check.changes(old, new, 0, 0)) == []) == passes


def test_roughly_drops_digits_and_writes_no_exponent():
    assert [book.roughly(value) for value in (406.2, 65149, -0.0123)] == ["400", "70000", "−0.01"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: book.compare("table4.sigma.locl", 1), "nearest keys are table4.sigma.local"),
        (lambda: book.compare("table4.sigma.local", [1, 2]), "shape"),
        (lambda: book.claim("table4.sigma.local", True, ""), "use compare"),
        (lambda: book.table("t", ["a"], [[np.ones(2)]], ""), "holds an array"),
        (lambda: book.record("x", [1, np.nan]), "not finite"),
        (lambda: book.table("t", ["a", "b"], [[1]], ""), "2 entries"),
        (lambda: book.figure("f", Figure(), ""), "no data"),
    ],
)
def test_mistakes_in_a_notebook_are_errors(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_outside_run_all_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    figure = Figure(figsize=(2, 2))
    figure.subplots().plot([1, 2])
    for _ in range(2):
        book.figure("f", figure, "A cell may be run again.")
    assert not list(tmp_path.iterdir())
