"""Reading and writing sky maps."""

import json
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..core.alm import check_fields
from ..core.cache import PathLike, atomic_path
from ..core.errors import InputError
from ..core.resources import require_memory
from ._alm import STOKES_NAMES, synthesised
from ._cmb import T_CMB
from ._fits import choose, is_alm
from ._healpix import HealpixFile
from ._table import MASK, NOISE, STOKES, Column, Table, setting, simplified, temperature_scale, warn

MAP_FORMAT_VERSION = 1
"""Of the files that `write_map` makes."""

_COLUMN = "`column|--column`"
_NOISE_COLUMN = "`column|--noise-map-column`"
_UNIT = "`unit|--unit`"
_NOISE_UNIT = "`unit|--noise-unit` (by default the sky map's)"
_UNITS = "K, mK or uK (CMB), or dimensionless"
_FIELDS = "`fields|--fields`"
_POLCCONV = "`polcconv|--polcconv`"
_SIGN_OF_U = {"cosmo": 1.0, "healpix": 1.0, "iau": -1.0}
_ZEROS = 0.01  # a larger share of exact zeros suggests a map that was multiplied by its mask


@dataclass(frozen=True)
class SkyMap:
    """A map of the sky as `read_map` returns it: its pixels, and what the file says of them."""

    values: np.ndarray
    """µK, RING, of shape (1, npix) for T or (3, npix) for I, Q, U in the COSMO convention; 0 where bad."""
    valid: np.ndarray
    """False where a pixel is UNSEEN, NaN or absent. Q and U are valid together or not at all."""
    nside: int
    """The HEALPix resolution: the map has npix = 12 nside² pixels."""
    coordinates: str | None
    """The frame, "galactic", "ecliptic" or "equatorial", or None if the file does not say."""
    unit: str
    """The unit that the file's numbers were taken to have."""
    header: dict[str, Any]
    """The FITS keywords, in upper case, and the settings given to `write_map`, under their own names."""
    masks: tuple[str, ...] = ()
    """The columns of the file that are named as masks. They are not applied."""
    alm_lmax: int | None = None
    """The last multipole of a map that was made from a_ℓm."""


def read_map(
    path: PathLike,
    *,
    unit: str | None = None,
    column: Column | None = None,
    fields: str = "T",
    polcconv: str | None = None,
    ordering: str | None = None,
    coordinates: str | None = None,
    nside: int | None = None,
    signal: bool = True,
) -> SkyMap:
    """Read a HEALPix FITS map, or make one from a FITS file of a_ℓm.

    Parameters
    ----------
    path
        The file. It may end in an extension, as ``file.fits[2]``, or in three for I, Q and U.
    unit
        "K", "mK", "uK", or "dimensionless" for ΔT/T, if the header has none. To overrule a wrong header,
        write ``"force:mK"``.
    column
        A name, or a number from 0; or three, comma-separated, for I, Q and U.
    fields
        "T" reads I. "TE" and "E" read I, Q and U; with "E" the file may lack I, whose row is then invalid.
    polcconv
        "COSMO" or "IAU", the convention for the sign of U, if the header has none; or ``"force:IAU"``.
    ordering
        "ring" or "nested", if the header has none.
    coordinates
        "galactic", "ecliptic" or "equatorial". A map in another frame is refused.
    nside
        A map of another nside is refused. a_ℓm are synthesised at this one.
    signal
        False for a map of noise alone, which is not expected to look like the CMB.

    Returns
    -------
    SkyMap
        In µK and RING order.
    """
    sources = _sources(path, unit, column, fields, polcconv, ordering, coordinates, nside, signal)
    first, index, _ = next(iter(sources.values()))
    table = first.table
    shape = (1 if fields == "T" else 3, 12 * first.nside**2)
    require_memory((9 * shape[0] + 20) * shape[1], f"reading {path}", "give a file of lower nside")
    values = np.full(shape, np.nan)
    for row, (file, each, scale) in sources.items():
        np.multiply(file.read(each), scale, out=values[row])
        if np.isnan(values[row]).all() and (row or "T" in fields):
            option = _COLUMN if signal else _NOISE_COLUMN
            raise file.table.error(f"is UNSEEN or NaN in every pixel: choose another {option} or file", each)
    valid = ~np.isnan(values)
    valid[1:] = valid[1:].all(axis=0)
    if signal and (zeros := np.count_nonzero(valid & (values == 0), axis=1).max()) > _ZEROS * shape[1]:
        advice = "if they were not observed, make sure that `mask|--mask` covers them"
        warn(f"{zeros} pixels of {path} are exactly 0 and count as data: {advice}")
    values[~valid] = 0
    header = table.header
    with suppress(KeyError, TypeError, ValueError):
        header = header | json.loads(header["SETTINGS"]) if header["BSFORMAT"] else header
    unit = unit.removeprefix("force:") if unit else table.units[index]
    masks = tuple(table.names[i] for i in table.named(MASK))
    return SkyMap(values, valid, first.nside, first.coordinates, unit, header, masks, header.get("ALM_LMAX"))


