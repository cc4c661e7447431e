"""Reading theory power spectra."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.cache import PathLike
from ..core.errors import InputError
from ..core.resources import MAX_LMAX
from . import _cmb
from ._multipoles import Multipoles, read_table
from ._table import MULTIPOLE, Table, is_stated, setting, simplified, temperature_scale, warn

_WHAT = "a theory power spectrum"
_SYMBOL = r"([cd](l|ell)?)?"
_NAMES = {
    "TT": rf"{_SYMBOL}(tt|txt){_SYMBOL}|temperature",
    "EE": rf"{_SYMBOL}(ee|exe){_SYMBOL}|gradient",
    "BB": rf"{_SYMBOL}(bb|bxb){_SYMBOL}|curl",
    "TE": rf"{_SYMBOL}(te|et|txe){_SYMBOL}|gt|tg",
}
_COLUMNS, _CONVENTION, _UNIT = (f"`{name}|--cl-{name}`" for name in ("columns", "convention", "unit"))
_NAME_THEM = f"name every column in order, as in {setting(_COLUMNS, 'l,TT,EE,BB,TE')}, with - to skip one"


def read_spectra(
    path: PathLike,
    lmax: int | None,
    *,
    columns: str | None = None,
    convention: str | None = None,
    unit: str | None = None,
    needed: Sequence[str] = ("TT",),
) -> dict[str, np.ndarray]:
    """Read the CMB's theoretical power spectra, as CAMB, CLASS, Planck or healpy write them.

    The columns, the unit, and whether the file holds C_ℓ or D_ℓ = ℓ(ℓ+1)C_ℓ/2π are taken from its headings
    and from the look of the CMB's spectra. `columns`, `convention` and `unit` settle what is left open.

    Parameters
    ----------
    path
        A text or FITS table with a row for each multipole.
    lmax
        The last multipole. None reads as far as the needed spectra go.
    columns
        A name for every column in order, as in "l,TT,EE,BB,TE", with "-" to skip one.
    convention
        "cl" or "dl".
    unit
        "uK2", "K2" or "dimensionless".
    needed
        The spectra that must reach `lmax`. The others are returned only if they do.

    Returns
    -------
    dict
        C_ℓ in µK², of shape (lmax + 1,) and zero below ℓ = 2, under the keys "TT", "EE", "BB" and "TE".
    """
    if not needed or not set(needed) <= set(_NAMES):
        raise InputError(f"needed is {needed!r}: give a list of names among {', '.join(_NAMES)}.")
    if convention is not None and simplified(convention) not in ("cl", "dl"):
        raise InputError(f"{_CONVENTION} is {convention!r}: give cl or dl.")
    table = read_table(path, lmax, _WHAT, "|".join(_NAMES.values()))
    file, found = _spectrum_columns(table, columns)
    if missing := [name for name in needed if name not in found]:
        raise table.error(
            f"has no column that is clearly {' or '.join(missing)}: give {_WHAT}, or {_NAME_THEM}"
        )
    raw = {name: file.values(index) for name, index in found.items()}
    # A nameless column that counts from 0 or 1 may be row numbers beside a spectrum that starts at ℓ = 2.
    certain = file.column is not None and (columns is not None or table.named(MULTIPOLE))
    if not certain and any(np.nan_to_num(values[:2]).any() for values in raw.values()):
        raise table.error(
            "has no column named as ℓ, and does not start with the zeros of ℓ = 0 and 1: "
            f"add an ℓ column or those two rows or, if it has one, {_NAME_THEM}"
        )
    if len({_parse_unit(table.units[i]) for i in found.values() if is_stated(table.units[i])}) > 1:
        raise table.error("has spectra in different units: convert them to one")

    ends = {name: _last_multipole(name, values) for name, values in raw.items()}
    shortest = min(needed, key=ends.__getitem__)
    file.require(shortest, ends[shortest], lmax)
    last = ends[shortest] if lmax is None else lmax
    tt = raw.get("TT", np.zeros(0))
    convention = _convention(table, tt, convention)
    l = np.arange(2, last + 1)
    factor = 2 * np.pi / (l * (l + 1)) if convention == "dl" else 1.0
    factor *= _scale(table, found.get("TT", found[shortest]), _cmb.unit_of(tt, convention), unit)
    cl = {
        name: np.r_[0, 0, factor * raw[name][l]][: last + 1] for name in _NAMES if ends.get(name, -1) >= last
    }
    if set(needed) == {"TT"} or not {"TT", "EE", "TE"} <= cl.keys():
        return cl
    return _possible_part(table, cl, lmax)


def _possible_part(table: Table, cl: dict[str, np.ndarray], lmax: int | None) -> dict[str, np.ndarray]:
    """The spectra as far as TE² ≤ TT·EE, which must be as far as they can be needed."""
    beyond = int(np.argmax(cl["TE"] ** 2 > 1.001 * cl["TT"] * cl["EE"]))
    if beyond and (lmax is not None or beyond <= MAX_LMAX):
        fault = f"is impossible, as TE² exceeds TT·EE at ℓ = {beyond}"
        raise table.error(f"{fault}: lower `lmax|--lmax`, or check the file and {_NAME_THEM}")
    return {name: values[: beyond or None] for name, values in cl.items()}  # CAMB's far tail is only noise


def _spectrum_columns(table: Table, columns: str | None) -> tuple[Multipoles, dict[str, int]]:
    """The column of each spectrum: by the names given, else by the headings, else by its look."""
    headings = table if columns is None else replace(table, names=columns.split(","))
    named = {name: headings.named(pattern) for name, pattern in _NAMES.items()}
    l = [] if columns is None else headings.named(MULTIPOLE)
    if len(headings.names) > len(table.names) or columns and max(map(len, [l, *named.values()])) > 1:
        raise table.error(f"has {len(table.names)} columns, and each name serves once: {_NAME_THEM}")
    file = Multipoles(table, _WHAT, *l)
    found = {name: indices[0] for name, indices in named.items() if len(indices) == 1}
    if columns is None and _cmb.is_measured(file.values(found.get("TT", file.data[0]))):
        fault = "scatters from one ℓ to the next, like measured band powers"
        raise table.error(f"{fault}: give {_WHAT} or, to use it all the same, {_NAME_THEM}")
    seen = _cmb.recognise({index: file.values(index) for index in file.data})
    for name, index in found.items():
        if columns is not None and index not in file.data:
            raise table.error(f"is called {name}, but holds multipoles or row numbers: {_NAME_THEM}", index)
        if seen.get(index, name) != name and file.values(index)[2:].any():
            if columns is None:
                raise table.error(f"is headed {name} but looks like {seen[index]}: {_NAME_THEM}", index)
            warn(f"{table.label(index)} is read as {name} but looks like {seen[index]}: check {_COLUMNS}")
    if columns is None and not any(named.values()):
        found = {name: index for index, name in seen.items() if list(seen.values()).count(name) == 1}
    return file, found


def _last_multipole(name: str, values: np.ndarray) -> int:
    """Where a spectrum ends, before any blanks or padding. BB alone may vanish."""
    values = np.trim_zeros(values[2:], "b") if name == "TE" else values[2:]
    good = np.isfinite(values) & {"TE": True, "BB": values >= 0}.get(name, values > 0)
    return 1 + int(np.append(good, False).argmin())


def _convention(table: Table, tt: np.ndarray, given: str | None) -> str:
    seen = _cmb.convention_of(tt)
    if not (convention := simplified(given) if given else seen):
        fault = "has no TT with a Sachs-Wolfe plateau to show whether it holds C_ℓ or D_ℓ = ℓ(ℓ+1)C_ℓ/2π"
        raise table.error(f"{fault}: give {_CONVENTION} as cl or dl")
    if seen not in (None, convention):
        warn(f"{table.path} is read as {given} but looks like {seen}: check {_CONVENTION}")
    return convention


def _parse_unit(text: str) -> float | None:
    return _cmb.UNITS["dimensionless"] if simplified(text) == "dimensionless" else temperature_scale(text, 2)


def _scale(table: Table, index: int, seen: str | None, given: str | None) -> float:
    """µK² per unit of a column, whose amplitude is the CMB's in the unit `seen`."""
    stated = table.units[index]
    choices = "uK2, K2 or dimensionless"
    # CLASS heads even its output in µK² "dimensionless", so the word only decides against K².
    if not is_stated(stated) and seen == "K2" and "dimensionless" in table.notes.lower():
        stated = "dimensionless"
    if not (scale := table.settle(stated, given, _UNIT, choices, _parse_unit) or _cmb.UNITS.get(seen or "")):
        raise table.error(f"states no unit, and has no TT of the CMB's amplitude: give {_UNIT} as {choices}")
    if seen and _cmb.UNITS[seen] != scale:
        fault = f"is said to be in {given or stated}, but has the CMB's amplitude in {seen}"
        if given is None:
            raise table.error(f"{fault}: give {setting(_UNIT, f'force:{seen}')}, or {setting(_UNIT, stated)}")
        warn(f"{table.path} {fault}: check {_UNIT}")
    return scale
