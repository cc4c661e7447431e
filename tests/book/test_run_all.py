"""run_all.py as a user calls it, on toy notebooks."""

import json
import re
from pathlib import Path

import pytest

import run_all
from book.store import read_json


def run(root, *arguments):
    return run_all.main([*arguments, "--root", str(root)])


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def verdicts(folder):
    return re.findall(r"^\| \[.*\| (.*) \|$", (folder / "comparisons.md").read_text(), flags=re.M)


@pytest.mark.parametrize(
    ("arguments", "words"), [(["-p", "piints", "5"], "'piints': try points"), (["02"], "choose from 01_toy")]
)
def test_a_misspelt_name_is_an_error(root, capsys, arguments, words):
    assert run(root, *arguments) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("name", ["1", "01", "toy", "01_toy", "notebooks/01_toy.ipynb"])
def test_ways_to_name_a_notebook(root, name):
    assert [path.stem for path in run_all.select(root / "notebooks", [name])] == ["01_toy"]


def test_a_failed_notebook_leaves_the_results_whole(root, capsys, monkeypatch):
    before = contents(root / "results")
    monkeypatch.setenv("TOY_FACTOR", "2")
    monkeypatch.setenv("TOY_FAIL", "1")
    assert run(root) == 1
    assert "01_toy failed with RuntimeError: out of luck" in capsys.readouterr().err
    assert contents(root / "results") == before


def test_a_rerun_that_passes_the_check_changes_no_byte_unless_it_is_asked_to(root, capsys, monkeypatch):
    before = contents(root / "results")
    monkeypatch.setenv("TOY_FACTOR", "1.0009")  # the tolerance is 0.001
    assert run(root) == 0
    assert re.search(r"01_toy +[\d.]+ s +[\d.]+ GB +unchanged", capsys.readouterr().out)
    assert contents(root / "results") == before

    for factor, flags in ((1.0009, ["--overwrite"]), (1.01, [])):
        monkeypatch.setenv("TOY_FACTOR", str(factor))
        assert run(root, *flags) == 0
        stored = read_json(root / "results/quick/01_toy/numbers.json")["amplitude"]["value"]
        assert stored == pytest.approx(2.5 * factor, rel=1e-6)


def test_a_rerun_keeps_a_stored_choice_that_still_holds(tmp_path, write_notebook, monkeypatch):
    notebook = """
# %% parameters
seed = 0
# %%
import os
import book
found = int(os.environ["FOUND"])
book.record("kept", book.choice("terms", found, lambda stored: abs(stored - found) < 5))
"""
    write_notebook(tmp_path, "01_choice", notebook)
    for found, kept in ((10, 10), (12, 10), (20, 20)):
        monkeypatch.setenv("FOUND", str(found))
        assert run(tmp_path) == 0
        assert read_json(tmp_path / "results/quick/01_choice/numbers.json")["kept"]["value"] == kept


def test_fresh_results_pass_the_check(root):
    assert run(root, "--check") == 0


@pytest.mark.parametrize("factor", ["-1", "1.05"])
def test_the_check_names_what_changed(root, capsys, monkeypatch, factor):
    before = contents(root / "results")
    monkeypatch.setenv("TOY_FACTOR", factor)
    assert run(root, "--check") == 1
    named = set(re.findall(r"error: 01_toy: (.*?):", capsys.readouterr().err))
    assert named == {"amplitude", "Figure A", "Table C", "table4.sigma.local"}
    assert contents(root / "results") == before


def test_altered_parameters_go_elsewhere_and_get_no_verdict(root):
    before = contents(root / "results/quick")
    assert run(root, "toy", "-p", "seed", "8") == 0
    custom = root / "results/custom/quick"
    provenance = read_json(custom / "01_toy/provenance.json")
    assert provenance["parameters"] == {"points": 20, "seed": 8}
    assert provenance["seeds"] == {"seed": 8}
    assert set(verdicts(custom)) == {"no verdict: altered parameters"}
    assert contents(root / "results/quick") == before
    image = Path("01_toy/figure_a.png")
    assert (custom / image).read_bytes() == before[image], "the same data must give the same bytes"


