"""The monopole and dipole of a temperature map, fitted and removed without a map of either."""

import numpy as np

from ..core.grids import Grid
from ..core.resources import compiled, thread_count, thread_map


class Dipoles:
    """Fits the four templates D = (1, x, y, z) to a map, by weighted least squares.

    The methods take one map, (pixel,), and touch only the pixels that are used.

    Parameters
    ----------
    grid
        The map's pixels.
    weight : array (pixel,)
        The weights W, which are 0 in the pixels that are not used.
    """

    def __init__(self, grid: Grid, weight: np.ndarray) -> None:
        self.rings = grid.theta, grid.phi0, grid.spacing, grid.starts, grid.nphi
        self.weight = weight
        gram = [self._sweep(self.template(i), np.zeros(4), weigh_sums=True) for i in range(4)]
        self.solver = np.linalg.pinv(gram, 1e-13, hermitian=True)

    def _sweep(
        self, values: np.ndarray, amplitudes: np.ndarray, *, weigh_fit: bool = False, weigh_sums: bool = False
    ) -> np.ndarray:
        """`_sweep_rings` over the whole map. A large one's rings are shared among the threads."""
        shares = thread_count() if len(values) > 500_000 else 1

        def part(share: int) -> np.ndarray:
            rings = [each[share::shares].copy() for each in self.rings]
            return _sweep_rings(*rings, self.weight, values, amplitudes, weigh_fit, weigh_sums)

        return np.sum(list(thread_map(part, range(shares), shares)), axis=0)

    def template(self, index: int) -> np.ndarray:
        """The map of 1, x, y or z, for an `index` of 0, 1, 2 or 3."""
        values = np.zeros(len(self.weight))
        self.subtract(values, -np.eye(4)[index])
        return values

    def sums(self, values: np.ndarray) -> np.ndarray:
        """D m: the sum of the map `values` times each template, as (4,)."""
        return self._sweep(values, np.zeros(4))

    def subtract(self, values: np.ndarray, amplitudes: np.ndarray) -> None:
        """m ← m − Dᵀ a: take four `amplitudes` of the templates from the map `values`, in place."""
        self._sweep(values, amplitudes)

    def remove(self, values: np.ndarray, *, transposed: bool = False) -> None:
        """Take the best fit out of a map, in place: m ← P m, with P = 1 − Dᵀ (D W Dᵀ)⁻¹ D W.

        Parameters
        ----------
        values : array (pixel,)
            The map m.
        transposed
            Apply Pᵀ instead, as is right for a map that has been weighted by an inverse covariance.
        """
        sums = self._sweep(values, np.zeros(4), weigh_sums=not transposed)
        self._sweep(values, self.solver @ sums, weigh_fit=transposed)


@compiled(nogil=True, fastmath=True)
def _sweep_rings(
    theta: np.ndarray,
    phi0: np.ndarray,
    spacing: np.ndarray,
    starts: np.ndarray,
    nphi: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    amplitudes: np.ndarray,
    weigh_fit: bool,
    weigh_sums: bool,
) -> np.ndarray:
    """In one pass, m ← m − Dᵀ a, and then D m. The flags put W before Dᵀ a, and after D."""
    sums = np.zeros(4)
    cos = np.empty(nphi.max())  # of the angle from a ring's first pixel
    sin = np.empty(nphi.max())
    for ring in range(len(theta)):
        if ring == 0 or spacing[ring] != spacing[ring - 1] or nphi[ring] != nphi[ring - 1]:
            turn = np.exp(1j * spacing[ring])
            turned = 1 + 0j
            for i in range(nphi[ring]):
                cos[i] = turned.real
                sin[i] = turned.imag
                turned *= turn
        z = np.cos(theta[ring])
        first = np.sin(theta[ring]) * np.exp(1j * phi0[ring])  # x + iy
        level = amplitudes[0] + amplitudes[3] * z
        tilt = complex(amplitudes[1], amplitudes[2]) * first.conjugate()
        own_weight = weight[starts[ring] : starts[ring] + nphi[ring]]
        own_values = values[starts[ring] : starts[ring] + nphi[ring]]
        total = along = across = 0.0
        for i in range(nphi[ring]):
            w = own_weight[i]
            used = 1.0 if w > 0 else 0.0
            fit = level + tilt.real * cos[i] + tilt.imag * sin[i]
            own_values[i] = own_values[i] - fit * (w if weigh_fit else used)
            value = own_values[i] * (w if weigh_sums else used)
            total += value
            along += value * cos[i]
            across += value * sin[i]
        moment = complex(along, across) * first
        sums += np.array([total, moment.real, moment.imag, total * z])
    return sums
