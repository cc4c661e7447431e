"""Publishing a result: each call shows it in the notebook and writes it to the output folder, if any.

`rtol` and `atol` say how far `run_all.py --check` lets a number move (in `compare` these are
`check_rtol` and `check_atol`). `timing=True` exempts the times in a result from that check.
"""

import io
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from . import markdown, session
from .paper import overall, printed
from .store import Item, read_json, rounded, slug, write_image, write_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RTOL = 1e-3

T = TypeVar("T")


def say(text: str, *, topic: str | None = None) -> None:
    """Show Markdown. With an f-string, the numbers in the prose are computed.

    The text also replaces whatever was said on the same `topic` before, wherever that stands.
    """
    _display({"text/markdown": text, "text/plain": text}, display_id=topic)


def picture(png: bytes, name: str, **size: int) -> None:
    """Show an image. `name` stands for it where only text can be shown, and `size` may set its `width`."""
    _display({"image/png": png, "text/plain": name}, metadata={"image/png": size})


def _display(bundle: dict[str, Any], **options: Any) -> None:
    from IPython.display import display

    display(bundle, raw=True, **options)


def _add(name: str, kind: str, rtol: float, atol: float, timing: bool | list[int], **content: Any) -> Item:
    if not slug(name):
        raise ValueError(f"{name!r} cannot name a result: use letters or digits.")
    if not (rtol >= 0 and atol >= 0):
        raise ValueError(f"{name}: a tolerance must be 0 or more.")
    item = {"kind": kind, "check": {"rtol": float(rtol), "atol": float(atol)}, "timing": timing, **content}
    session.add(name, item)
    return item


def _finite(name: str, value: ArrayLike) -> Any:
    numbers = rounded(value)
    if not np.all(np.isfinite(np.array(numbers, dtype=float))):
        raise ValueError(f"{name} is not finite.")
    return numbers


def _file(name: str, suffix: str) -> Path | None:
    """Where to write a file of this item, if anywhere."""
    folder = session.output()
    return folder / f"{slug(name)}{suffix}" if folder else None


def record(name: str, value: ArrayLike, *, rtol: float = RTOL, atol: float = 0, timing: bool = False) -> None:
    """Keep a number or an array, without showing it."""
    _add(name, "number", rtol, atol, timing, value=_finite(name, value))


def require(name: str, value: float, *, below: float) -> None:
    """Stop the notebook unless |`value`| is under a limit. Only the limit is kept."""
    if not abs(value) < below:
        raise AssertionError(f"{name} is {value:.3g}, which is not below {below:g}.")
    _add(name, "limit", RTOL, 0, False, value=rounded(below))
    say(f"✓ {name}: {abs(value):.2g}, below {below:g}.")


def choice(name: str, found: T, holds: Callable[[T], bool]) -> T:
    """Keep in full a result that rounding can change at will, such as the terms that a greedy fit selects.

    `found` is made of lists, dicts and numbers. It is returned, except that run_all.py puts the stored one
    in its place if `holds(stored)` shows that to be as good an answer. What follows from it can then be
    checked closely, on any processor.
    """
    if stored := os.environ.get("BOOK_STORED"):
        with suppress(ValueError, LookupError, TypeError):  # the check reports a missing or damaged one
            earlier = read_json(Path(stored, "numbers.json"))[name]["value"]
            found = earlier if earlier == found or holds(earlier) else found
    _add(name, "choice", 0, 0, False, value=found)
    return found


def _cell(name: str, cell: Any) -> Any:
    if cell is None or isinstance(cell, str):
        return cell
    if np.shape(cell) != () and not (isinstance(cell, tuple) and np.shape(cell) == (2,)):
        raise ValueError(f"{name}: a cell holds an array: give each number its own column.")
    return rounded(cell)


def table(
    name: str,
    header: Sequence[str],
    rows: Iterable[Iterable[Any]],
    caption: str,
    *,
    formats: str | Sequence[str] = ".3g",
    rtol: float = RTOL,
    atol: float = 0,
    timing: bool | Sequence[str] = False,
) -> None:
    """Publish a table. A cell is text, a number or None.

    `formats` applies to floats: one format for all columns, or one for each. `timing` may name the
    columns that hold times. A cell may also be a pair of numbers, ours and the paper's, which is shown
    with the second in brackets.
    """
    cells = [[_cell(name, cell) for cell in row] for row in rows]
    specs = [formats] * len(header) if isinstance(formats, str) else list(formats)
    if {len(specs), *map(len, cells)} != {len(header)}:
        raise ValueError(f"{name}: each row, and `formats`, needs {len(header)} entries as the header has.")
    content: Item = {"caption": caption, "header": list(header), "formats": specs, "rows": cells}
    timed = timing if isinstance(timing, bool) else [list(header).index(column) for column in timing]
    item = _add(name, "table", rtol, atol, timed, **content)
    text = f"**{name}.** {caption}\n\n{markdown.table_text(item)}\n"
    if path := _file(name, ".md"):
        path.write_text(text, encoding="utf-8")
    say(text)