def check_map(path: PathLike, **options: Any) -> None:
    """Refuse now what `read_map` would refuse later, as far as the headers and the file's length show.

    No pixel of a sound file is read, though a gzipped file has to be unzipped to be measured.

    Parameters
    ----------
    path, options
        As for `read_map`.
    """
    for file, index, _ in _sources(path, **options).values():
        if "ALM_LMAX" not in file.table.header:
            file.check_size(index)


def _sources(
    path: PathLike,
    unit: str | None = None,
    column: Column | None = None,
    fields: str = "T",
    polcconv: str | None = None,
    ordering: str | None = None,
    coordinates: str | None = None,
    nside: int | None = None,
    signal: bool = True,
) -> dict[int, tuple[HealpixFile, int, float]]:
    """For each row of the map: its table, its column, and the factor to µK in the COSMO convention."""
    wanted = [] if column is None else [simplified(str(column).split(",")[0])]
    check_fields(fields)
    tables = choose(path, "a HEALPix map", wanted)
    if fields == "T":
        tables = tables[:1]
    if is_alm(tables[0]):
        tables = [synthesised(tables, fields, nside)]
    files = [HealpixFile(table, ordering, coordinates) for table in tables]
    table = files[0].table
    nside = nside or files[0].nside
    if isinstance(version := table.header.get("BSFORMAT"), int) and version > MAP_FORMAT_VERSION:
        raise table.error(f"has format version {version}, above {MAP_FORMAT_VERSION}: upgrade bispectra")
    column_option = _COLUMN if signal else _NOISE_COLUMN
    unit_option = _UNIT if signal else _NOISE_UNIT
    if len(files) == 3:
        chosen = {row: file.table.find(column or 0, column_option) for row, file in enumerate(files)}
    else:
        chosen = _stokes_columns(table, column, fields, column_option)
    sources: dict[int, tuple[HealpixFile, int, float]] = {}
    scale = None
    for row, index in chosen.items():
        file = files[row] if len(files) == 3 else files[0]
        if file.nside != nside:
            raise file.table.error(f"has nside {file.nside} where {nside} is needed: give maps of one size")
        stated = file.table.units[index]
        # Q and U share the unit of I if they state none.
        scale = file.table.settle(stated, unit, unit_option, _UNITS, _microkelvin_per) or scale
        if scale is None:
            advice = _unit_advice(file.read(index)) if signal else f"give {unit_option} as {_UNITS}"
            raise table.error(f"states no unit: {advice}")
        sources[row] = file, index, scale * (_sign_of_u(table, polcconv, signal) if row == 2 else 1)
    return sources


def _microkelvin_per(unit: str) -> float | None:
    if simplified(unit.replace("Δ", "d")) in ("dimensionless", "dtt", "deltatt"):
        return T_CMB
    return temperature_scale(unit)


def _stokes_columns(table: Table, column: Column | None, fields: str, option: str) -> dict[int, int]:
    """The table's column for each row of the map."""
    if column is not None:
        found = [table.find(each, option) for each in str(column).split(",")]
        if len(set(found)) != len(found) or len(found) not in ((1, 3) if fields == "T" else (3,)):
            wanted = "one column" if fields == "T" else "three different columns, for I,Q,U"
            raise table.error(f"cannot be read as {column!r}: give {option} {wanted}")
        return dict(enumerate(found[:1] if fields == "T" else found))
    i, q, u = map(table.named, STOKES.values())
    if fields != "T" and not (q and u):
        raise table.error(
            f"has no columns named as Q and U, which E needs: use {setting(_FIELDS, 'T')}, or say "
            f"which are I,Q,U with {option} or, for three extensions, as in file.fits[1,2,3]"
        )
    chosen = {0: (i or [0])[0]}
    if chosen[0] in q + u + table.named(f"{NOISE}|.*mask.*|.*error"):
        if fields != "E":
            raise table.error(f"has no temperature column: give a sky map, or choose with {option}")
        chosen = {}
    elif simplified(stokes := table.header.get("STOKES")) in ("q", "u", "qu", "p"):
        doubt = f"{table.label(chosen[0])} is read as temperature, though its header says STOKES = {stokes!r}"
        warn(f"{doubt}: give a temperature map, or confirm with {option}")
    return chosen if fields == "T" else chosen | {1: q[0], 2: u[0]}


