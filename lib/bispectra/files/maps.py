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
from ..core.alm import alm_size, check_fields
from ..core.cache import PathLike, atomic_path
from ..core.errors import InputError
from ..core.grids import Grid
from ..core.resources import require_memory
from ._fits import choose, is_alm
from ._healpix import HealpixFile
from ._table import MASK, NOISE, STOKES, Column, Table, setting, simplified, temperature_scale, warn

MAP_FORMAT_VERSION = 1

_COLUMN, _UNIT, _POLCCONV = "`column|--column`", "`unit|--unit`", "`polcconv|--polcconv`"
_NAMES = ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"]
_SIGN_OF_U = {"cosmo": 1.0, "healpix": 1.0, "iau": -1.0}
_ZEROS = 0.01  # a larger share of exact zeros suggests a map that was multiplied by its mask


@dataclass(frozen=True)
class SkyMap:
    """A map as read."""

    values: np.ndarray
    """µK, RING, of shape (1, npix) for T or (3, npix) for I, Q, U in the COSMO convention; 0 where bad."""
    valid: np.ndarray
    """False where a pixel is UNSEEN, NaN or absent. Q and U are valid together or not at all."""
    nside: int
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

    `column` is a name or a number from 0, or three of them, comma-separated, for I, Q, U. `unit`, `polcconv`
    and `ordering` stand in for missing keywords. To overrule a wrong header, write ``unit="force:mK"``
    or ``polcconv="force:IAU"``. With `fields` "E" the file may lack I, whose row is then all invalid.
    A map in other `coordinates` or of another `nside` is refused; a_ℓm are synthesised at that `nside`.
    `signal` is False for a map of noise alone, which is not expected to look like the CMB.
    """
    sources = _sources(path, unit, column, fields, polcconv, ordering, coordinates, nside, signal)
    first, index, _ = next(iter(sources.values()))
    table, shape = first.table, (1 if fields == "T" else 3, 12 * first.nside**2)
    require_memory((9 * shape[0] + 20) * shape[1], f"reading {path}", "give a file of lower nside")
    values = np.full(shape, np.nan)
    for row, (file, each, scale) in sources.items():
        np.multiply(file.read(each), scale, out=values[row])
        if np.isnan(values[row]).all() and (row or "T" in fields):
            raise file.table.error(f"is UNSEEN or NaN in every pixel: choose another {_COLUMN} or file", each)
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
    """Refuse now what `read_map` would refuse with these options, as far as headers and length show.

    No pixel is read, though a gzipped file has to be unzipped to be measured.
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
    signal: bool = False,
) -> dict[int, tuple[HealpixFile, int, float]]:
    """For each row of the map: its table, its column, and the factor to µK in the COSMO convention."""
    wanted = [] if column is None else [simplified(str(column).split(",")[0])]
    tables = choose(path, "a HEALPix map", wanted)[: 1 if check_fields(fields) == "T" else 3]
    if is_alm(tables[0]):
        tables = [_synthesised(tables, fields, nside)]
    files = [HealpixFile(table, ordering, coordinates) for table in tables]
    table, nside = files[0].table, nside or files[0].nside
    if isinstance(version := table.header.get("BSFORMAT"), int) and version > MAP_FORMAT_VERSION:
        raise table.error(f"has format version {version}, above {MAP_FORMAT_VERSION}: upgrade bispectra")
    if len(files) == 3:
        chosen = {row: file.table.find(column or 0, _COLUMN) for row, file in enumerate(files)}
    else:
        chosen = _stokes_columns(table, column, fields)
    sources: dict[int, tuple[HealpixFile, int, float]] = {}
    scale = None
    for row, index in chosen.items():
        file = files[row % len(files)]
        if file.nside != nside:
            raise file.table.error(f"has nside {file.nside} where {nside} is needed: give maps of one size")
        stated = file.table.units[index]
        scale = file.table.settle(stated, unit, _UNIT, "K, mK or uK (CMB)", temperature_scale) or scale
        if scale is None:
            advice = _unit_advice(file.read(index)) if signal else f"give {_UNIT} as K, mK or uK"
            raise table.error(f"states no unit: {advice}")
        sources[row] = file, index, scale * (_sign_of_u(table, polcconv, signal) if row == 2 else 1)
    return sources


def _stokes_columns(table: Table, column: Column | None, fields: str) -> dict[int, int]:
    """The table's column for each row of the map."""
    if column is not None:
        found = [table.find(each, _COLUMN) for each in str(column).split(",")]
        if len(set(found)) != len(found) or len(found) not in ((1, 3) if fields == "T" else (3,)):
            wanted = "one column" if fields == "T" else "three different columns, for I,Q,U"
            raise table.error(f"cannot be read as {column!r}: give {_COLUMN} {wanted}")
        return dict(enumerate(found[:1] if fields == "T" else found))
    i, q, u = map(table.named, STOKES.values())
    if fields != "T" and not (q and u):
        raise table.error(
            f"has no columns named as Q and U, which E needs: use {setting('fields|--fields', 'T')}, or say "
            f"which are I,Q,U with {_COLUMN} or, for three extensions, as in file.fits[1,2,3]"
        )
    chosen = {0: (i or [0])[0]}
    if chosen[0] in q + u + table.named(f"{NOISE}|.*mask.*|.*error"):
        if fields != "E":
            raise table.error(f"has no temperature column: give a sky map, or choose with {_COLUMN}")
        chosen = {}
    elif simplified(stokes := table.header.get("STOKES")) in ("q", "u", "qu", "p"):
        doubt = f"{table.label(chosen[0])} is read as temperature, though its header says STOKES = {stokes!r}"
        warn(f"{doubt}: give a temperature map, or confirm with {_COLUMN}")
    return chosen if fields == "T" else chosen | {1: q[0], 2: u[0]}


