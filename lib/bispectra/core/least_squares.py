"""Levenberg-Marquardt for a model that is a sum of products, and so cubic in its parameters."""

from collections.abc import Callable
from typing import Protocol

import numpy as np


class Problem(Protocol):
    """A sum of squares whose model has the Jacobian J. The parameters are (factor, coefficient)."""

    def loss(self, x: np.ndarray) -> float:
        """The sum of squares at the parameters `x`."""

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """JᵀJ (its upper triangle is enough), Jᵀ (data − model), and the function y ↦ Jᵀ model(y).

        J is the derivative of the model at the parameters `x`.
        """


def minimise(
    problem: Problem, x: np.ndarray, goal: float, stall: float, *, alike: bool = False
) -> np.ndarray:
    """Lower a sum of squares by Levenberg-Marquardt steps, and return the best parameters found.

    Parameters
    ----------
    problem : Problem
    x : (factor, coefficient) array
        The parameters to start from.
    goal : float
        It stops as soon as the loss is below this, which need not be at a minimum.
    stall : float
        It also stops if three steps leave more than this share of the loss.
    alike : bool
        Whether the factors are all of one kind. Their mean damping is then added to each, which keeps
        small ones from leaping.

    Notes
    -----
    Sums of products have long, curved valleys. Each step follows the curve by the geodesic acceleration
    of Transtrum & Sethna (arXiv:1201.5885), for which a cubic model's second difference is exact. The
    damping is by each factor's block of JᵀJ, so it does not depend on the basis.
    """
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    count, size = x.shape
    each = np.arange(count)
    losses = [problem.loss(x)]
    damping = 1e-3

    def worth_a_step() -> bool:
        """The first seven steps are always taken, and up to 59 while the loss keeps falling."""
        return len(losses) < 8 or (len(losses) < 60 and losses[-1] < stall * losses[-4])

    while goal < losses[-1] and worth_a_step():
        hessian, gradient, project = problem.linearised(x)
        blocks = hessian.reshape(count, size, count, size)[each, :, each]
        here = project(x)
        if alike:
            blocks = blocks + blocks.mean(axis=0)
        blocks = blocks * (1 + 1e-6 * np.eye(size))
        for _ in range(12):
            damped = hessian.copy()
            damped.reshape(count, size, count, size)[each, :, each] += damping * blocks
            try:
                factor = cho_factor(damped.T, lower=True, overwrite_a=True, check_finite=False)
            except LinAlgError:
                damping *= 10
                continue
            step = cho_solve(factor, gradient.ravel(), check_finite=False).reshape(x.shape)
            bend = project(x + step) + project(x - step) - 2 * here
            trial = x + step - cho_solve(factor, bend.ravel(), check_finite=False).reshape(x.shape) / 2
            if (loss := problem.loss(trial)) < losses[-1]:
                x = trial
                losses = [*losses, loss]
                damping = max(damping / 3, 1e-12)
                break
            damping *= 4
        else:  # no damping gives a step that lowers the loss
            break
    return x
