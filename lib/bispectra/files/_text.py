"""Tables of numbers in text, as programs write them and as spreadsheets save them again."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError
from ._open import read_text
from ._table import MULTIPOLE, Table, simplified

_COMMENT = re.compile(r"""\s*["']?(#+|%+|!+|//)""")
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([ed][+-]?\d+|[+-]\d{3})?", re.I)
_BLANK = re.compile(r"[+-]?(nan|inf(inity)?)|#?n/?a|null|none|-?", re.I)
_EXPONENT = re.compile(r"[dD]|(?<=\d)(?=[+-])")
_GROUPED = r"[+-]?(\d*|[1-9]\d{{0,2}}({0}\d{{3}})+)({1}\d*)?([ed]?[+-]?\d+)?|[^.,]*"
_DECIMAL_COMMA = re.compile(_GROUPED.format(r"\.", ","), re.I)
_DECIMAL_POINT = re.compile(_GROUPED.format(",", r"\."), re.I)
_UNIT = re.compile(r"\s*(\[[^\]]*\]|\([^)]*K[^)]*\))")
_MAX_COLUMNS = 64
_LARGEST = 1e100  # anything above is a fill value, and would overflow in products


@dataclass(frozen=True)
class _Layout:
    """What the rows of numbers show of the line that heads them."""

    delimiter: str | None
    """None for blanks."""
    margin: int
    """The number of empty columns on the left."""
    count: int
    """The number of the other columns."""
    has_row_numbers: bool
    """Whether a heading that is one name short lacks that of row numbers, as R's does, or that of remarks."""
    ends_in_remark: bool
    """Whether the last column is a remark that takes the rest of its line."""


def read_text_table(path: str, heading: str) -> Table:
    """Read rows of numbers. Blank rows, comments, and words above or below the rows are skipped.

    Parameters
    ----------
    path
        A text file.
    heading
        A pattern for the simplified names that the columns may have. They are named by the last line above
        the rows that has a name for each, of which one is ℓ or most match `heading`.

    Returns
    -------
    Table
        Empty cells are NaN. A column of remarks keeps its place, as empty strings.
    """
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-")
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if re.search(r"\w", line)}
    body = {n: re.sub(r"\s#(?!N/A).*", "", line) for n, line in lines.items() if not _COMMENT.match(line)}
    delimiter = _delimiter(list(body.values()))
    cells = {n: _split(line, delimiter) for n, line in body.items()}
    remarks, last_remark = _remarks([_kinds(row) for row in cells.values()])
    rows = _rows_of_numbers(cells, remarks, last_remark)
    if not rows:
        raise InputError(f"{path} has no rows of numbers: give a table with a row for each multipole.")
    first, last = min(rows), max(rows)
    above = [line for n, line in lines.items() if n < first]
    below = [line for n, line in lines.items() if n > last]
    for n in body:
        if first < n < last and n not in rows and lines[n] not in above:  # a heading may be repeated
            raise InputError(f"line {n} of {path} is not a row of numbers ({lines[n][:60]!r}): correct it.")

    data = _numbers(path, rows)
    is_transposed = data.shape[1] > _MAX_COLUMNS >= len(data)
    columns = list(data if is_transposed else data.T)
    while len(columns) <= max(remarks, default=0):
        columns.append(np.full(len(columns[0]), np.nan))
    # A spreadsheet may leave empty columns to the left of the table.
    margin = next((j for j, values in enumerate(columns) if j in remarks or not np.isnan(values).all()), 0)
    layout = _Layout(
        delimiter,
        margin,
        count=len(columns) - margin,
        has_row_numbers=last_remark is None or not (columns[margin + 1] % 1).any(),
        ends_in_remark=last_remark is not None,
    )
    names, units = _headings([_uncommented(line) for line in above], layout, heading)
    columns = [np.full(len(values), "") if j in remarks else values for j, values in enumerate(columns)]
    notes = "\n".join(map(_uncommented, above + below))
    return Table(path, names, units, {}, lambda: columns[margin:], notes=notes)


def _uncommented(line: str) -> str:
    """Without its mark. If a spreadsheet has given the mark a cell, that would shift a heading."""
    mark = _COMMENT.match(line)
    return re.sub(r'^"?[,;|\t]', "", line[mark.end() :]) if mark else line


def _rows_of_numbers(
    cells: dict[int, list[str]], remarks: set[int], last_remark: int | None
) -> dict[int, list[str]]:
    """By line number, the rows that hold nothing but numbers and blanks once their remarks are blanked."""
    rows = {}
    for n, row in cells.items():
        row = _trimmed(["" if j in remarks else cell for j, cell in enumerate(row[:last_remark])])
        if set(_kinds(row)) - {"-"} == {"n"}:
            rows[n] = row
    if len(rows) > 1:
        first, last = min(rows), max(rows)
        is_title = len(rows[first]) == 1 < len(rows[last])  # such as 2018
        if is_title or _is_numbering(rows[first]):
            del rows[first]
    return rows


