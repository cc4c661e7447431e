"""The monopole and dipole of a temperature map, fitted and removed without a map of either."""

import numpy as np

from ..core.grids import Grid
from ..core.resources import compiled


class Dipoles:
    """The templates V = (1, x, y, z), on the pixels where `weight`, which is W, is above 0."""

    def __init__(self, grid: Grid, weight: np.ndarray) -> None:
        self.rings, self.weight = (grid.theta, grid.phi0, grid.nphi), weight
        gram = [_sweep(*self.rings, weight, self.template(i), np.zeros(4), 0, 1) for i in range(4)]
        self.solver = np.linalg.pinv(gram, 1e-13, hermitian=True)

    def template(self, index: int) -> np.ndarray:
        values = np.zeros(len(self.weight))
        self.subtract(values, -np.eye(4)[index])
        return values

    def sums(self, values: np.ndarray) -> np.ndarray:
        """V m."""
        return _sweep(*self.rings, self.weight, values, np.zeros(4), 0, 0)

    def subtract(self, values: np.ndarray, amplitudes: np.ndarray) -> None:
        """m ← m − Vᵀ a."""
        _sweep(*self.rings, self.weight, values, amplitudes, 0, 0)

    def remove(self, values: np.ndarray, *, transposed: bool = False) -> None:
        """m ← P m = m − Vᵀ (V W Vᵀ)⁻¹ V W m, which takes out the best fit; or m ← Pᵀ m."""
        sums = _sweep(*self.rings, self.weight, values, np.zeros(4), 0, int(not transposed))
        _sweep(*self.rings, self.weight, values, self.solver @ sums, int(transposed), 0)


@compiled(nogil=True)
def _sweep(
    theta: np.ndarray,
    phi0: np.ndarray,
    nphi: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    amplitudes: np.ndarray,
    p: int,
    q: int,
) -> np.ndarray:
    """m ← m − Wᵖ Vᵀ a, and then V W^q m, for powers of 0 or 1."""
    sums, start = np.zeros(4), 0
    for ring in range(len(theta)):
        z, xy = np.cos(theta[ring]), np.sin(theta[ring]) * np.exp(1j * phi0[ring])
        turn, level = np.exp(2j * np.pi / nphi[ring]), amplitudes[0] + amplitudes[3] * z
        total, moment = 0.0, 0j
        for i in range(start, start + nphi[ring]):
            w = weight[i]
            if w > 0:
                fit = level + amplitudes[1] * xy.real + amplitudes[2] * xy.imag
                values[i] = values[i] - (w * fit if p else fit)
                value = values[i] * (w if q else 1.0)
                total, moment = total + value, moment + value * xy
            xy *= turn
        sums += np.array([total, moment.real, moment.imag, total * z])
        start += nphi[ring]
    return sums
