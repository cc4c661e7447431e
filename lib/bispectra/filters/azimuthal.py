"""C⁻¹ by Cholesky factors, one m at a time, for a mask and noise that depend on θ alone (Section X)."""

from typing import Any

import numpy as np

from ..core.alm import resize, scale
from ..core.errors import InputError
from ..core.progress import progress
from ..core.resources import compiled, require_memory, thread_map
from ..kernels import steps
from ..observation.model import Observation

_RINGS_AT_ONCE = 64


class AzimuthalFilter:
    """F d = S^−½ (1 + S^½ b Yᵀ N⁻¹ Y b S^½)⁻¹ S^½ b Yᵀ N⁻¹ d, exactly.

    The monopole and dipole have no prior, which marginalises them. `marginalize=False` takes them
    to be zero instead, so that a small patch keeps its longest modes. A survey that is symmetric
    about the equator splits each block by the parity of l − m, which halves the memory.
    """

    optimal = True
    transpose = None

    def __init__(self, observation: Observation, *, marginalize: bool = True) -> None:
        self.observation = o = observation
        self.marginalize = marginalize
        if o.fields != "T":
            raise InputError(
                "the azimuthal filter cannot take polarisation: use the conjugate-gradient filter."
            )
        if o.noise_model != "white":
            raise InputError("the azimuthal filter needs white noise: use the conjugate-gradient filter.")
        if o.grid.nside:
            raise InputError("HEALPix rings are too short to keep each m apart: use Grid.gauss_legendre.")
        weight = o.weight[0, o.grid.starts]
        if not np.allclose(o.weight[0], o.grid.spread(weight), 1e-12, 0):
            raise InputError("the mask or the noise varies along a ring: use the conjugate-gradient filter.")
        half, lmax = len(weight) // 2, o.sky_lmax
        north, south = (weight * o.grid.nphi)[:half], (weight * o.grid.nphi)[::-1][:half]
        symmetric = np.allclose(north, south, 1e-10, 0)
        require_memory(4 * lmax**3 / (6 if symmetric else 3), "the azimuthal filter", "lower lmax")
        self._prior = np.arange(lmax + 1) >= (2 if marginalize else 0)
        self._root = np.where(np.arange(lmax + 1) >= 2, np.sqrt(o.signal[0, 0]), float(marginalize))
        rings = [
            r
            for r in np.split(np.arange(half), range(_RINGS_AT_ONCE, half, _RINGS_AT_ONCE))
            if (north + south)[r].any()
        ]
        starts = [steps.starting_values(o.grid.theta[r], lmax, 1e-14) for r in rings]

        def factorise(m: int) -> list[tuple[np.ndarray, np.ndarray]]:
            """For each block of this m: where its coefficients lie in a_lm, and its packed factor."""
            parts = [
                (r, first[m], start[m])
                for r, (first, start) in zip(rings, starts, strict=True)
                if m < len(first)
            ]
            lowest, used = min(first for _, first, _ in parts), np.concatenate([r for r, _, _ in parts])
            count, tables = (lmax - lowest) // 2 + 1, []
            for r, first, start in parts:
                table = np.empty((2, (lmax - first) // 2 + 1, len(r)))
                steps.legendre(m, first, table.shape[1], np.cos(o.grid.theta[r]), start, table)
                tables.append(np.pad(table, [(0, 0), (count - table.shape[1], 0), (0, 0)]))
            both, total = np.concatenate(tables, axis=2), (north + south)[used]
            ell = [np.arange(lowest + p, lmax + 1, 2) for p in (0, 1)]
            even, odd = (
                both[p, : len(l)] * np.outer((self._root * o.window[0])[l], total**0.5)
                for p, l in enumerate(ell)
            )
            blocks = [even @ even.T, odd @ odd.T]
            if not symmetric:
                mixed = (odd * ((north - south)[used] / np.where(total > 0, total, 1))) @ even.T
                ell, blocks = [np.concatenate(ell)], [np.block([[blocks[0], mixed.T], [mixed, blocks[1]]])]
            factors = []
            for l, block in zip(ell, blocks, strict=True):
                block[np.diag_indices(len(l))] += self._prior[l]
                factors.append(
                    (m * (2 * lmax + 1 - m) // 2 + l, np.linalg.cholesky(block)[np.tri(len(l), dtype=bool)])
                )
            return factors

        orders = range(max(len(first) for first, _ in starts))
        self._factors = list(progress(thread_map(factorise, orders), "azimuthal filter", total=len(orders)))

    def apply(self, maps: np.ndarray) -> np.ndarray:
        o = self.observation
        cleaned = o.clean(maps)  # which also checks them
        maps = cleaned if self.marginalize else np.where(o.weight > 0, np.asarray(maps), 0)
        alm = scale(self._root * o.window, o.grid.adjoint(o.weight * maps, o.sky_lmax))

        def solve(part: int) -> None:
            for blocks in self._factors[part::16]:
                for index, factor in blocks:
                    _solve(factor, index, alm[0])

        list(thread_map(solve, range(16)))
        return resize(scale(o.signal[0, 0] ** -0.5, alm), o.lmax)

    def with_observation(self, observation: Observation) -> "AzimuthalFilter":
        """The azimuthal filter of another `observation`."""
        return AzimuthalFilter(observation, marginalize=self.marginalize)

    def settings(self) -> dict[str, Any]:
        return {"filter": "azimuthal" if self.marginalize else "azimuthal, without marginalisation"}


@compiled(nogil=True, fastmath=True)
def _solve(factor: np.ndarray, index: np.ndarray, alm: np.ndarray) -> None:
    """alm[index] ← (L Lᵀ)⁻¹ alm[index], with the rows of L packed end to end."""
    real, imaginary = alm[index].real.copy(), alm[index].imag.copy()
    for i in range(len(index)):
        row, re, im = factor[i * (i + 1) // 2 :], real[i], imaginary[i]
        for j in range(i):
            re -= row[j] * real[j]
            im -= row[j] * imaginary[j]
        real[i], imaginary[i] = re / row[i], im / row[i]
    for i in range(len(index) - 1, -1, -1):
        row = factor[i * (i + 1) // 2 :]
        re, im = real[i] / row[i], imaginary[i] / row[i]
        alm[index[i]] = complex(re, im)
        for j in range(i):
            real[j] -= row[j] * re
            imaginary[j] -= row[j] * im