def _split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, without quotes, and without the blanks that group thousands."""
    if delimiter is None:
        cells = line.split()
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
        cells = [re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell) for cell in cells]
    return _trimmed([cell.strip().lstrip("=").strip("\"' ") for cell in cells])


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _kinds(cells: list[str]) -> str:
    """A letter for each cell: n for a number, - for a blank, and w for words."""
    kinds = ""
    for cell in cells:
        if _NUMBER.fullmatch(cell):
            kinds += "n"
        else:
            kinds += "-" if _BLANK.fullmatch(cell) else "w"
    return kinds


def _remarks(rows: list[str]) -> tuple[set[int], int | None]:
    """From the kinds of all lines: the columns of remarks, and any that takes the rest of its line."""
    rows = [row for row in rows if "n" in row]
    count = Counter(cell for row in rows for cell in enumerate(row))
    full = sorted(j for (j, kind), times in count.items() if kind == "n" and 2 * times > len(rows))
    if len(full) < 2:
        return set(), None
    rows = [row for row in rows if len(row) > full[-1] and all(row[j] != "w" for j in full)]
    count = Counter(cell for row in rows for cell in enumerate(row))
    words = {j for j, _ in count if count[j, "w"] > count[j, "n"]}
    end = min((j for j in words if j > full[-1]), default=None)
    return {j for j in words if end is None or j <= end}, end


def _is_numbering(cells: list[str]) -> bool:
    """Whether a row is the 0, 1, 2 ... that pandas writes over unnamed columns."""
    numbers = [cell for cell in cells if cell]
    return (len(numbers) > 2 or not cells[0]) and numbers == [str(i) for i in range(len(numbers))]


def _delimiter(lines: list[str]) -> str | None:
    """The delimiter that makes the lines most numeric; None for blanks. Commas, often decimal, lose ties."""

    def score(delimiter: str | None) -> int:
        rows = [_split(line, delimiter) for line in lines[:: 1 + len(lines) // 50]]
        kinds = [_kinds(cells) for cells in rows if len(cells) > 1 and (delimiter or cells[0][-1:] != ",")]
        return sum(("n" in k and "w" not in k) + k.startswith("nn") + (k.count("n") > 1) for k in kinds)

    best = max((";", "|", "\t", None, ","), key=score)
    return best if score(best) else None


def _numbers(path: str, rows: dict[int, list[str]]) -> np.ndarray:
    """The rows as an array (row, column). Decimal commas are taken only if every cell agrees."""
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    for n, row in rows.items():
        if len(row) != width:
            raise InputError(
                f"line {n} of {path} has {len(row)} values where most have {width}: complete the line, "
                "or download the file again if it is truncated."
            )
    cells = [cell for row in rows.values() for cell in row]
    if any("," in cell for cell in cells):
        if all(map(_DECIMAL_COMMA.fullmatch, cells)):
            cells = [cell.replace(".", "").replace(",", ".") for cell in cells]
        elif all(map(_DECIMAL_POINT.fullmatch, cells)):
            cells = [cell.replace(",", "") for cell in cells]
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        try:  # Fortran writes 1D-05, and 1-105 for 1E-105
            values[i] = np.nan if _BLANK.fullmatch(cell) else float(_EXPONENT.sub("e", cell))
        except ValueError:
            raise InputError(
                f"line {list(rows)[i // width]} of {path} has {cell!r}, which is not a number like the "
                "others: write all with a decimal point and without thousands separators."
            ) from None
    return np.where(np.abs(values) < _LARGEST, values, np.nan).reshape(-1, width)


def _headings(above: list[str], layout: _Layout, heading: str) -> tuple[list[str], list[str]]:
    """The names and the units of the columns, from the last of the lines `above` that can head them."""
    for line in reversed(above):
        for splitter in (layout.delimiter, None, ","):
            cells = _heading_cells(line, splitter, layout)
            names = [re.sub(r"^\d+:", "", _UNIT.sub("", cell)) for cell in cells]  # CLASS numbers its names
            words = [simplified(name) for name in names if name]
            mostly_known = 2 * sum(bool(re.fullmatch(heading, word)) for word in words) > len(words)
            names_l = any(re.fullmatch(MULTIPOLE, word) for word in words)
            if len(names) == layout.count and (mostly_known or names_l):
                return names, [unit[1][1:-1] if (unit := _UNIT.search(cell)) else "" for cell in cells]
    return [""] * layout.count, [""] * layout.count


def _heading_cells(line: str, splitter: str | None, layout: _Layout) -> list[str]:
    """A line split into what may be a name, with its unit, for each column."""
    line = re.sub(r"^\W*columns?\s*[:=][\s,;]*", "", line, flags=re.I)
    if re.fullmatch(r"(\W*\[[^\]]*\])+\W*", line):  # with nothing outside them, brackets hold names
        return [name.strip() for name in re.findall(r"\[([^\]]*)\]", line)]
    line = _UNIT.sub(lambda unit: re.sub(r"[\s,;]", "", unit[1]), line)
    cells = _split(line, splitter)
    width = layout.margin + layout.count
    if splitter == layout.delimiter and (layout.ends_in_remark or splitter):
        cells = cells[:width]
    cells = cells[layout.margin :] if len(cells) == width else [cell for cell in cells if cell]
    if len(cells) == layout.count - 1:
        return ["", *cells] if layout.has_row_numbers else [*cells, ""]
    return cells
