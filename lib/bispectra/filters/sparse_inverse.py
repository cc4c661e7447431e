"""A sparse approximation C⁻¹ ≈ Uᵀ U on the pixels that are used, to precondition conjugate gradient.

Order the pixels from coarse to fine. A Gaussian density is the product of each pixel's
density given those before it, and given only the nearest few of those it is almost the
same (Vecchia 1988). Row i of U is then the error of predicting pixel i from these neighbours,
scaled to unit variance. It knows the true mask and noise at every scale.

The largest scales are the last to converge in a solve, and they depend on the first rows, which are few. So
those rows are given more neighbours.
"""

from functools import reduce
from operator import iadd
from typing import Any

import ducc0
import numpy as np

from ..core.alm import resize_spectra
from ..core.grids import Grid
from ..core.progress import progress
from ..core.resources import compiled, thread_count, thread_map
from .prediction import prediction_rows

NEIGHBOURS = 32

_COARSE_SHARE = 1 / 64
_COARSE_NEIGHBOURS = 96
"""The first `_COARSE_SHARE` of the pixels are predicted from so many neighbours."""
_ROWS_AT_ONCE = 20_000


class SparseInverse:
    """Uᵀ U, an approximation of C⁻¹ for I, or for Q and U together.

    Parameters
    ----------
    grid
        The map's pixels.
    spectra : array (field, l)
        The sky's power in the map, in µK²: the row TT for I, or the rows EE and BB for Q and U.
    variance : array (Stokes, pixel)
        V in µK², the variance of the noise's white part. It is zero where masked.
    colour : array (field, l), optional
        c_l, the relative excess of N_l over its white level.
    neighbours
        The number of earlier pixels from which the finest are predicted. More cost time and memory, and save
        iterations.
    area : array (Stokes, pixel), optional
        Ω in steradians, if it is not the grid's.
    """

    def __init__(
        self,
        grid: Grid,
        spectra: np.ndarray,
        variance: np.ndarray,
        colour: np.ndarray | None = None,
        neighbours: int = NEIGHBOURS,
        area: np.ndarray | None = None,
    ) -> None:
        used = np.flatnonzero(variance)
        stokes, pixel = np.divmod(used, grid.npix)
        ring = grid.spread(np.arange(len(grid.theta)))[pixel]
        theta = grid.theta[ring]
        turns = grid.spacing / (2 * np.pi / grid.nphi)  # the share of a full circle that each ring spans
        phi = grid.phi0[ring] + 2 * np.pi * (pixel - grid.starts[ring]) / grid.nphi[ring] * turns[ring]
        order = _coarse_to_fine(theta, phi)
        frames = _frames(theta[order], phi[order], stokes[order] if len(spectra) == 2 else None)
        parts = [spectra] if colour is None else [spectra, colour.clip(0)]
        lmax = max(part.shape[1] for part in parts) - 1
        table = np.array([_correlation_functions(resize_spectra(part, lmax)) for part in parts])
        cells = np.broadcast_to(grid.cell if area is None else area, variance.shape)[stokes, pixel]
        used = used[order]
        noise = variance.ravel()[used]
        noise = np.stack([noise, np.sqrt(noise * cells[order])], axis=1)
        del stokes, pixel, ring, theta, phi, order, cells
        with progress(None, "preconditioner", total=len(used), unit_scale=True) as bar:
            self.blocks = [
                _factor(frames, noise, table, used, rows, count, bar)
                for rows, count in tiers(len(used), neighbours)
            ]
        """The rows of U in each tier, as their columns and their values."""

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """Uᵀ U m, for `maps` (Stokes, pixel), in their shape and precision."""
        shares = min(thread_count(), 8) if maps.size > 100_000 else 1

        def part(i: int) -> np.ndarray:
            product = np.zeros(maps.size, maps.dtype)
            for columns, values in self.blocks:
                rows = slice(i * len(values) // shares, (i + 1) * len(values) // shares)
                _multiply(columns[rows], values[rows], maps.ravel(), product)
            return product

        return np.reshape(reduce(iadd, thread_map(part, range(shares), shares)), maps.shape)


def tiers(points: int, neighbours: int) -> list[tuple[range, int]]:
    """Runs of rows with their number of neighbours, if the last of so many `points` have `neighbours`."""
    coarse = int(_COARSE_SHARE * points)
    return [(range(coarse), max(neighbours, _COARSE_NEIGHBOURS)), (range(coarse, points), neighbours)]


def _coarse_to_fine(theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """An order that has one point of every large HEALPix cell before a second of any, and so on down."""
    cell = ducc0.healpix.Healpix_Base(2**16, "NEST").ang2pix(np.stack([theta, phi], axis=1))
    nested = np.argsort(cell, kind="stable")
    # The highest bit in which a point's cell differs from the last one's is the largest cell that it opens.
    level = np.frexp(cell[nested] ^ np.append(2**40, cell[nested][:-1]))[1]
    level = level[np.maximum.accumulate(np.where(level > 0, np.arange(len(level)), 0))]  # U goes with its Q
    # Within a level, a hash of the cell scatters the points evenly.
    shuffle = (cell[nested].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)
    return nested[np.lexsort([shuffle, -level])]


def _frames(theta: np.ndarray, phi: np.ndarray, stokes: np.ndarray | None) -> np.ndarray:
    """(point, vector, 3): the direction and, for polarisation, two axes in which the measurement is Q."""
    sin, cos = np.sin(theta), np.cos(theta)
    direction = np.stack([sin * np.cos(phi), sin * np.sin(phi), cos], axis=1)
    if stokes is None:
        return direction[:, None]
    south = np.stack([cos * np.cos(phi), cos * np.sin(phi), -sin], axis=1)
    axes = (south + 1j * np.cross(direction, south)) * np.exp(-0.25j * np.pi * stokes)[:, None]
    return np.stack([direction, axes.real, axes.imag], axis=1)


def _correlation_functions(spectra: np.ndarray) -> np.ndarray:
    """⟨II⟩, or ⟨QQ⟩ and ⟨UU⟩, along the arc between two points, at equal steps in √(chord / 2)."""
    lmax = spectra.shape[1] - 1
    theta = 2 * np.arcsin(np.linspace(0, 1, 2000 + 20 * lmax) ** 2)
    ell = np.concatenate([np.arange(m, lmax + 1) for m in range(3)])

    def meridian(angles: np.ndarray) -> dict[str, Any]:
        """The options of a transform to one point at each of these colatitudes."""
        one = np.ones(len(angles), np.uint64)
        start = np.arange(len(angles), dtype=np.uint64)
        rings = {"theta": angles, "nphi": one, "phi0": np.zeros(len(angles)), "ringstart": start}
        return {**rings, "spin": 2 * len(spectra) - 2, "lmax": lmax, "mmax": 2}

    def response(impulse: np.ndarray) -> np.ndarray:
        alm = ducc0.sht.adjoint_synthesis(map=impulse[:, None], **meridian(np.zeros(1)))
        return impulse @ ducc0.sht.synthesis(alm=alm * spectra[:, ell], **meridian(theta))

    return np.array([response(impulse) for impulse in np.eye(len(spectra))])


def _factor(
    frames: np.ndarray,
    noise: np.ndarray,
    table: np.ndarray,
    pixels: np.ndarray,
    run: range,
    neighbours: int,
    bar: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values of a `run` of the rows of U. `noise` holds V and (V Ω)^½ of each point."""
    from scipy.spatial import KDTree

    points = frames[:, 0]
    index = np.int32 if pixels.max() < 2**31 else np.int64
    columns = np.empty((len(run), neighbours + 1), index)
    values = np.empty((len(run), neighbours + 1), np.float32)
    in_map_order = run.start + np.argsort(pixels[run.start : run.stop])  # for the cache's sake

    def fill(job: tuple[Any, np.ndarray]) -> None:
        tree, places = job
        rows = in_map_order[places]
        near = tree.query(points[rows], neighbours + neighbours // 4)[1]
        chosen = _earlier(rows, near, neighbours)
        values[places] = prediction_rows(chosen, frames, noise, table)
        columns[places] = pixels[chosen]

    # Each tree holds a quarter more points than the last, so most of a point's nearest come before it.
    start = run.start
    while start < run.stop:
        end = min(run.stop, start + 2 + start // 4)
        tree = KDTree(points[:end], balanced_tree=False, compact_nodes=False)
        places = np.flatnonzero((start <= in_map_order) & (in_map_order < end))
        jobs = [(tree, part) for part in np.array_split(places, -(-len(places) // _ROWS_AT_ONCE) * 2)]
        for (_, part), _ in zip(jobs, thread_map(fill, jobs), strict=True):
            bar.update(len(part))
        start = end
    return columns, values


@compiled(nogil=True)
def _earlier(rows: np.ndarray, near: np.ndarray, most: int) -> np.ndarray:
    """(row, most + 1): the `near` points that come before each, filled up with the point itself."""
    chosen = np.empty((len(rows), most + 1), np.int64)
    for i, point in enumerate(rows):
        chosen[i] = point
        count = 0
        for other in near[i]:
            if other < point and count < most:
                chosen[i, count] = other
                count += 1
    return chosen


@compiled(nogil=True)  # with fastmath it would use gather instructions, which are slower
def _multiply(columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Add Uᵀ U x to `out`, in one pass over the given rows of U."""
    for i in range(len(columns)):
        total = 0.0
        for j in range(columns.shape[1]):
            total += values[i, j] * x[np.uint64(columns[i, j])]
        for j in range(columns.shape[1]):
            out[np.uint64(columns[i, j])] += values[i, j] * total
