"""What a reader does in JupyterLab: edit the parameters in mid-notebook, move a slider, wait for a cell."""

import asyncio
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import KernelManager
from tornado.web import HTTPError

from book.lab import ProtectedResults

ROOT = Path(__file__).parents[2]


def code_cells(number):
    notebook = nbformat.read(next((ROOT / "notebooks").glob(f"{number}_*.ipynb")), as_version=4)
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


class Kernel:
    def __init__(self, client):
        self.client = client

    def messages(self, code, *, reader=True):
        """Run a cell as JupyterLab does, or without a `reader` as papermill does."""
        found = []
        self.client.execute_interactive(code, allow_stdin=reader, output_hook=found.append, timeout=600)
        return [(message["msg_type"], message["content"]) for message in found]

    def text(self, code, **options):
        """What the cell shows as text, or its error."""
        parts = []
        for kind, content in self.messages(code, **options):
            if kind == "error":
                parts.append(f"{content['ename']}: {content['evalue']}")
            elif kind in ("execute_result", "display_data"):
                parts.append(content["data"].get("text/plain", ""))
        return "\n".join(parts)


@pytest.fixture(scope="module")
def kernel():
    manager = KernelManager()
    manager.kernel_spec.argv[0] = sys.executable
    manager.start_kernel(cwd=str(ROOT / "notebooks"))
    client = manager.blocking_client()
    client.start_channels()
    client.wait_for_ready(120)
    kernel = Kernel(client)
    kernel.text("import os; os.environ.pop('BISPECTRA_PROGRESS', None)")
    yield kernel
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def test_the_tours_parameters_can_be_rerun_in_mid_notebook(kernel):
    parameters, imports, define, *_ = code_cells("00")
    parameters = parameters.replace("lmax = 1000", "lmax = 200")
    value = "float(feature.reduced(100, 100, 100))"
    for cell in (parameters, imports):
        kernel.text(cell)
    assert "<Bispectrum feature" in kernel.text(define)
    first = float(kernel.text(value))
    assert kernel.text("cosmology, survey") == "('wmap3', 'planck')", (
        "a name changed behind the reader's back"
    )

    kernel.text(parameters.replace("omega = 100", "omega = 30"))
    said = kernel.text(define)
    assert "`omega = 30`" in said and "<Bispectrum feature" in said
    assert abs(float(kernel.text(value)) / first - 1) > 0.1

    kernel.text(parameters.replace('"planck"', '"plank"'))
    assert "InputError" in kernel.text(define)
    kernel.text(parameters)
    kernel.text(define)
    assert float(kernel.text(value)) == first


def test_figure_5_refuses_impossible_triangles_and_its_sliders_redraw(kernel):
    parameters, imports, draw, slide, *_ = code_cells("09")
    kernel.text(parameters.replace('"quick": 1000', '"quick": 200'))
    kernel.text(imports)
    assert "**Figure 5.**" in kernel.text(draw)
    assert "ValueError: No triangle" in kernel.text("draw(5, 6)")
    assert "odd sum" in kernel.text("draw(10, 5)")
    assert "still picture" in kernel.text(slide, reader=False)

    assert "SelectionSlider" in kernel.text(slide)
    kernel.text(
        "import gc, ipywidgets\n"
        "box = next(each for each in gc.get_objects() if type(each) is ipywidgets.VBox)\n"
        "_, slider, message, image = box.children\n"
        "before = bytes(image.value)"
    )
    assert kernel.text("slider.value = 8\nbytes(image.value) != before, message.value") == "(True, '')"
    assert "No triangle" in kernel.text("slider.value = 12\nmessage.value")


def test_progress_shows_in_a_slow_cell_and_leaves_nothing_behind(kernel):
    for cell in code_cells("01")[:2]:
        kernel.text(cell)
    messages = kernel.messages(
        "import time\nfrom bispectra.core.progress import progress\n"
        "for _ in progress(range(16), 'dawdling'):\n    time.sleep(0.25)"
    )
    assert "stream" not in dict(messages), "Jupyter paints standard error red"
    shown = [content for kind, content in messages if kind.endswith("display_data")]
    texts = " ".join(content["data"].get("text/plain", "") for content in shown)
    assert "Working…" in texts and "dawdling" in texts
    last = {content["transient"]["display_id"]: content["data"] for content in shown}
    assert list(last.values()) == [{}, {}]


def test_jupyterlab_cannot_save_over_a_stored_result(tmp_path):
    manager = ProtectedResults(root_dir=str(tmp_path))
    model = {"type": "file", "format": "text", "content": "changed"}
    for folder in ("results/paper", "notebooks"):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "a.txt").write_text("stored")
    assert asyncio.run(manager.save(model, "notebooks/a.txt"))["writable"]
    assert not asyncio.run(manager.get("results/paper/a.txt"))["writable"]
    with pytest.raises(HTTPError, match="stored result"):
        asyncio.run(manager.save(model, "results/paper/a.txt"))
    assert (tmp_path / "results/paper/a.txt").read_text() == "stored"


@pytest.mark.parametrize(
    "script",
    [
        "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'PIL', 'IPython'])); import book",
        "import matplotlib as m; before = repr(m.rcParams); import book; assert repr(m.rcParams) == before",
    ],
    ids=["needs no extras", "restyles nothing"],
)
def test_importing_book_is_harmless(script):
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT / "lib", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