def test_the_paper_profile_gives_verdicts_pdfs_and_executed_notebooks(root):
    assert verdicts(root / "results/quick") == ["reproduced", *["no verdict: reduced size"] * 4]
    assert "gives no overall verdict" in (root / "results/quick/README.md").read_text()
    assert run(root, "--profile", "paper") == 0
    page = root / "results/paper/README.md"
    assert verdicts(page.parent) == [
        "reproduced",
        "reproduced",
        "**differs**: [difference 1](README.md#differences)",
        "**misprint**: [erratum 1](README.md#errata)",
        "**differs**: [difference 2](README.md#differences)",
    ]
    pages = "".join(path.read_text() for path in page.parent.glob("*.md"))
    assert pages.lower().count("another cosmology") == pages.lower().count("not positive definite") == 1
    assert "replicates only in part" in pages and "0 of the 1 claims" in pages
    assert "Of 5 printed values and statements that we judged, 2 are reproduced" in pages
    links = re.findall(r"\]\((?!https|#|.*22_introduction)([^#)]*)", pages)
    assert "01_toy/figure_a.png" in links
    assert all((page.parent / link).is_file() for link in links)
    assert re.findall(r"^## (.*)", page.read_text(), flags=re.M) == [
        "Abstract",
        "Summary",
        "Introduction",
        "Method",
        "Results",
        "Errata",
        "Differences",
        "Discussion",
        "References",
    ]

    folder = root / "results/paper/01_toy"
    assert (folder / "figure_a.pdf").read_bytes().startswith(b"%PDF")
    copy = (folder / "01_toy.ipynb").read_text()
    assert "image/png" in copy and str(root) not in copy
    assert all(cell["metadata"]["editable"] is False for cell in json.loads(copy)["cells"])

    source = root / "notebooks/01_toy.ipynb"
    source.write_text(source.read_text().replace("seed = 7", "seed = 7  # a remark"))
    args = run_all.parse(["--check", "--profile", "paper", "--root", str(root)])
    assert "ran other code" in run_all.conclude(root / "results/paper", args)[0]


def test_the_manuals_example_runs_and_so_do_those_of_the_releases(tmp_path, write_notebook):
    example = Path(run_all.ROOT, "docs/notebooks.md").read_text().split("```python\n")[1].split("```")[0]
    write_notebook(tmp_path, "30_noise", example)
    with_start = example.replace("run = book.begin", "book.start").replace("run.", "")
    write_notebook(tmp_path, "31_start", with_start)
    write_notebook(tmp_path, "01_old", Path(run_all.ROOT, "tests/release/stored/notebook.txt").read_text())
    assert run(tmp_path, "--jobs", "1") == 0
    new, old = (tmp_path / f"results/quick/{name}/noise_over_signal.png" for name in ("30_noise", "31_start"))
    assert new.read_bytes() == old.read_bytes()
    assert (tmp_path / "results/quick/01_old/quadrature_error.png").is_file()


def test_a_notebook_that_wants_every_core_runs_first_and_alone(tmp_path, write_notebook, monkeypatch, capsys):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    text = "# %% parameters\nx = 1\n# %%\nimport os, book\n"
    text += "book.record('n', int(os.environ['OMP_NUM_THREADS']))\n"
    for name in ("01_a", "02_b", "03_c"):
        write_notebook(tmp_path, name, text)
    path = tmp_path / "notebooks/02_b.ipynb"
    path.write_text(path.read_text().replace('"parameters"', '"parameters", "alone"'))
    assert run(tmp_path, "--profile", "paper", "--jobs", "2") == 0
    assert re.findall(r"^0\d_\w", capsys.readouterr().out, flags=re.M) == [
        "02_b"
    ]  # the others print elsewhere
    stored = sorted((tmp_path / "results/paper").glob("*/numbers.json"))
    assert [read_json(each)["n"]["value"] for each in stored] == [1, 2, 1]


@pytest.mark.parametrize(("free", "paper"), [(5e9, 1), (15e9, 2), (float("inf"), 4)])
def test_memory_limits_how_many_run_at_the_papers_sizes(monkeypatch, free, paper):
    monkeypatch.setattr("bispectra.core.resources.available_memory", lambda: free)
    monkeypatch.setattr("bispectra.core.resources.thread_count", lambda: 16)
    assert (run_all.default_jobs("paper"), run_all.default_jobs("quick")) == (paper, 4)
