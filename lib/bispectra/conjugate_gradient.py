"""C⁻¹ by preconditioned conjugate gradient, for any mask and any noise per pixel."""

from typing import Any

import numpy as np

from .alm import alm_size, power, resize, scale
from .errors import ConvergenceError, InputError
from .observation import Observation
from .resources import require_memory
from .sparse_inverse import NEIGHBOURS, SparseInverse


class ConjugateGradientFilter:
    """F d = b Yᵀ y, where (Y b S b Yᵀ + N) y = d on the pixels that are used.

    The monopole and dipole are marginalised, by keeping y orthogonal to them.

    Notes
    -----
    A residual hides the error at low l, where the local shape lives. So the solver also watches
    F d itself, and stops when its last steps have moved no octave of l, in any field, by more
    than `tolerance` of its size. An error ε there moves f_NL by about ε σ.
    """

    optimal = True
    transpose = None

    def __init__(
        self, observation: Observation, *, tolerance: float = 3e-3, max_iterations: int = 1000
    ) -> None:
        if not 0 < tolerance < 1:
            raise InputError(f"the tolerance is {tolerance}: give a number between 0 and 1.")
        self.observation, self.tolerance, self.max_iterations = observation, tolerance, max_iterations
        self.iterations = 0
        """How many the last solve took."""
        size = (
            int(np.count_nonzero(observation.weight)) * (8 * NEIGHBOURS + 200) + 100 * observation.weight.size
        )
        require_memory(
            size, "the conjugate-gradient filter", "lower the map's nside, or use the isotropic filter"
        )
        self._sparse = SparseInverse(observation)
        self._templates = None
        if "T" in observation.fields:
            templates, blank = observation.templates[0], np.zeros_like(observation.weight[1:])
            images = np.array([self._sparse(np.vstack([template, blank]))[0] for template in templates])
            self._templates = images, np.linalg.pinv(images @ templates.T, 1e-13, hermitian=True)

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        """The sparse inverse, with the templates marginalised. It also takes them out of `residual`."""
        if self._templates:
            images, solver = self._templates
            residual[0] -= solver @ (images @ residual[0]) @ self.observation.templates[0]
        return self._sparse(residual)

    def apply(self, maps: np.ndarray) -> np.ndarray:
        o = self.observation
        octaves = 2 ** np.arange(max(1, int(np.log2(o.lmax)) - 1)) * 4 - 4  # l from 0, 4, 12, 28, ...
        weights = o.window[: len(o.fields), : o.lmax + 1]

        def sizes(alm: np.ndarray) -> np.ndarray:
            return np.sqrt(np.add.reduceat(power(alm) * modes, octaves, axis=1))

        modes = (2 * np.arange(o.lmax + 1) + 1) * np.diagonal(o.cl()).T
        residual = o.clean(maps)
        direction = self._precondition(residual)
        first = energy = float(np.vdot(residual, direction))
        solution, moves = np.zeros((len(o.fields), alm_size(o.lmax)), complex), []
        for self.iterations in range(1, self.max_iterations + 1):  # noqa: B020
            if energy <= 1e-28 * first:
                return solution
            product, alm = o.covariance(direction)
            step = energy / np.vdot(direction, product)
            move = scale(step * weights, resize(alm[: len(o.fields)], o.lmax))
            solution += move
            moves.append(sizes(move))
            residual -= step * product
            search = self._precondition(residual)
            energy, previous = float(np.vdot(residual, search)), energy
            # The slower the solve, the more steps are summed to stand for those still to come.
            recent = np.sum(moves[-1 - len(moves) // 8 :], axis=0)
            if energy < self.tolerance**2 * first and (recent <= self.tolerance * sizes(solution)).all():
                return solution
            direction *= energy / previous
            direction += search
        raise ConvergenceError(
            f"conjugate gradient did not converge in {self.max_iterations} iterations (relative residual "
            f"{abs(energy / first) ** 0.5:.1e}): check that the noise is not far too low, "
            "or allow more iterations."
        )

    def settings(self) -> dict[str, Any]:
        return {"filter": "conjugate gradient", "tolerance": self.tolerance}
