"""Imports run one way, down the layers, and the examples in the manual run."""

import ast
import os
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

import bispectra as bs
from bispectra._moved import MOVED

ROOT = Path(__file__).parent.parent
LIBRARY = ROOT / "lib" / "bispectra"
ORDER = [
    "_version", "core", "files", "kernels", "theory", "observation", "shapes", "filters", "forecasting",
    "estimation", "analysis", "cli",
]  # fmt: skip
PAPER = ["kernels", "theory", "observation", "shapes", "filters", "forecasting", "estimation"]


def imported_modules(source, package):
    """The full name of all that the `source` imports, at any depth, if it lies in this `package`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            names = [argument.value for argument in node.args[:1] if isinstance(argument, ast.Constant)]
            yield from (resolve_name(name, package) for name in names)


def folder_of(name):
    """The library's folder that holds the module or object `name`, whatever old path or export it is under.

    Anything from outside the library gives the name of its own package.
    """
    package, _, inside = name.partition(".")
    if package != "bispectra":
        return package
    for old, new in MOVED.items():
        if f"{inside}.".startswith(f"{old}."):
            return new.partition(".")[0]
    first = inside.partition(".")[0]
    return first if first in ORDER else "the top level"


def folders_imported_by(folder, source):
    return {folder_of(name) for name in imported_modules(source, f"bispectra.{folder}")}


def sources(folder):
    return {path: path.read_text("utf-8") for path in folder.rglob("*.py")}


@pytest.mark.parametrize("folder", ORDER[1:])
def test_imports_run_one_way(folder):
    above = {*ORDER[ORDER.index(folder) + 1 :], "the top level", "book", "benchmarks", "run_all", "tests"}
    for path, source in sources(LIBRARY / folder).items():
        assert not folders_imported_by(folder, source) & above, path


@pytest.mark.parametrize("folder", PAPER)
def test_the_papers_folders_know_nothing_of_the_analysts_recipe(folder):
    """The top level counts too, since it exports that recipe."""
    for path, source in sources(LIBRARY / folder).items():
        assert not folders_imported_by(folder, source) & {"analysis", "the top level"}, path


@pytest.mark.parametrize(
    ("line", "found"),
    [
        ("from ..core.alm import inner", "core"),
        ("from .averages import Draw", "estimation"),
        ("from ..analysis.cuts import cut", "analysis"),
        ("from .. import analysis", "analysis"),
        ("from .model_check import check_power", "analysis"),  # its old path
        ("import_module('..analysis.cuts', __package__)", "analysis"),
        ("from .. import analyze", "the top level"),
        ("import bispectra as bs", "the top level"),
        ("import book.paper", "book"),
    ],
)
def test_an_import_inside_a_function_is_seen(line, found):
    assert folders_imported_by("estimation", f"def f():\n    {line}") == {found}


def test_no_folder_is_missing_from_the_order():
    assert {path.parent.name for path in LIBRARY.glob("*/__init__.py")} == set(ORDER[1:])


def test_tests_import_nothing_from_the_benchmarks():
    """This searches the text, so that it also sees the programs that tests run in another process."""
    imports = re.compile(r"\b(from|import) +benchmarks\b")
    assert [path.name for path, source in sources(ROOT / "tests").items() if imports.search(source)] == []


def test_each_folder_has_its_tests():
    assert all(any((ROOT / "tests" / folder).glob("test_*.py")) for folder in ORDER[1:])


def test_the_fast_tests_exist_and_touch_every_folder():
    """tests/fast.txt has one of pytest's arguments to a line: a file, or a file and one of its tests."""
    entries = [line.partition("::") for line in (ROOT / "tests" / "fast.txt").read_text().splitlines()]
    for file, _, test in entries:
        assert re.search(rf"^def {test or 'test_.*'}\(", (ROOT / file).read_text("utf-8"), re.M), (file, test)
    assert {Path(file).parent.name for file, _, _ in entries} >= set(ORDER[1:])


def write_inputs(folder):
    """The files that the page on inputs reads."""
    ell, pixels = np.arange(2, 600), np.ones(12 * 4**2)
    for name in ("map", "mask", "hits"):
        hp.write_map(folder / f"{name}.fits", pixels + (name != "mask") * np.arange(len(pixels)), dtype=float)
    np.savetxt(
        folder / "beam.txt", np.column_stack([np.arange(600), bs.gaussian_beam(13, 599)]), header="l B_l"
    )
    dl = bs.Cosmology.preset("wmap3").cl(599)[2:] * ell * (ell + 1) / (2 * np.pi)
    np.savetxt(folder / "lensedCls.dat", np.column_stack([ell, dl]), header="L TT")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def test_the_readmes_commands_run_in_order_and_its_call_equals_its_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    done = subprocess.run(["sh", "-ec", blocks(ROOT / "README.md", "sh")[1]], capture_output=True, text=True)
    assert (done.returncode, "warning" in done.stderr) == (0, False), done.stderr
    exec(blocks(ROOT / "README.md", "python")[0], names := {})
    assert "equilateral" in repr(names["result"]) and repr(names["result"]) in done.stdout


def examples():
    for page in sorted((ROOT / "docs").glob("*.md")):
        if found := blocks(page, "python"):
            yield pytest.param("\n".join(found), id=page.name)


@pytest.mark.parametrize("code", list(examples()))
def test_examples_in_the_manual_run(code, tmp_path):
    write_inputs(tmp_path)
    (tmp_path / "example.py").write_text(code, encoding="utf-8")
    environment = {**os.environ, "MPLBACKEND": "agg", "PYTHONPATH": str(ROOT / "notebooks")}
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), (page.name, link)