def _unit_advice(values: np.ndarray) -> str:
    """The CMB scatters by some 100 µK, or 2500 µK with the dipole."""
    values = values[~np.isnan(values)]
    values = values[:: 1 + values.size // 100_000]
    if np.isin(values, (0, 1)).all():
        return "it holds only 0, 1 or UNSEEN, like a mask; give the sky map, and the mask as `mask|--mask`"
    values = values[values != 0]
    scatter = 1.48 * np.median(np.abs(values - np.median(values)))
    likely = next(
        (unit for unit in ("K", "mK", "uK") if 5 <= scatter * (_microkelvin_per(unit) or 0) < 5e3), ""
    )
    verdict = f"suggests {setting(_UNIT, likely)}" if likely else "is unlike the CMB in any of them"
    if likely == "K":  # the scatter cannot tell a factor of 2.7
        verdict += f" or, if it holds ΔT/T, {setting(_UNIT, 'dimensionless')}"
    return f"give {_UNIT} as {_UNITS}; its scatter of {scatter:.3g} {verdict}"


def _sign_of_u(table: Table, polcconv: str | None, signal: bool) -> float:
    """The factor that brings U to HEALPix's COSMO convention."""
    stated = next(
        (str(table.header[k]) for k in ("POLCCONV", "POLCONV", "POL_CONV") if k in table.header), ""
    )
    sign = table.settle(stated, polcconv, _POLCCONV, "COSMO or IAU", lambda t: _SIGN_OF_U.get(simplified(t)))
    if sign is None:  # noise maps come by the hundred, so they share one text
        warn(
            f"{table.path if signal else 'a map of noise'} has no POLCCONV keyword, so U is taken in "
            f"HEALPix's COSMO convention: give {_POLCCONV} as COSMO to confirm it, or as IAU"
        )
    return sign or 1.0


def check_writable(path: PathLike, overwrite: bool = False) -> None:
    """Refuse an output path now, ahead of the computation that would fill it.

    Parameters
    ----------
    path
        The file to be written. Its folder must exist and be writable.
    overwrite
        Whether a file of that name may be replaced.
    """
    file = Path(os.path.expanduser(path))
    if os.path.isdir(file):
        raise InputError(f"{path} is a folder: give a file name.")
    if os.path.lexists(file) and not overwrite:
        raise InputError(f"{path} exists: choose another name, or give `overwrite=True|--overwrite`.")
    if os.path.exists(file) and not os.path.isfile(file):
        raise InputError(f"{path} is a pipe or a device: give a file name.")
    if not os.path.isdir(file.parent):
        raise InputError(f"the folder {file.parent} does not exist: create it, or choose another path.")
    if not os.access(file.parent, os.W_OK | os.X_OK):
        raise InputError(f"the folder {file.parent} is not writable: choose another path.")


def write_map(
    path: PathLike, values: np.ndarray, *, settings: Mapping[str, str | int | float], overwrite: bool = False
) -> None:
    """Write a HEALPix FITS map, in one atomic step, so that a failure leaves no half-written file.

    Parameters
    ----------
    path
        The file. It is gzipped if its name ends in ``.gz``.
    values
        In µK and RING order, of shape (1, npix) for I or (3, npix) for I, Q and U. float32 stays float32,
        and all else is written as float64. The masked entries of a masked array become UNSEEN.
    settings
        How the map was made. Each gets a ``BISPECTRA NAME`` card for people to read, and the SETTINGS card
        holds them all exactly, as JSON.
    overwrite
        Whether a file of that name may be replaced.
    """
    import healpy

    values = np.ma.atleast_2d(np.ma.asarray(values))
    if values.shape[:-1] not in ((1,), (3,)) or not values.size or not healpy.isnpixok(values.shape[-1]):
        raise InputError(f"the map has shape {values.shape}: give (1, npix) or (3, npix), npix = 12 nside².")
    check_writable(path, overwrite)
    kind = np.float32 if values.dtype == np.float32 else float
    values = np.ma.filled(values.astype(kind, copy=False), healpy.UNSEEN)
    cards = {
        "POLAR": len(values) == 3,
        "POLCCONV": "COSMO",
        "BSFORMAT": MAP_FORMAT_VERSION,
        "CREATOR": f"bispectra {__version__}",
        **_setting_cards(settings),
    }
    layout = {"column_names": STOKES_NAMES[: len(values)], "column_units": "uK_CMB", "fits_IDL": False}
    try:
        with atomic_path(os.path.expanduser(path)) as scratch:
            healpy.write_map(scratch, values, dtype=values.dtype, extra_header=cards.items(), **layout)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror or error}): choose another path.") from None


def _setting_cards(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A card for each setting that fits one, and SETTINGS with all of them."""
    plain = {key: v.item() if isinstance(v, np.generic) else v for key, v in settings.items()}
    cards = {}
    for key, value in plain.items():
        card = f"HIERARCH BISPECTRA {key.upper()}"
        finite = not isinstance(value, float) or math.isfinite(value)
        if finite and "=" not in key and re.fullmatch(r"[\w .+=,:-]{1,72}", f"{card}{value!s:8}", re.ASCII):
            cards[card] = value
    # A long FITS string gives these three characters a meaning where it is split over cards.
    text = json.dumps(plain, separators=(",", ":"))
    cards["SETTINGS"] = re.sub(r"[ '&]", lambda match: f"\\u{ord(match[0]):04x}", text)
    return cards
