"""Small tables, as text for a terminal and as HTML for a notebook, and the layout of reported fits."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

Table = tuple[Sequence[str], Sequence[Sequence[str]]]
"""Headings, and rows."""
Columns = Mapping[str, np.ndarray]
"""A fit: for each quantity's name, its value for each shape."""

_HEADINGS = {
    "value": "value", "sigma": "sigma", "sigma_lensed": "sigma lensed", "mc_error": "MC error",
    "lensing_bias": "lensing bias", "bias": "bias",
}  # fmt: skip


def text_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of `headings` and `rows` as text, with the first column aligned left and the others right."""
    lines = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "   ".join([first.ljust(max(widths[0], 18)), *map(str.rjust, cells, widths[1:])])
        for first, *cells in lines
    )


def html_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of `headings` and `rows` as HTML. Every cell is escaped, so it shows as the text that it is."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"


def text_report(notes: Sequence[str], tables: Iterable[Table]) -> str:
    """What a command prints: the sentences `notes`, one to a line, and then the `tables`."""
    return "\n\n".join(["\n".join(notes), *(text_table(*table) for table in tables)])


def html_report(notes: Sequence[str], tables: Iterable[Table]) -> str:
    """What a notebook shows: the `tables`, and then the sentences `notes`, if there are any."""
    html = "".join(html_table(*table) for table in tables)
    if notes:
        html += f"<p>{'<br>'.join(map(escape, notes))}</p>"
    return html


def rounded(value: float, sigma: float) -> str:
    """`value` as text, to the third significant digit of its error `sigma`."""
    return f"{value:z.{max(0, 2 - int(np.floor(np.log10(sigma))))}f}"


def fit_table(title: str, names: Sequence[str], fit: Columns) -> Table:
    """One `fit` under its `title`, with a row for each of the shapes `names`.

    The lensed σ is left out unless it differs from σ by more than 1%.
    """
    keys = [key for key in _HEADINGS if key in fit]
    if "sigma_lensed" in fit and np.allclose(fit["sigma_lensed"], fit["sigma"], 0.01, 0):
        keys.remove("sigma_lensed")
    rows = [[name, *(rounded(fit[key][i], fit["sigma"][i]) for key in keys)] for i, name in enumerate(names)]
    return [title, *(_HEADINGS[key] for key in keys)], rows


def correlation_table(title: str, names: Sequence[str], correlation: np.ndarray) -> Table:
    """The matrix `correlation` (shape, shape) under its `title`, with the shapes `names` along both sides."""
    rows = [[name, *(f"{c:z.3f}" for c in row)] for name, row in zip(names, correlation, strict=True)]
    return [title, *names], rows


def fit_tables(
    names: Sequence[str], independent: Columns, joint: Columns | None, correlation: np.ndarray
) -> list[Table]:
    """The tables of each shape alone and, if there are several, of all jointly and of their correlations.

    `names`, `independent`, `joint` and `correlation` are as in `fits_record`.
    """
    tables = [fit_table("Each shape alone", names, independent)]
    if len(names) > 1:
        if joint is not None:
            tables.append(fit_table("All shapes jointly", names, joint))
        tables.append(correlation_table("Correlation", names, correlation))
    return tables


def fit_records(names: Sequence[str], independent: Columns, joint: Columns | None) -> dict[str, Any]:
    """The `independent` and `joint` fits of the shapes with these `names`, as shape → quantity → number."""

    def by_shape(fit: Columns) -> dict[str, dict[str, float]]:
        return {name: {key: float(values[i]) for key, values in fit.items()} for i, name in enumerate(names)}

    return {"independent": by_shape(independent), "joint": None if joint is None else by_shape(joint)}


def fits_record(
    names: Sequence[str],
    independent: Columns,
    joint: Columns | None,
    correlation: np.ndarray,
    degenerate: Sequence[Sequence[str]] = (),
) -> dict[str, Any]:
    """The JSON values with which a forecast or an analysis begins.

    Parameters
    ----------
    names : sequence of str
        The shapes.
    independent : mapping of str to (shape,) array
        Each quantity, such as "sigma", when each shape is fitted alone.
    joint : mapping of str to (shape,) array, or None
        The same when all are fitted together, or None if there is no such fit.
    correlation : (shape, shape) array
        Between the independent fits.
    degenerate : sequence of sequences of str
        The sets of shapes that cannot be fitted together. The entry "degenerate" exists only if there is one.
    """
    record = {"shapes": list(names), **fit_records(names, independent, joint)}
    record["correlation"] = correlation.tolist()
    if degenerate:
        record["degenerate"] = [list(members) for members in degenerate]
    return record
