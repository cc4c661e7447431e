"""Running one notebook through papermill, in a fresh kernel, into a staging folder."""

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

from .parameters import NOT_SETTINGS, assignments
from .style import STYLE


class NotebookError(Exception):
    """A notebook did not reach its end."""


def _read(path: Path) -> tuple[Any, int]:
    """A notebook and the index of its parameters cell."""
    notebook = nbformat.read(path, as_version=4)
    tagged = [i for i, cell in enumerate(notebook.cells) if "parameters" in cell.metadata.get("tags", [])]
    if len(tagged) != 1:
        raise ValueError(f"{path.name} has {len(tagged)} cells tagged 'parameters': tag exactly one.")
    return notebook, tagged[0]


def _starts(notebook: Any) -> bool:
    """Whether the notebook settles its own parameters."""
    code = "".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    return "book.begin(" in code or "book.start(" in code


def parameter_names(path: Path) -> list[str]:
    """The names in a notebook's parameters cell, apart from those that run_all.py sets itself."""
    notebook, index = _read(path)
    try:
        names = assignments(notebook.cells[index].source)
    except SyntaxError as error:
        raise ValueError(f"the parameters cell of {path.name} is not plain Python: {error.msg}.") from None
    return [name for name in names if not (_starts(notebook) and name in NOT_SETTINGS)]


def wants_every_core(path: Path) -> bool:
    """Whether a notebook's parameters cell has the tag "alone", as it measures times or fills every core."""
    notebook, index = _read(path)
    return "alone" in notebook.cells[index].metadata["tags"]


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
    path: Path,
    profile: str,
    overrides: Mapping[str, Any],
    scratch: Path,
    executed: Path,
    *,
    stored: Path | None = None,
    threads: int | None = None,
) -> tuple[Path, int]:
    """Run a notebook, and return its folder of results, inside `scratch`, and its peak memory in bytes.

    The notebook with its outputs goes to `executed`, whether or not it fails. `stored` is the folder that the
    results will be checked against. `threads` is this notebook's share, when several run at once.
    """
    notebook, index = _read(path)
    names = parameter_names(path)
    overrides = {name: value for name, value in overrides.items() if name in names}
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    source = hashlib.sha256(json.dumps([code, STYLE.read_text()]).encode()).hexdigest()[:16]

    def cell(call: str) -> Any:
        text = f"import book as _book\n_book.{call}"
        return nbformat.v4.new_code_cell(text, metadata={"tags": ["run_all"]})

    if not _starts(notebook):
        arguments = ", ".join(f"{name}={name}" for name in names)
        notebook.cells.insert(index + 1, cell(f"session.note_parameters({arguments})"))
    notebook.cells.insert(0, cell("use_style()"))
    notebook.cells.append(cell(f"session.finish({source!r})"))
    notebook.nbformat_minor = max(notebook.nbformat_minor, 5)
    nbformat.write(notebook, scratch / path.name)

    # A kernel of our own: a user's "python3" may belong to another environment.
    kernel = scratch / "kernels" / "book"
    folder = scratch / "results"
    for needed in (kernel, folder, executed.parent):
        needed.mkdir(parents=True, exist_ok=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    # A busy kernel logs the interrupt that shuts it down as an error. Those of cells come through papermill.
    argv += ["--log-level=CRITICAL", "--HistoryManager.enabled=False"]
    (kernel / "kernel.json").write_text(
        json.dumps({"argv": argv, "display_name": "book", "language": "python"})
    )
    imports = [*filter(None, [os.environ.get("PYTHONPATH")]), str(Path(__file__).parents[1])]
    logging.getLogger("papermill").setLevel(logging.ERROR)
    with _environment(
        BOOK_PROFILE=profile,
        BOOK_OUTPUT=str(folder),
        BOOK_ALTERED=str(int(bool(overrides))),
        BOOK_STORED=str(stored or ""),
        BISPECTRA_PROGRESS="0",
        JUPYTER_PATH=str(scratch),
        PYTHONPATH=os.pathsep.join(imports),
        **dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"] if threads else [], str(threads)),
    ):
        try:
            papermill.execute_notebook(
                str(scratch / path.name),
                str(executed),
                parameters={"profile": profile, **overrides} if _starts(notebook) else overrides,
                kernel_name="book",
                language="python",
                cwd=str(path.parent),
                progress_bar=not threads and sys.stderr.isatty() and {"desc": path.stem, "leave": False},
            )
        except papermill.PapermillExecutionError as error:
            raise NotebookError(f"{error.ename}: {error.evalue}") from None
        except DeadKernelError:
            raise NotebookError("the kernel died, perhaps for lack of memory") from None
    if not (scratch / "memory").exists():
        raise NotebookError("it exited before its last cell")
    return folder, int((scratch / "memory").read_text())
