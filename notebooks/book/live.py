"""What only a reader at the keyboard sees: sliders, and a clock under a cell that is still working."""

import io
import os
import threading
import time
from collections.abc import Callable, Sequence
from html import escape
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .publish import picture, say
from .session import shell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCREEN_DPI = 110


def has_reader() -> bool:
    """Whether someone could move a slider. papermill and nbconvert tell the kernel that no one can type."""
    kernel = getattr(shell(), "kernel", None)
    return kernel is not None and bool(kernel.get_parent().get("content", {}).get("allow_stdin"))


def _png(figure: "Figure") -> bytes:
    import matplotlib.pyplot as plt

    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=_SCREEN_DPI)
    plt.close(figure)
    return file.getvalue()


def sliders(draw: Callable[..., "Figure"], **ranges: tuple[Sequence[Any], Any]) -> None:
    """Show the figure that `draw` returns, with a slider for each of its arguments.

    Each of `ranges` names an argument, and gives the values that it may take and the one to start from, as
    in ``sliders(draw, fnl=(range(-500, 501, 100), 0))``. If `draw` raises a ValueError, its message takes the
    figure's place. A batch run gets a still picture at the starting values. Nothing is stored or checked.
    """
    first = {name: start for name, (_, start) in ranges.items()}
    if not (has_reader() and find_spec("ipywidgets")):
        picture(_png(draw(**first)), "A still picture in place of the sliders")
        where = ", ".join(f"`{name} = {value}`" for name, value in first.items())
        say(f"This is a still picture, at {where}. In JupyterLab, with ipywidgets installed, it has sliders.")
        return

    import ipywidgets as widgets
    from IPython.display import display

    controls = {
        name: widgets.SelectionSlider(
            options=sorted({*values, start}),
            value=start,
            description=name,
            continuous_update=False,
            layout={"width": "32em"},
        )
        for name, (values, start) in ranges.items()
    }
    image = widgets.Image(format="png", layout={"max_width": "100%", "align_self": "flex-start"})
    message = widgets.HTML()

    def redraw(_: Any = None) -> None:
        try:
            image.value = _png(draw(**{name: control.value for name, control in controls.items()}))
        except ValueError as error:
            image.layout.display = "none"
            message.value = f"<b>{escape(str(error))}</b>"
        else:
            image.layout.display = None
            message.value = ""

    for control in controls.values():
        control.observe(redraw, "value")
    redraw()
    display(widgets.VBox([*controls.values(), message, image]))


class _Clock:
    """Counts the seconds under a slow cell, and erases itself when the cell ends.

    The library's progress bars follow its loops. This covers the rest, such as CAMB and the compiler.
    """

    def __init__(self) -> None:
        self._finished = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self, _: Any = None) -> None:
        self._finished.clear()
        self._thread = threading.Thread(target=self._count, daemon=True)
        self._thread.start()

    def stop(self, _: Any = None) -> None:
        self._finished.set()
        if self._thread is not None:
            self._thread.join()

    def _count(self) -> None:
        from IPython.display import display

        began = time.monotonic()
        if self._finished.wait(2):
            return

        def content() -> dict[str, str]:
            seconds = time.monotonic() - began
            return {"text/plain": f"Working… {seconds:.0f} s. Slow steps are cached for the next run."}

        line = display(content(), raw=True, display_id=True)
        while not self._finished.wait(1):
            line.update(content(), raw=True)
        line.update({}, raw=True)


_CLOCK = _Clock()


def show_clock() -> None:
    """Put the clock under every later cell, if there is a reader and BISPECTRA_PROGRESS is not 0."""
    if has_reader() and os.environ.get("BISPECTRA_PROGRESS") != "0":
        shell().events.register("pre_run_cell", _CLOCK.start)  # IPython ignores a second registration
        shell().events.register("post_run_cell", _CLOCK.stop)
