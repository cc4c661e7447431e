import re
import shutil
from pathlib import Path

import nbformat
import pytest

import run_all

TOY = """
# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import book

# %% parameters
points = book.size(quick=20, paper=2000)
seed = 7

# %%
factor = float(os.environ.get("TOY_FACTOR", 1))
x = np.linspace(0, 6, points)
book.record("amplitude", 2.5 * factor)
book.record("seconds", np.random.default_rng().uniform(), timing=True)
for name, curve in [("Figure A", factor * np.sin(x)), ("Figure B", np.cos(x))]:
    fig, ax = plt.subplots(figsize=(2, 1.5))
    ax.plot(x, curve)
    book.figure(name, fig, "A wave.")
book.table("Table C", ["shape", "σ"], [["local", 6.0 * factor]], "An error bar.")
book.compare("table4.sigma.local", 6.0 * factor, rtol=0.1)
book.compare("table4.sigma.equilateral", 80.0, rtol=0.1, cause="another cosmology")
book.compare("table4.equilateral.higher-derivative", 0.98, atol=0.03, misprint="not positive definite")
book.compare("table2.convergence", 0.01, any_size=True)
book.claim("optimizer.random", False, "It kept 3 of 300 terms.")
if os.environ.get("TOY_FAIL"):
    raise RuntimeError("out of luck")
"""


def _write(root: Path, name: str, text: str) -> None:
    parts = re.split(r"^# %% ?(.*)\n", text, flags=re.M)
    cells = [
        nbformat.v4.new_markdown_cell(source)
        if tag == "[markdown]"
        else nbformat.v4.new_code_cell(source, metadata={"tags": [tag] if tag == "parameters" else []})
        for tag, source in zip(parts[1::2], parts[2::2], strict=True)
    ]
    (root / "notebooks").mkdir(exist_ok=True)
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(
        nbformat.v4.new_notebook(cells=cells, metadata=kernel), root / "notebooks" / f"{name}.ipynb"
    )


@pytest.fixture
def write_notebook():
    """Write a notebook from text in which `# %%` starts a cell."""
    return _write


@pytest.fixture(scope="session")
def _finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("book")
    _write(root, "01_toy", TOY)
    assert run_all.main(["--root", str(root)]) == 0
    return root


@pytest.fixture
def root(_finished, tmp_path):
    """A project with one toy notebook and its quick results."""
    return shutil.copytree(_finished, tmp_path / "project")
