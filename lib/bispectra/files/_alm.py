"""Files of a_ℓm, as `healpy.write_alm` makes them, turned into maps."""

import math

import numpy as np

from ..core.alm import alm_size
from ..core.grids import Grid
from ._table import Table

STOKES_NAMES = ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"]
"""HEALPix's names for the columns of I, Q and U."""


def synthesised(tables: list[Table], fields: str, nside: int | None) -> Table:
    """Present tables of a_ℓm as one table of HEALPix maps, which are made when they are first needed.

    Parameters
    ----------
    tables
        Of T, or of T, E and B. Their columns are ℓ² + ℓ + m + 1, the real part and the imaginary part.
    fields
        Those that are wanted: "T", "E" or "TE".
    nside
        Of the maps. By default it is the smallest power of 2 that carries every multipole.

    Returns
    -------
    Table
        With the last multipole that the maps hold under the keyword ALM_LMAX.
    """
    first = tables[0]
    if fields != "T" and len(tables) != 3:
        raise first.error("holds the a_ℓm of one field, but E needs three extensions: give T, E and B")
    file_lmax = math.isqrt(int(np.nan_to_num(first.values(0)).clip(1, 2**31).max()) - 1)
    grid = Grid.healpix(nside or 1 << (file_lmax // 3).bit_length())
    lmax = min(file_lmax, grid.lmax)

    def maps() -> list[np.ndarray]:
        return list(grid.synthesis(np.array([_coefficients(table, lmax) for table in tables])))

    geometry = {"PIXTYPE": "HEALPIX", "NSIDE": grid.nside, "ORDERING": "RING", "POLCCONV": "COSMO"}
    header = first.header | geometry | {"ALM_LMAX": lmax}
    units = [table.units[1] for table in tables]
    return Table(first.path, STOKES_NAMES[: len(tables)], units, header, maps)


def _coefficients(table: Table, lmax: int) -> np.ndarray:
    """The a_ℓm to `lmax`, in healpy's order. Only the monopole and the dipole may be missing."""
    index = np.nan_to_num(table.values(0)).clip(0, 2**31).astype(int) - 1
    l = np.sqrt(np.abs(index)).astype(int)
    m = index - l * (l + 1)
    values = table.values(1) + 1j * table.values(2)
    if m.min() < 0 or l.max() < lmax or len(np.unique(index)) < len(l) or not np.isfinite(values).all():
        raise table.error(f"needs finite a_ℓm to ℓ = {lmax}, each once, with m ≥ 0: use healpy.write_alm")

    kept = l <= lmax
    counts = np.bincount(l[kept], minlength=lmax + 1)
    incomplete = 2 + np.flatnonzero(counts[2:] <= np.arange(2, lmax + 1))
    if len(incomplete):
        raise table.error(
            f"lacks some a_ℓm from ℓ = {incomplete[0]} on (its m reaches {m.max()}, and its ℓ {l.max()}), "
            "so its map would lack power: write it with mmax equal to lmax, lowering lmax if need be"
        )
    alm = np.zeros(alm_size(lmax), complex)
    alm[(m * (2 * lmax + 1 - m) // 2 + l)[kept]] = values[kept]
    return alm
