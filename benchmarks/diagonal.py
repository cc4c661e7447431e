"""The baseline C⁻¹: conjugate gradient on a_lm with a diagonal preconditioner."""

import numpy as np

import bispectra as bs
from bispectra.core.alm import inner, scale


class DiagonalSolver:
    """Solves (1 + S^½ Yᵀ N⁻¹ Y S^½) x = S^½ Yᵀ N⁻¹ d for the temperature of an `observation`.

    S is the smoothed signal, N the noise and Y the transform from a_lm to pixels. The solve ends at a
    relative residual of 10⁻⁶, and `iterations` counts the steps of the latest one.
    """

    def __init__(self, observation: bs.Observation) -> None:
        self.observation = observation
        self.iterations = 0
        self.root = np.sqrt(observation.smoothed_signal[0])
        self.diagonal = 1 + self.root**2 * observation.fsky[0] / observation.noise_power[0]

    def weigh(self, maps: np.ndarray) -> np.ndarray:
        """S^½ Yᵀ N⁻¹ of the `maps`, where N⁻¹ gives no weight to the monopole and the dipole."""
        observation = self.observation
        templates, solver = observation.templates
        weighted = observation.weight * maps
        weighted -= observation.weight * (solver @ (templates @ weighted[0]) @ templates)
        return scale(self.root, observation.grid.adjoint(weighted, observation.sky_lmax))

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """C⁻¹ of the `maps`, as a_lm."""
        residual = self.weigh(maps)
        goal = 1e-12 * inner(residual, residual)
        solution = np.zeros_like(residual)
        direction = scale(1 / self.diagonal, residual)
        energy = inner(residual, direction)
        self.iterations = 0
        while inner(residual, residual) > goal:
            product = direction + self.weigh(self.observation.grid.synthesis(scale(self.root, direction)))
            step = energy / inner(direction, product)
            solution = solution + step * direction
            residual = residual - step * product
            search = scale(1 / self.diagonal, residual)
            previous_energy = energy
            energy = inner(residual, search)
            direction = search + energy / previous_energy * direction
            self.iterations += 1
        return scale(self.observation.signal[0] ** -0.5, solution)
