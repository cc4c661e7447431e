"""A sparse approximation C⁻¹ ≈ Uᵀ U on the pixels that are used, to precondition conjugate gradient.

Order the pixels from coarse to fine. A Gaussian density is the product of each pixel's
density given those before it, and given only the nearest few of those it is almost the
same (Vecchia 1988). Row i of U is then the error of predicting pixel i from these neighbours,
scaled to unit variance. It knows the true mask and noise at every scale.
"""

from typing import Any

import ducc0
import numba
import numpy as np

from .observation import Observation
from .progress import progress
from .resources import thread_count, thread_map

NEIGHBOURS = 32
_ROWS_AT_ONCE = 20_000


class SparseInverse:
    """Uᵀ U, with one block for I and one for Q and U."""

    def __init__(self, observation: Observation) -> None:
        grid, used = observation.grid, np.flatnonzero(observation.weight)
        ring = grid.spread(np.arange(len(grid.theta)))[used % grid.npix]
        theta = grid.theta[ring]
        phi = grid.phi0[ring] + 2 * np.pi * (used % grid.npix - grid.starts[ring]) / grid.nphi[ring]
        stokes = used // grid.npix + ("T" not in observation.fields)  # 0, 1, 2 for I, Q, U
        tables = _correlation_functions(observation)
        self.blocks = []
        for polarised in sorted(set(np.unique(stokes) > 0)):
            rows = np.flatnonzero((stokes > 0) == polarised)
            rows = rows[_coarse_to_fine(theta[rows], phi[rows])]
            frames = _frames(theta[rows], phi[rows], stokes[rows] if polarised else None)
            noise, table = observation.variance.ravel()[used[rows]], tables[1:] if polarised else tables[:1]
            self.blocks.append(_factor(frames, noise, table, used[rows]))

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        def part(job: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            return _multiply(*job, maps.ravel())

        shares = min(thread_count(), 8) if maps.size > 100_000 else 1
        jobs = [
            job
            for block in self.blocks
            for job in zip(*(np.array_split(a, shares) for a in block), strict=True)
        ]
        return np.reshape(sum(thread_map(part, jobs) if shares > 1 else map(part, jobs)), maps.shape)


def _coarse_to_fine(theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """An order that has one point of every large HEALPix cell before a second of any, and so on down."""
    cell = ducc0.healpix.Healpix_Base(2**16, "NEST").ang2pix(np.stack([theta, phi], axis=1))
    nested = np.argsort(cell, kind="stable")
    level = np.frexp(cell[nested] ^ np.append(2**40, cell[nested][:-1]))[1]
    level = level[np.maximum.accumulate(np.where(level > 0, np.arange(len(level)), 0))]  # U goes with its Q
    shuffle = (cell[nested].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)
    return nested[np.lexsort([shuffle, -level])]


def _frames(theta: np.ndarray, phi: np.ndarray, stokes: np.ndarray | None) -> np.ndarray:
    """(point, vector, 3): the direction and, for polarisation, two axes in which the measurement is Q."""
    sin, cos = np.sin(theta), np.cos(theta)
    direction = np.stack([sin * np.cos(phi), sin * np.sin(phi), cos], axis=1)
    if stokes is None:
        return direction[:, None]
    south = np.stack([cos * np.cos(phi), cos * np.sin(phi), -sin], axis=1)
    axes = (south + 1j * np.cross(direction, south)) * np.exp(-0.25j * np.pi * (stokes - 1))[:, None]
    return np.stack([direction, axes.real, axes.imag], axis=1)


def _correlation_functions(observation: Observation) -> np.ndarray:
    """⟨II⟩, ⟨QQ⟩ and ⟨UU⟩ along the arc between two points, at equal steps in √(chord / 2)."""
    lmax, count = observation.sky_lmax, len(observation.sky_fields)
    theta = 2 * np.arcsin(np.linspace(0, 1, 2000 + 20 * lmax) ** 2)
    spectra = np.diagonal(observation.smoothed_signal).T.copy()
    spectra[0, :2] = spectra[0, 2] * ("T" in observation.fields)  # stands in for the free monopole and dipole
    ell = np.concatenate([np.arange(m, lmax + 1) for m in range(3)])
    tables = np.zeros((3, len(theta)))

    def meridian(angles: np.ndarray, spin: int) -> dict[str, Any]:
        one, start = np.ones(len(angles), np.uint64), np.arange(len(angles), dtype=np.uint64)
        return {"theta": angles, "nphi": one, "phi0": 0 * angles, "ringstart": start, "spin": spin}

    for row, field in enumerate(observation.sky_fields, 3 - count if "E" in observation.fields else 0):
        fields, spin = (slice(1), 0) if field == "T" else (slice(-2, None), 2)
        impulse = np.ones((1, 1)) if field == "T" else np.eye(2)[:, [row - 1]]
        alm = ducc0.sht.adjoint_synthesis(map=impulse, lmax=lmax, mmax=2, **meridian(np.zeros(1), spin))
        maps = ducc0.sht.synthesis(alm=alm * spectra[fields, ell], lmax=lmax, mmax=2, **meridian(theta, spin))
        tables[row] = impulse[:, 0] @ maps
    return tables


def _factor(
    frames: np.ndarray, noise: np.ndarray, table: np.ndarray, pixels: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The columns and values of each row of U."""
    from scipy.spatial import KDTree

    count, points = len(frames), frames[:, 0]
    index = np.int32 if pixels.max() < 2**31 else np.int64
    columns, values = np.empty((count, NEIGHBOURS + 1), index), np.empty((count, NEIGHBOURS + 1), np.float32)
    place = np.argsort(np.argsort(pixels))  # rows are stored in the map's order, for the cache's sake

    def fill(job: tuple[Any, np.ndarray]) -> None:
        tree, rows = job
        near = tree.query(points[rows], NEIGHBOURS + NEIGHBOURS // 4)[1]
        near, values[place[rows]] = _rows(rows, near, frames, noise, table)
        columns[place[rows]] = pixels[near]

    start = 0
    with progress(None, "preconditioner", total=count, unit_scale=True) as bar:
        while start < count:
            end = min(count, start + 2 + start // 4)
            tree = KDTree(points[:end], balanced_tree=False, compact_nodes=False)
            rows = start + np.argsort(pixels[start:end])
            jobs = [(tree, part) for part in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE) * 2)]
            for (_, part), _ in zip(jobs, thread_map(fill, jobs), strict=True):
                bar.update(len(part))
            start = end
    return columns, values


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy", inline="always")
def _covariance(frames: np.ndarray, a: int, b: int, table: np.ndarray) -> float:
    """The signal's covariance between two measurements."""
    dx, dy, dz = (
        frames[b, 0, 0] - frames[a, 0, 0],
        frames[b, 0, 1] - frames[a, 0, 1],
        frames[b, 0, 2] - frames[a, 0, 2],
    )
    u = np.sqrt(np.sqrt((dx * dx + dy * dy + dz * dz) / 4)) * (table.shape[1] - 1)
    i = min(int(u), table.shape[1] - 2)
    along = table[0, i] + (u - i) * (table[0, i + 1] - table[0, i])
    if len(table) == 1:
        return along
    across = table[1, i] + (u - i) * (table[1, i + 1] - table[1, i])
    # The arc's direction in each frame, as a complex number. Its square rotates Q and U.
    p = complex(
        dx * frames[a, 1, 0] + dy * frames[a, 1, 1] + dz * frames[a, 1, 2],
        dx * frames[a, 2, 0] + dy * frames[a, 2, 1] + dz * frames[a, 2, 2],
    )
    q = complex(
        dx * frames[b, 1, 0] + dy * frames[b, 1, 1] + dz * frames[b, 1, 2],
        dx * frames[b, 2, 0] + dy * frames[b, 2, 1] + dz * frames[b, 2, 2],
    )
    size = (p.real**2 + p.imag**2) * (q.real**2 + q.imag**2)
    if size < 1e-40:
        return along if a == b else 0.0
    p, q = p * p, q * q
    return (along * p.real * q.real + across * p.imag * q.imag) / size


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _rows(
    rows: np.ndarray, near: np.ndarray, frames: np.ndarray, noise: np.ndarray, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each point: its earlier neighbours and itself, and its row of U."""
    columns, values = np.empty((len(rows), NEIGHBOURS + 1), np.int64), np.zeros((len(rows), NEIGHBOURS + 1))
    lower = np.zeros((NEIGHBOURS + 1, NEIGHBOURS + 1))
    for i, point in enumerate(rows):
        columns[i], last = point, 0
        for other in near[i]:
            if other < point and last < NEIGHBOURS:
                columns[i, last] = other
                last += 1
        for a in range(last + 1):
            for b in range(a + 1):
                lower[a, b] = _covariance(frames, columns[i, a], columns[i, b], table)
        for b in range(last + 1):
            for a in range(b, last + 1):
                entry = lower[a, b]
                for k in range(b):
                    entry -= lower[a, k] * lower[b, k]
                if a == b:
                    lower[b, b] = 1 / np.sqrt(noise[columns[i, b]] + max(entry, 1e-7 * table[0, 0]))
                else:
                    lower[a, b] = entry * lower[b, b]
        values[i, last] = 1
        for a in range(last, -1, -1):
            values[i, a] *= lower[a, a]
            for b in range(a):
                values[i, b] -= lower[a, b] * values[i, a]
    return columns, values


@numba.njit(cache=True, nogil=True, fastmath=True)
def _multiply(columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Uᵀ U x, in one pass over the given rows of U."""
    out = np.zeros_like(x)
    for i in range(len(columns)):
        total = 0.0
        for j in range(columns.shape[1]):
            total += values[i, j] * x[np.uint64(columns[i, j])]
        for j in range(columns.shape[1]):
            out[np.uint64(columns[i, j])] += values[i, j] * total
    return out
