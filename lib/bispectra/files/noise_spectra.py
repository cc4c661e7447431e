"""Reading tables of the noise's power spectrum, N_ℓ.

Unlike the CMB's spectrum, noise has no look by which its columns and its unit can be known. So they are
taken from what the file says, and a file that leaves room for doubt draws a warning or is refused.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.alm import check_fields
from ..core.cache import PathLike
from ..core.errors import InputError
from . import _noise_notes as notes
from ._multipoles import Multipoles, read_table
from ._noise_notes import SPECTRA
from ._table import Column, simplified, temperature_scale, warn

_WHAT = "the noise power N_ℓ, in the columns ℓ, TT, EE, BB"
_COLUMN = "`column|--noise-cl-column` (a survey's noise_column)"
_UNIT = "`unit|--noise-unit` (a survey's noise_unit)"
_UNITS = "K2, mK2 or uK2"
_CHOOSE = f"name the columns with {_COLUMN}, as in TT=1,EE=2"

_SYMBOL = r"(noise|[ncd])?(l|ell)?"
_FULL_NAMES = {"TT": "tt|temp(erature)?", "EE": "ee|gradient", "BB": "bb|curl"}
_SHORT_NAMES = {"TT": "t", "EE": "e|pp?|pol(ari[sz]ation)?", "BB": "b"}
_CROSSES = "te|et|tb|bt|eb|be"
_SQUARED_UNIT = r"((m|u|mu)?k2)?"
_PLAIN_NOISE = rf"(noise|n)(l|ell)?{_SQUARED_UNIT}"


def _heading(names: str) -> str:
    """The pattern of headings such as TT, N_TT, Nl_TT_uK2 and TT noise."""
    return rf"{_SYMBOL}({names}){_SYMBOL}{_SQUARED_UNIT}"


@dataclass(frozen=True)
class _Source:
    """The column that holds a spectrum, and the warning that goes with reading it."""

    file: Multipoles
    index: int
    doubt: str = ""


class NoiseTable:
    """The noise spectra TT, EE and BB that one or several files hold.

    A column is known by its heading. Without headings, the columns are ℓ, TT, EE, BB. If the text above
    the table names one spectrum alone, and the headings name none, every column is a version of that
    spectrum, as the methods of cleaning are in Simons Observatory's files. The first is read with a warning.

    Parameters
    ----------
    path
        A text or FITS table with a row for each multipole; or a list, such as a file for T and one for E.
    column
        The columns to read, comma-separated, each by name or by number from 0, where ℓ counts. They are
        TT, EE and BB in turn, unless the file says otherwise or they are written as in ``"EE=3"``.
        With several files, give one column for all, or one for each.
    unit
        "K2", "mK2" or "uK2", if the file states none. The default is µK². To overrule a file, write
        ``"force:uK2"``.
    """

    def __init__(
        self, path: PathLike | Sequence[PathLike], *, column: Column | None = None, unit: str | None = None
    ) -> None:
        paths = [path] if isinstance(path, str | os.PathLike) else list(path)
        if not paths:
            raise InputError(f"no file was given: give one with {_WHAT}.")
        self._unit = unit
        self._files = [_open(each) for each in paths]
        self._sources: dict[str, _Source] = {}
        self._unexplained: Multipoles | None = None  # a file with columns that may hold a missing spectrum
        if column is not None:
            self._take_chosen(str(column).split(","))
            return
        for file in self._files:
            found, all_explained = _recognise(file)
            for name, source in found.items():
                self._add(name, source)
            if not all_explained:
                self._unexplained = file

    def _add(self, name: str, source: _Source) -> None:
        if name in self._sources:
            first, second = (each.file.table.label(each.index) for each in (self._sources[name], source))
            raise InputError(f"{first} and {second} both give {name}: leave one out, or {_CHOOSE}.")
        self._sources[name] = source

    def _take_chosen(self, columns: list[str]) -> None:
        files = self._files * len(columns) if len(self._files) == 1 else self._files
        columns = columns * len(files) if len(columns) == 1 else columns
        if len(columns) != len(files) or len(columns) > len(SPECTRA):
            raise InputError(f"{_COLUMN} names {len(columns)} columns: give up to 3, and one for each file.")
        for by_position, file, column in zip(SPECTRA, files, columns, strict=False):
            tagged = re.fullmatch(r"\s*(TT|EE|BB)\s*=(.*)", column, re.I)
            index = file.table.find(tagged[2] if tagged else column, _COLUMN)
            if index not in file.data:
                raise file.table.error(f"holds no noise: correct {_COLUMN}", index)
            headed = [name for name, indices in _headed(file).items() if index in indices]
            name = tagged[1].upper() if tagged else (headed or [_titled(file) or by_position])[0]
            self._add(name, _Source(file, index))

    def holds(self, name: str) -> bool:
        """Whether there is a column for the spectrum `name`, "TT", "EE" or "BB".

        If there is none, but there are columns of unknown meaning, this raises an `InputError`.
        """
        if name not in self._sources and self._unexplained:
            raise self._unexplained.table.error(f"has no one column for {name}: {_CHOOSE}")
        return name in self._sources

    def spectrum(
        self, name: str, lmax: int | None, *, lmin: int | None = 2, deconvolved: bool = False
    ) -> np.ndarray:
        """Return one noise spectrum.

        Parameters
        ----------
        name
            "TT", "EE" or "BB". If there is no column for BB, it is taken to equal EE.
        lmax
            The last multipole, which the file must reach. None reads as far as the file goes.
        lmin
            The first multipole that the file must hold. None accepts any start, with a warning.
        deconvolved
            True if the beam is meant to be divided out, so that a steep rise needs no warning.

        Returns
        -------
        numpy.ndarray
            N_ℓ in µK², of shape (lmax + 1,). Multipoles below the file's first repeat its first value.
        """
        if lmax is not None and lmax < 0:
            raise InputError(f"lmax is {lmax}: give 0 or more.")
        if name == "BB" and not self.holds("BB"):
            name = "EE"
        if not self.holds(name):
            raise self._files[0].table.error(f"has no one column for {name}: add a file for it, or {_CHOOSE}")
        source = self._sources[name]
        table = source.file.table
        power = _values(source, name, lmin, lmax)
        if power.min() < 0 or not power.any():
            raise table.error(f"is negative at ℓ = {power.argmin()}, or all zero: give {_WHAT}", source.index)
        scale = _scale(source, self._unit, power.max())
        _refuse_dl(source, name, scale)
        if source.doubt:
            warn(source.doubt)
        if not deconvolved and power[-1] > 10 * np.median(power) > 0:
            label = table.label(source.index)
            warn(f"{label} climbs steeply at high ℓ: make sure that the beam is not divided out")
        return scale * (power if lmax is None else power[: lmax + 1])


def read_noise_spectra(
    path: PathLike | Sequence[PathLike],
    lmax: int | None,
    *,
    fields: str = "T",
    unit: str | None = None,
    column: Column | None = None,
    lmin: int | None = 2,
    lmin_e: int | None = None,
) -> np.ndarray:
    """Read the power spectrum of the noise as it stands in the map, with the beam not divided out.

    Parameters
    ----------
    path, column, unit
        The file or files, the columns to read and their unit, as for `NoiseTable`.
    lmax
        The last multipole, which the file must reach. None reads as far as the file goes.
    fields
        "T", "E" or "TE".
    lmin, lmin_e
        The first multipoles that the file must hold, in T and in E. `lmin_e` defaults to `lmin`.
        An `lmin` of None accepts any start, with a warning.

    Returns
    -------
    numpy.ndarray
        N_ℓ in µK² from ℓ = 0: shape (1, lmax + 1) for fields "T", else (3, lmax + 1) for TT, EE and BB.
        TT is 0 for fields "E", and BB equals EE if the file lacks it. Multipoles below the file's first
        repeat its first value.
    """
    check_fields(fields)
    table = NoiseTable(path, column=column, unit=unit)
    rows = []
    if "T" in fields:
        rows.append(table.spectrum("TT", lmax, lmin=lmin))
    if "E" in fields:
        rows += [table.spectrum(name, lmax, lmin=lmin_e or lmin) for name in ("EE", "BB")]
    length = min(map(len, rows))
    if fields == "E":
        rows.insert(0, np.zeros(length))
    return np.array([row[:length] for row in rows])


def _open(path: PathLike) -> Multipoles:
    headings = "|".join(_heading(names) for names in (*_FULL_NAMES.values(), *_SHORT_NAMES.values()))
    table = read_table(path, None, _WHAT, headings)
    file = Multipoles(table, _WHAT, may_start_late=True)
    if file.column is None and table.is_text:  # in FITS, row 0 is ℓ = 0 by convention
        raise table.error(f"has no ℓ column: give {_WHAT}")
    return file


def _headed(file: Multipoles) -> dict[str, list[int]]:
    """The columns headed as each spectrum. Full names come first, since healpy's C-T is not C_T.

    B, b_l, T_l and p_l may be a beam or a window. So they count only beside an E that is written in the
    same way, or where no heading is clearer.
    """
    named = file.table.named
    headed = {
        name: named(_heading(_FULL_NAMES[name])) or named(_heading(_SHORT_NAMES[name])) for name in SPECTRA
    }
    doubtful = set() if named("[ep]") else set(named("b"))
    if not named("e(l|ell)"):
        doubtful.update(named("[tpb](l|ell)"))
    clear = set(named(_PLAIN_NOISE)).union(*headed.values()) - doubtful
    if not clear:
        return headed
    return {name: [index for index in indices if index in clear] for name, indices in headed.items()}


def _has_headings(file: Multipoles) -> bool:
    return any(file.table.names[index] for index in file.data)


def _titled(file: Multipoles) -> str | None:
    """The spectrum that the whole file holds, if its text names one alone and no heading names any.

    A word such as "temperature" is too little to overrule the usual order of columns without headings.
    """
    has_usual_order = len(file.data) > 1 and not _has_headings(file)
    names = (notes.symbols_in if has_usual_order else notes.spectra_in)(file.table.notes)
    return names[0] if len(names) == 1 and not any(_headed(file).values()) else None


def _recognise(file: Multipoles) -> tuple[dict[str, _Source], bool]:
    """The column of each spectrum that the file clearly holds, and whether that explains all its columns."""
    table = file.table
    columns = file.data
    headed = _headed(file)
    if any(headed.values()):
        found = {name: _Source(file, indices[0]) for name, indices in headed.items() if len(indices) == 1}
        explained = {source.index for source in found.values()} | set(table.named(_heading(_CROSSES)))
        return found, explained.issuperset(columns)

    candidates = table.named(_PLAIN_NOISE) or columns
    if len(candidates) == 1:
        return {_titled(file) or "TT": _Source(file, candidates[0])}, len(columns) == 1

    if name := _titled(file):
        first, *rest = candidates
        others = ", ".join(table.names[index] or str(index) for index in rest)
        doubt = f"{table.label(first)} is read as {name}, not {others}: choose with {_COLUMN}"
        # With a vaguer title, or without headings, the other columns may yet be the other spectra.
        are_versions = _has_headings(file) and bool(notes.symbols_in(table.notes))
        return {name: _Source(file, first, doubt)}, are_versions

    spoken_of = notes.spectra_in(table.notes)
    states_order = len(spoken_of) > 1
    if _has_headings(file) or (states_order and spoken_of != list(SPECTRA[: len(spoken_of)])):
        return {}, False
    # A further column that is negative somewhere is a cross-spectrum, as healpy's anafast gives after BB.
    has_more = any((file.values(index)[file.start :] > 0).all() for index in columns[len(SPECTRA) :])
    doubt = ""
    if has_more or (table.notes.strip() and not states_order):
        doubt = (
            f"the {len(columns)} columns of noise in {table.path} have no headings that are understood, so "
            f"they are read as TT, EE and BB in turn: head them so, or {_CHOOSE}"
        )
    return {name: _Source(file, index, doubt) for name, index in zip(SPECTRA, columns, strict=False)}, True


def _values(source: _Source, name: str, lmin: int | None, lmax: int | None) -> np.ndarray:
    """The column from ℓ = 0 to `lmax`, or to 2 at least, with its first value held below its first row."""
    file = source.file
    table = file.table
    power = file.values(source.index)
    finite = np.isfinite(power)
    start = 2 + int(finite[2:].argmax())
    last = start - 1 + int(np.append(finite[start:], False).argmin())
    if lmin is None and start > 2:
        warn(f"{name} in {table.path} starts at ℓ = {start}, and its first value is used below that")
    elif start > max(lmin or 2, 2):
        option = "lmin" if name == "TT" else "the lmin of E"
        raise InputError(
            f"{name} in {table.path} starts at ℓ = {start}, but is needed from ℓ = {lmin}: "
            f"raise {option} to {start}, or add the rows that are missing."
        )
    file.require(name, last, lmax)
    power[:start] = np.where(finite[:start], power[:start], power[start])
    return power[: 1 + (last if lmax is None else max(lmax, 2))]


def _refuse_dl(source: _Source, name: str, scale: float) -> None:
    """D_ℓ = ℓ(ℓ+1)N_ℓ/2π shows in a heading, in the text, or in the numbers. A heading N_ settles it."""
    table = source.file.table
    index = source.index
    heading = simplified(table.names[index])
    spectra = "|".join([*_FULL_NAMES.values(), *_SHORT_NAMES.values()])
    if re.match(rf"n(l|ell|{spectra}|$)", heading):
        return
    power = scale * np.nan_to_num(source.file.values(index))  # all of it: the rise may come after lmax
    octaves = notes.octaves_of_dl_rise(power)
    words = re.findall("[a-z]+", table.names[index].lower())
    symbol = rf"d(l|ell|tt|ee|bb).*|(d({spectra})|({spectra})d|.*d(l|ell)){_SQUARED_UNIT}"
    is_headed_dl = "d" in words or re.fullmatch(symbol, heading)
    is_mentioned = notes.speaks_of_dl(table.notes)
    remedy = f"divide it by ℓ(ℓ+1)/2π or, if it is N_ℓ after all, head it N_{name}"
    if (
        is_headed_dl
        or notes.is_titled_dl(table.notes)
        or (is_mentioned and notes.climbs(power))
        or notes.rises_as_dl_from_the_start(power)
        or octaves > 1
    ):
        raise table.error(f"looks like D_ℓ = ℓ(ℓ+1)N_ℓ/2π: {remedy}", index)
    if octaves == 1:
        warn(f"{table.label(index)} grows as ℓ² over an octave, so it may be D_ℓ = ℓ(ℓ+1)N_ℓ/2π: {remedy}")
    elif is_mentioned:
        warn(f"{table.label(index)} is read as N_ℓ, but the text speaks of D_ℓ: if it is D_ℓ, {remedy}")


def _scale(source: _Source, given: str | None, peak: float) -> float:
    """µK² per unit of the column, by its heading, else by the text around the table, else by `given`."""
    table = source.file.table
    index = source.index
    parse = partial(temperature_scale, power=2)
    declared, mentioned = notes.units_in(table.notes)
    in_name = notes.SQUARED_UNIT.search(table.names[index])
    stated = table.units[index] or (in_name[0] if in_name else "")
    known_scales = {parse(unit) for unit in mentioned} - {None}
    if not stated and len(declared) == 1 and known_scales <= {parse(declared[0])}:
        stated = declared[0]
    if not stated and given is None and (declared or any(parse(unit) != 1 for unit in mentioned)):
        units = " and ".join(declared + mentioned)
        raise table.error(f"speaks of {units}, and leaves its own unit in doubt: give {_UNIT} as {_UNITS}")
    scale = table.settle(stated, given, _UNIT, _UNITS, parse)
    if scale is None and peak < notes.LOWEST_POWER:
        raise table.error(f"peaks at {peak:.3g}, too low for µK²: give {_UNIT} as {_UNITS}", index)
    return scale or 1.0
