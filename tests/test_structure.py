"""Imports run one way, down the layers, and the examples in the manual run."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

import bispectra as bs

ROOT = Path(__file__).parent.parent
LIBRARY = ROOT / "lib" / "bispectra"
ORDER = [
    "_version", "core", "files", "kernels", "theory", "observation", "shapes", "filters", "forecasting",
    "estimation", "analysis", "cli",
]  # fmt: skip


def upward_imports(parts, source):
    """What the module at `parts` imports from above its own folder, or from outside the library."""
    allowed = ORDER[: ORDER.index(parts[0])] if len(parts) > 1 else None
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level == len(parts) and allowed:
            targets = [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
            yield from set(targets) - set(allowed)
        elif isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            name = getattr(node, "module", None) or node.names[0].name
            yield from {name.split(".")[0]} & {"bispectra", "book", "benchmarks", "run_all"}


def test_imports_run_one_way():
    for path in LIBRARY.rglob("*.py"):
        assert not list(upward_imports(path.relative_to(LIBRARY).parts, path.read_text("utf-8"))), path
    planted = (
        "from ..core.alm import a\nfrom ..estimation.estimator import b\nfrom .. import cli\nimport book"
    )
    assert list(upward_imports(("theory", "shapes.py"), planted)) == ["estimation", "cli", "book"]


def test_each_folder_has_its_tests():
    assert all(any((ROOT / "tests" / folder).glob("test_*.py")) for folder in ORDER[1:])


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
