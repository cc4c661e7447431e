"""Progress bars, shown only for steps that turn out to be slow."""

import os
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


class _LogLines(tqdm):
    """Writes each update as a line of its own, where no terminal can redraw a bar."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:
            print(self, file=sys.stderr, flush=True)
        return False

    def clear(self, nolock: bool = False) -> None:
        pass


class _NotebookLine(_LogLines):
    """Redraws one output of a notebook's cell, and empties it at the end.

    Jupyter paints standard error red, and keeps the red box even after a bar has erased itself.
    """

    _output: Any = None

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        from IPython.display import display

        content = {"text/plain": str(self)} if msg is None else {}
        if self._output is not None:
            self._output.update(content, raw=True)
        elif content:
            self._output = display(content, raw=True, display_id=True)
        return False

    def close(self) -> None:
        if self._output is not None:
            self.display("")
            self._output = None
        super().close()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def progress(items: Iterable[Any] | None, description: str, **options: Any) -> tqdm:
    """Follow a loop with a bar and an estimate of the time left, once it has taken two seconds.

    A terminal gets a bar on standard error, a notebook gets one under its cell, and a log file gets a
    line now and then. Setting the environment variable BISPECTRA_PROGRESS to 0 hides them all.

    Parameters
    ----------
    items
        What to loop over, or None for a bar that the caller advances with its ``update`` method.
    description
        A few words that name the step.
    **options
        Further arguments of tqdm, such as ``total``.
    """
    if _in_notebook():
        kind, seconds_between_updates = _NotebookLine, 0.5
    elif sys.stderr.isatty():
        kind, seconds_between_updates = tqdm, 0.2
    else:
        kind, seconds_between_updates = _LogLines, 10
    return kind(
        items,
        desc=description,
        delay=2,
        mininterval=seconds_between_updates,
        maxinterval=30,
        leave=False,
        disable=os.environ.get("BISPECTRA_PROGRESS") == "0",
        **options,
    )
