"""Running one notebook through papermill, in a fresh kernel, into a staging folder."""

import ast
import hashlib
import json
import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nbformat
import papermill
from nbclient.exceptions import DeadKernelError

from .session import STYLE


class NotebookError(Exception):
    """A notebook did not reach its end."""


def _read(path: Path) -> tuple[Any, int]:
    """A notebook and the index of its parameters cell."""
    notebook = nbformat.read(path, as_version=4)
    tagged = [i for i, cell in enumerate(notebook.cells) if "parameters" in cell.metadata.get("tags", [])]
    if len(tagged) != 1:
        raise ValueError(f"{path.name} has {len(tagged)} cells tagged 'parameters': tag exactly one.")
    return notebook, tagged[0]


def parameter_names(path: Path) -> list[str]:
    """The names that a notebook's parameters cell assigns."""
    notebook, index = _read(path)
    try:
        statements = ast.parse(notebook.cells[index].source).body
    except SyntaxError as error:
        raise ValueError(f"the parameters cell of {path.name} is not plain Python: {error.msg}.") from None
    targets = [t for s in statements if isinstance(s, ast.Assign) for t in s.targets]
    targets += [s.target for s in statements if isinstance(s, ast.AnnAssign)]
    return [node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name)]


@contextmanager
def _environment(**values: str) -> Iterator[None]:
    before = os.environ.copy()
    os.environ.update(values)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def execute(
    path: Path, profile: str, overrides: Mapping[str, Any], scratch: Path, executed: Path
) -> tuple[Path, int]:
    """Run a notebook, and return its folder of results, inside `scratch`, and its peak memory in bytes.

    The notebook with its outputs goes to `executed`, whether or not it fails.
    """
    notebook, index = _read(path)
    names = parameter_names(path)
    overrides = {name: value for name, value in overrides.items() if name in names}
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    source = hashlib.sha256(json.dumps([code, STYLE.read_text()]).encode()).hexdigest()[:16]
    arguments = ", ".join(f"{name}={name}" for name in dict.fromkeys(names))
    first = f"from book import session as _session\n_session.note_parameters({arguments})"
    notebook.cells.insert(index + 1, nbformat.v4.new_code_cell(first))
    notebook.cells.append(nbformat.v4.new_code_cell(f"_session.finish({source!r})"))
    notebook.nbformat_minor = max(notebook.nbformat_minor, 5)
    nbformat.write(notebook, scratch / path.name)

    # A kernel of our own: a user's "python3" may belong to another environment.
    kernel, folder = scratch / "kernels" / "book", scratch / "results"
    for needed in (kernel, folder, executed.parent):
        needed.mkdir(parents=True, exist_ok=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}", "--log-level=ERROR"]
    argv += ["--HistoryManager.enabled=False"]
    (kernel / "kernel.json").write_text(
        json.dumps({"argv": argv, "display_name": "book", "language": "python"})
    )
    imports = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    logging.getLogger("papermill").setLevel(logging.ERROR)
    with _environment(
        BOOK_PROFILE=profile,
        BOOK_OUTPUT=str(folder),
        BOOK_ALTERED=str(int(bool(overrides))),
        JUPYTER_PATH=str(scratch),
        PYTHONPATH=os.pathsep.join(imports),
    ):
        try:
            papermill.execute_notebook(
                str(scratch / path.name),
                str(executed),
                parameters=overrides,
                kernel_name="book",
                language="python",
                cwd=str(path.parent),
                progress_bar=sys.stderr.isatty() and {"desc": path.stem, "leave": False},
            )
        except papermill.PapermillExecutionError as error:
            raise NotebookError(f"{error.ename}: {error.evalue}") from None
        except DeadKernelError:
            raise NotebookError("the kernel died, perhaps for lack of memory") from None
    if not (scratch / "memory").exists():
        raise NotebookError("it exited before its last cell")
    return folder, int((scratch / "memory").read_text())