def figure(
    name: str, fig: "Figure", caption: str, *, rtol: float = RTOL, atol: float = 0, timing: bool = False
) -> None:
    """Publish a figure, with the data and labels read back from it, and close it.

    On a linear axis `rtol` is a fraction of a curve's largest magnitude; on others, of each value.
    With `timing`, the vertical axes are times. The paper profile writes a PDF beside the PNG.
    """
    import matplotlib.pyplot as plt

    from .plotted import plotted_data

    png = io.BytesIO()
    fig.savefig(png, format="png")
    series = plotted_data(fig)
    plt.close(fig)
    shown = (entry["data"].get("z", entry["data"].get("y")) for entry in series)
    if not any(np.isfinite(np.array(values, dtype=float)).any() for values in shown):
        raise ValueError(f"{name} shows no data.")
    _add(name, "figure", rtol, atol, timing, caption=caption)
    if path := _file(name, ".png"):
        write_image(path, png.getvalue(), series)
        write_json(path.with_suffix(".json"), series)
        path.with_suffix(".pdf").unlink(missing_ok=True)
        if session.profile() == "paper":
            fig.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None, "Title": name})
    picture(png.getvalue(), name, width=round(fig.get_figwidth() * fig.dpi))
    say(f"**{name}.** {caption}")


def compare(
    key: str | Mapping[str, ArrayLike],
    ours: ArrayLike | None = None,
    *,
    rtol: float = 0,
    atol: float = 0,
    bound: Literal["upper", "lower"] | None = None,
    error: float | None = None,
    cause: str = "",
    misprint: str = "",
    any_size: bool = False,
    check_rtol: float = RTOL,
    check_atol: float | None = None,
    timing: bool = False,
) -> None:
    """Set our value beside the one printed under `key`; or several, given as {key: ours}.

    Parameters
    ----------
    rtol, atol
        The value is reproduced if |ours − printed| ≤ atol + rtol |printed|.
    bound
        The printed value is a limit: anything below ("upper") or above ("lower") reproduces it.
    error
        Our Monte Carlo error, which is shown beside the value.
    cause, misprint
        Why the values differ, or the evidence that the paper is wrong. Shown only if they do differ.
        The report lists each distinct text once.
    any_size
        The value does not depend on the profile's sizes, so the quick profile gives a verdict too.
    check_rtol, check_atol
        How far `--check` lets our value move. `check_atol` defaults to a hundredth of `atol`.
    """
    if isinstance(key, str) == (ours is None):
        raise ValueError("give compare a key and our value, or one dict of them.")
    if bound not in (None, "upper", "lower"):
        raise ValueError(f"bound is {bound!r}: choose 'upper' or 'lower'.")
    values: Mapping[str, Any] = {key: ours} if isinstance(key, str) else key
    items = {
        name: _comparison(
            name,
            value,
            check_rtol=check_rtol,
            check_atol=atol / 100 if check_atol is None else check_atol,
            timing=timing,
            error=None if error is None else _finite(name, error),
            tolerance={"rtol": rounded(rtol), "atol": rounded(atol)},
            bound=bound,
            cause=cause,
            misprint=misprint,
            any_size=any_size,
        )
        for name, value in values.items()
    }
    say(markdown.comparisons(items, session.profile()))


def claim(key: str, holds: bool, evidence: str, *, cause: str = "", any_size: bool = False) -> None:
    """Judge a statement of the paper's text, which paper_values.toml has under `key`.

    `holds` is the outcome of a comparison that could have failed, and `evidence` is a sentence that gives
    its numbers. `cause` and `any_size` are as in `compare`.
    """
    if printed(key) is not True:
        raise ValueError(f"{key} is a number and not a statement: use compare.")
    item = _comparison(key, bool(holds), cause=cause, any_size=any_size, evidence=evidence)
    say(markdown.claims({key: item}, session.profile()))


def _comparison(
    key: str,
    ours: ArrayLike,
    *,
    check_rtol: float = RTOL,
    check_atol: float = 0,
    timing: bool = False,
    **details: Any,
) -> Item:
    if np.shape(ours) != np.shape(printed(key)):
        raise ValueError(f"{key}: ours has shape {np.shape(ours)}, but the paper has {printed(key)}.")
    content = {
        "value": _finite(key, ours),
        "error": None,
        "tolerance": {"rtol": 0, "atol": 0},
        "bound": None,
        "cause": "",
        "misprint": "",
        "altered": session.altered(),
        "reduced": session.reduced(),
    }
    return _add(key, "comparison", check_rtol, check_atol, timing, **(content | details))


def conclude(name: str, finding: str, *, timing: bool = False) -> None:
    """State in one sentence what the table or figure `name` shows. Call it after the comparisons.

    It follows the verdict on them, here and in the report.
    """
    if name not in session.run.items and name not in session.run.outdated:
        raise ValueError(f"{name!r} has not been published: conclude after its table or figure.")
    _add(f"{name}, finding", "finding", 0, 0, timing, caption=finding)
    compared = {key: item for key, item in session.run.items.items() if item["kind"] == "comparison"}
    say(markdown.finding(name, overall(name, compared, session.profile()), finding))