def _synthesised(tables: list[Table], fields: str, nside: int | None) -> Table:
    """The maps of tables of a_ℓm, whose first column is ℓ² + ℓ + m + 1, as one HEALPix table."""
    if fields != "T" and len(tables) != 3:
        raise tables[0].error("holds the a_ℓm of one field, but E needs three extensions: give T, E and B")
    lmax = math.isqrt(int(np.nan_to_num(tables[0].values(0)).clip(1, 2**31).max()) - 1)
    grid = Grid.healpix(nside or 1 << (lmax // 3).bit_length())
    lmax = min(lmax, grid.lmax)

    def maps() -> list[np.ndarray]:
        alm = np.zeros((len(tables), alm_size(lmax)), complex)
        for row, table in zip(alm, tables, strict=True):
            index = np.nan_to_num(table.values(0)).clip(0, 2**31).astype(int) - 1
            l = np.sqrt(np.abs(index)).astype(int)
            m, values, kept = index - l * (l + 1), table.values(1) + 1j * table.values(2), l <= lmax
            if (
                m.min() < 0
                or l.max() < lmax
                or len(np.unique(index)) < len(l)
                or not np.isfinite(values).all()
            ):
                raise table.error(
                    f"needs finite a_ℓm to ℓ = {lmax}, each once, with m ≥ 0: use healpy.write_alm"
                )
            row[(m * (2 * lmax + 1 - m) // 2 + l)[kept]] = values[kept]
        return list(grid.synthesis(alm))

    geometry = {"PIXTYPE": "HEALPIX", "NSIDE": grid.nside, "ORDERING": "RING", "POLCCONV": "COSMO"}
    header, units = tables[0].header | geometry | {"ALM_LMAX": lmax}, [table.units[1] for table in tables]
    return Table(tables[0].path, _NAMES[: len(tables)], units, header, maps)


def _unit_advice(values: np.ndarray) -> str:
    """The CMB scatters by some 100 µK, or 2500 µK with the dipole."""
    values = values[~np.isnan(values)]
    values = values[:: 1 + values.size // 100_000]
    if np.isin(values, (0, 1)).all():
        return "it holds only 0, 1 or UNSEEN, like a mask; give the sky map, and the mask as `mask|--mask`"
    values = values[values != 0]
    scatter = 1.48 * np.median(np.abs(values - np.median(values)))
    likely = [
        setting(_UNIT, u) for u, size in {"K": 1e6, "mK": 1e3, "uK": 1}.items() if 5 <= scatter * size < 5e3
    ]
    verdict = f"suggests {likely[0]}" if likely else "is unlike the CMB in any of them"
    return f"give {_UNIT} as K, mK or uK; its scatter of {scatter:.3g} {verdict}"


def _sign_of_u(table: Table, polcconv: str | None, signal: bool) -> float:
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
    """Refuse an output path now, ahead of the computation that would fill it."""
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
    """Write a RING map in µK, of shape (1, npix) or (3, npix), in one atomic step.

    float32 stays float32; all else is written as float64, and masked entries as UNSEEN. Each setting gets a
    ``BISPECTRA NAME`` card for people to read, and the SETTINGS card holds them all exactly, as JSON.
    """
    import healpy

    values = np.ma.atleast_2d(np.ma.asarray(values))
    if values.shape[:-1] not in ((1,), (3,)) or not values.size or not healpy.isnpixok(values.shape[-1]):
        raise InputError(f"the map has shape {values.shape}: give (1, npix) or (3, npix), npix = 12 nside².")
    check_writable(path, overwrite)
    kind = np.float32 if values.dtype == np.float32 else float
    values = np.ma.filled(values.astype(kind, copy=False), healpy.UNSEEN)
    cards: dict[str, Any] = {"POLAR": len(values) == 3, "POLCCONV": "COSMO", "BSFORMAT": MAP_FORMAT_VERSION}
    cards["CREATOR"] = f"bispectra {__version__}"
    plain = {key: v.item() if isinstance(v, np.generic) else v for key, v in settings.items()}
    for key, value in plain.items():
        card = f"HIERARCH BISPECTRA {key.upper()}"
        finite = not isinstance(value, float) or math.isfinite(value)
        if finite and "=" not in key and re.fullmatch(r"[\w .+=,:-]{1,72}", f"{card}{value!s:8}", re.ASCII):
            cards[card] = value
    # A long FITS string gives these three characters a meaning where it is split over cards.
    text = json.dumps(plain, separators=(",", ":"))
    cards["SETTINGS"] = re.sub(r"[ '&]", lambda match: f"\\u{ord(match[0]):04x}", text)
    layout = {"column_names": _NAMES[: len(values)], "column_units": "uK_CMB", "fits_IDL": False}
    try:
        with atomic_path(os.path.expanduser(path)) as scratch:
            healpy.write_map(scratch, values, dtype=values.dtype, extra_header=cards.items(), **layout)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror or error}): choose another path.") from None
