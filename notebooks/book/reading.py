"""The executed copy of a notebook that results/paper keeps, for readers who install nothing."""

import copy
import re
from pathlib import Path
from typing import Any

import nbformat

INJECTED = "injected-parameters"

BANNER = """> **This is a stored result, for reading only.** It is the notebook as it ran at full size. \
To run it or to change it, open [notebooks/{name}](../../../notebooks/{name})."""
LINK_TO_COPY = re.compile(r"\n*\[[^]]*\]\(\.\./results/paper/(\w+)/\1\.ipynb\)\s*$")


def _tags(cell: Any) -> list[str]:
    return cell.metadata.get("tags", [])


def _relink(text: str) -> str:
    """Links that are relative to notebooks/, for a copy in results/paper/NN_name/."""
    text = re.sub(r"\]\((?!\w+:|#)", "](../../../notebooks/", text).replace("/notebooks/../", "/")
    return re.sub(r"\]\(\.\./\.\./\.\./notebooks/(\d\d_\w+)\.ipynb", r"](../\1/\1.ipynb", text)


def reading_copy(source: Path, executed: Path) -> str | None:
    """The notebook `source` with the outputs of `executed`, or None if their code differs.

    It leaves out the times and paths that papermill records, and the cells that run_all.py adds. Its cells
    are locked, and where the source links to this copy, the copy points back to the source.
    """
    notebook, done = (nbformat.read(path, as_version=4) for path in (source, executed))
    ran = [cell for cell in done.cells if cell.cell_type == "code" and "run_all" not in _tags(cell)]
    own = [cell for cell in ran if INJECTED not in _tags(cell)]
    if [cell.source for cell in own] != [cell.source for cell in notebook.cells if cell.cell_type == "code"]:
        return None
    cells = []
    outputs = iter(own)
    for cell in notebook.cells:
        cells.append(copy.deepcopy(cell))
        if cell.cell_type == "code":
            cells[-1].outputs = next(outputs).outputs
        else:
            cells[-1].source = _relink(LINK_TO_COPY.sub("", cell.source))
        if "parameters" in _tags(cell):
            cells += [cell for cell in ran if INJECTED in _tags(cell)]
    cells.insert(0, nbformat.v4.new_markdown_cell(BANNER.format(name=source.name)))
    code = [cell for cell in cells if cell.cell_type == "code"]
    for count, cell in enumerate(code, 1):
        for counted in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            counted.execution_count = count
    for index, cell in enumerate(cells):
        tags = {"tags": _tags(cell)} if _tags(cell) else {}
        cell.id = f"cell-{index}"
        cell.metadata = {**tags, "editable": False, "deletable": False}
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    metadata = {"kernelspec": kernel, "language_info": {"name": "python"}}
    return nbformat.writes(nbformat.v4.new_notebook(cells=cells, metadata=metadata)) + "\n"
