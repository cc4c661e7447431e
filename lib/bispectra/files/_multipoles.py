"""Tables with a row for each multipole: finding the ℓ column and indexing by it."""

import numpy as np

from ..core.cache import PathLike
from ..core.errors import InputError
from ._fits import choose, is_fits, split_path
from ._table import MULTIPOLE, Table
from ._text import read_text_table

_MAX_ROWS = 1_000_000


def read_table(path: PathLike, lmax: int | None, what: str, heading: str, wanted: str = "") -> Table:
    """Open a text table, or a FITS extension that is no map.

    Parameters
    ----------
    path, lmax
        As the user gave them to a reader.
    what
        The expected content, for messages.
    heading
        A pattern for the simplified names that its columns may have.
    wanted
        The simplified name of the column that the user has asked for. Among FITS extensions, one with that
        column is preferred, or else one that matches `heading`.
    """
    if lmax is not None and lmax < 0:
        raise InputError(f"lmax is {lmax}: give 0 or more.")
    file, extensions = split_path(path)
    if not extensions and not is_fits(file):
        return read_text_table(file, heading)

    def accept(table: Table) -> bool:
        # A beam stored beside a map inherits its keywords, but is smaller than the sky.
        rows = table.header.get("NAXIS2", 1)
        nside = str(table.header.get("NSIDE"))
        sky = 12 * int(nside) ** 2 if nside.isdecimal() else 0
        return rows <= _MAX_ROWS and not ("ORDERING" in table.header and table.header["NAXIS1"] * rows >= sky)

    table, *others = choose(path, what, [wanted or heading], accept)
    if others:
        raise table.error("is one of three extensions: choose one")
    return table


class Multipoles:
    """A table's rows in the order of ℓ, up to the first gap.

    Parameters
    ----------
    table
        The table.
    what
        Its expected content, for messages.
    column
        The column of ℓ. By default it is the one that is named so or counts up. If there is none, the
        first row is ℓ = 0.
    may_start_late
        Whether the rows may begin above ℓ = 2.

    Attributes
    ----------
    data
        The columns of numbers, other than ℓ and row numbers.
    start
        The first multipole from 2 on that has a row.
    """

    def __init__(
        self, table: Table, what: str, column: int | None = None, *, may_start_late: bool = False
    ) -> None:
        numeric = {i: table.values(i) for i, values in enumerate(table.columns) if values.dtype.kind in "iuf"}
        if len({values.size for values in numeric.values()}) != 1:
            raise table.error(f"has no numeric columns of one length: give {what}")
        counters = {i: start for i in numeric if (start := _counts_from(numeric[i])) is not None}
        self.table = table
        self.column = _multipole_column(table, numeric, counters) if column is None else column
        self.data = [i for i in numeric if i != self.column and i not in counters]
        if not self.data:
            raise table.error(f"has no column beside the multipoles: give {what}")

        l = np.arange(len(numeric[self.data[0]])) if self.column is None else table.values(self.column)
        remedy = f"as band powers may: give {what}, with a row for every whole ℓ"
        if (odd := ~((l >= 0) & (l <= _MAX_ROWS) & (l == np.round(l)))).any():
            raise table.error(f"has ℓ = {l[odd][0]:g}, {remedy}")
        if l.max() < 2 or (2 not in l and not may_start_late):
            raise table.error(f"has no row of numbers for ℓ = 2, {remedy} from 2")
        self.start = int(l[l >= 2].min())

        multipoles, rows, inverse = np.unique(l, return_index=True, return_inverse=True)
        for values in (numeric[i] for i in self.data):
            if (differs := ~np.isclose(values, values[rows][inverse], rtol=0, atol=0, equal_nan=True)).any():
                raise table.error(f"has two different rows for ℓ = {l[differs][0]:g}: keep one")
        # ℓ less its place in the list is the same throughout a run without gaps.
        offset = multipoles - np.arange(len(rows))
        in_run = offset == offset[multipoles == self.start]
        self._rows = rows[in_run]
        self._first = int(multipoles[in_run][0])
        self._resumes_after_a_gap = not in_run[-1]

    def values(self, index: int) -> np.ndarray:
        """The column `index` from ℓ = 0, with NaN before the first row."""
        return np.concatenate([np.full(self._first, np.nan), self.table.values(index)[self._rows]])

    def require(self, what: str, last: int, lmax: int | None) -> None:
        """Refuse `what`, whose numbers end at the multipole `last`, unless it reaches `lmax` and 2.

        Where the rows start late, a lone first row is taken for the first of several bands, and refused.
        """
        needed = max(lmax or 0, 2)
        if self.start > 2 and self._resumes_after_a_gap:
            needed = max(needed, self.start + 1)
        if last >= needed:
            return
        if last < self._first + len(self._rows) - 1:
            fault = f"ends at ℓ = {last} (zeros, negative values or blanks follow)"
        elif self._resumes_after_a_gap:
            fault = f"skips multipoles after ℓ = {last}"
        else:
            fault = f"ends at ℓ = {last}"
        raise InputError(
            f"{what} in {self.table.path} {fault}, but every ℓ up to {needed} is needed: "
            f"give a file that reaches further, or lower `lmax|--lmax`.{self.table.extensions}"
        )


def _multipole_column(table: Table, numeric: dict[int, np.ndarray], counters: dict[int, int]) -> int | None:
    """The column of ℓ. `counters` has the least value of each column that counts up."""
    if named := table.named(MULTIPOLE):
        return named[0]
    if counters:  # row numbers start at 0 or 1, and stand to the left of ℓ
        return min(counters, key=lambda i: (counters[i] < 2, -i))
    leftmost, values = next(iter(numeric.items()))
    is_rising = len(numeric) > 1 and len(values) > 1 and values[-1] > 2 and (np.diff(values) > 0).all()
    return leftmost if is_rising else None


def _counts_from(values: np.ndarray) -> int | None:
    """The least value of a column of whole numbers that mostly step by 1."""
    values = values[np.isfinite(values)]
    distinct = np.unique(values)
    if len(distinct) <= max(2, len(values) / 3) or (distinct % 1).any():
        return None
    return int(distinct[0]) if np.median(np.diff(distinct)) == 1 else None
