"""Fewer terms for the same bispectrum: the greedy optimiser (Section V).

A shape comes with thousands of terms, one for each point of a quadrature, and neighbouring terms are nearly
alike. The optimiser keeps a few and gives them new weights. It judges the result B′ by the Fisher distance,
whose square root is the number of σ at which a survey could tell B′ from B::

    F(B, B′) = (fsky / 6) Σ (B − B′)² / (C_l1 C_l2 C_l3)
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.bispectrum import Bispectrum
from ..core.cache import Arrays
from ..core.errors import BispectraWarning, ConvergenceError, InputError
from ..core.progress import progress
from ..core.resources import thread_map
from ..theory.triangles import Sample, cancellation, whitening
from .fisher import cheaper_method
from .harmonic import overlaps
from .position import ROUNDING, TermFisher

_SMALLEST_PIVOT = 1e-12
"""A term is passed over once all but this share of its F_ii lies in the span of the chosen ones."""
_TRIANGLES = 10_000
_POOL_MARGIN = 30
"""How far below the tolerance the first level aims, to leave the second a choice."""


@dataclass(frozen=True)
class Fit:
    """A bispectrum B′ that stands in for a costlier one, B.

    Attributes
    ----------
    bispectrum : Bispectrum
        B′.
    distance : float
        F(B, B′), summed over every triangle.
    fisher : float
        F(B). An amplitude or a σ from B′ is off by at most about √(distance / fisher) of itself.
    converged : bool
        Whether the distance is within the tolerance that was asked for.
    """

    bispectrum: Bispectrum
    distance: float
    fisher: float
    converged: bool

    def to_arrays(self) -> Arrays:
        """Every array that defines this fit, by name, for the cache."""
        return {**self.bispectrum.to_arrays(), "fit": np.array([self.distance, self.fisher, self.converged])}

    @classmethod
    def from_arrays(cls, arrays: Arrays, **about: Any) -> "Fit":
        """The fit from the `arrays` of `to_arrays`. `about` goes to the bispectrum."""
        distance, fisher, converged = arrays["fit"].tolist()
        return cls(Bispectrum.from_arrays(arrays, **about), distance, fisher, bool(converged))


def greedy(
    diagonal: np.ndarray,
    overlap: np.ndarray,
    total: float,
    column: Callable[[int], np.ndarray],
    target: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The loop of Section V A: add the term that helps most, until the distance is small enough.

    Parameters
    ----------
    diagonal : (term,) array
        F_ii, the Fisher information of each candidate term.
    overlap : (term,) array
        Each candidate's Fisher product with B.
    total : float
        F(B).
    column : callable
        Takes j, and returns F_ij for every candidate i.
    target : float
        The distance F(B, B′) at which to stop.

    Returns
    -------
    index : (kept,) int array
        The terms, in the order in which they were chosen.
    weights : (kept,) array
        Their best weights.
    distance : float
        It is above `target` only if rounding left no term that could help.

    Notes
    -----
    The paper updates a matrix G of size N_fact². Only the row sums and the diagonal of its last block are
    needed to choose a term, and those follow from a partial Cholesky factor of F_ij. So only the columns of
    the chosen terms are ever computed.
    """
    from scipy.linalg import solve_triangular

    unexplained = overlap.copy()  # Σ_J G_IJ: each term's product with what the chosen ones miss of B
    pivots = diagonal.copy()  # G_II: each term's information outside the span of the chosen ones
    distance = total  # F(B, B′)
    factor = np.empty((0, len(diagonal)))
    chosen: list[int] = []
    gains: list[float] = []  # the square of each is what one step took off the distance
    while distance > target and (usable := pivots > _SMALLEST_PIVOT * np.abs(diagonal)).any():
        # Choose the term that lowers the distance most, which it does by (Σ_J G_IJ)² / G_II.
        improvement = np.where(usable, unexplained**2 / np.where(usable, pivots, 1), -1)
        best = int(np.argmax(improvement))
        step = len(chosen)
        if step == len(factor):
            factor = np.vstack([factor, np.empty((64, len(diagonal)))])
        # Update G: take the new term's direction out of every other term.
        root = np.sqrt(pivots[best])
        factor[step] = (column(best) - factor[:step, best] @ factor[:step]) / root
        chosen.append(best)
        gains.append(unexplained[best] / root)
        unexplained -= gains[-1] * factor[step]
        pivots -= factor[step] ** 2
        pivots[best] = 0
        distance -= gains[-1] ** 2
    weights = solve_triangular(factor[: len(chosen), chosen], gains) if chosen else np.zeros(0)
    return np.array(chosen, dtype=int), weights, max(float(distance), 0.0)


def optimize(
    b: Bispectrum,
    cl: ArrayLike,
    fsky: float = 1.0,
    *,
    rtol: float = 1e-4,
    atol: float = 0.0,
    levels: int | None = None,
    batch: int = 800,
) -> Fit:
    """Choose a few terms of a bispectrum, and weights with which they stand for all of it (Section V).

    Parameters
    ----------
    b : Bispectrum
    cl : (l,) or (field, field, l) array
        Signal plus noise in µK², as from `Survey.cl`.
    fsky : float
        The fraction of the sky that is observed.
    rtol, atol : float
        It stops once F(B, B′) ≤ max(atol, rtol F(B)). The paper's rule is rtol=0, atol=1e-6.
    levels : int, optional
        With 1, the default up to 200 terms, every term is a candidate (Section V A). With 2, the candidates
        come from fits to batches of terms on random triangles (Section V B). Either way the weights and the
        distance are from exact sums against the whole of `b`.
    batch : int
        The number of terms in such a batch.

    Returns
    -------
    Fit
        If the tolerance is out of reach, it warns and returns its best.
    """
    matrix = whitening([b], cl, fsky)
    _check_tolerance(rtol, atol)
    if levels not in (None, 1, 2) or batch < 1:
        raise InputError(f"levels is {levels} and batch is {batch}: choose 1 or 2, and at least 1.")
    one_level = levels == 1 or (levels is None and len(b) <= 200)
    rough_fisher = float(np.sum(Sample.draw(matrix, 2000, seed=0).values(b) ** 2))
    aim = max(atol, rtol * rough_fisher)
    candidates = np.arange(len(b) if one_level else 0)
    for attempt in range(1 if one_level else 3):
        if not one_level:  # each attempt widens the pool of candidates
            found, _ = _sampled_fit(b, matrix, aim / _POOL_MARGIN ** (attempt + 1), batch, 2 * attempt)
            candidates = np.union1d(candidates, np.append(found, 0))
        pool = b.select(candidates)
        terms = TermFisher(pool, matrix)
        # Each candidate's Fisher product with the whole of B, and F(B).
        if cheaper_method([b]) == "position" and ROUNDING * cancellation(b, matrix) ** 2 < 1e-6:
            sums = TermFisher(b, matrix).matrix() @ b.weights
            overlap = sums[candidates]
            total = float(sums @ b.weights)
        else:
            overlap, total = overlaps(pool, b, matrix, 1e-4 * np.sqrt(aim / max(rough_fisher, aim)))
        target = max(atol, rtol * total)
        index, weights, distance = greedy(terms.diagonal(), overlap, total, terms.column, target)
        if len(index) == len(b):
            return Fit(b, 0.0, total, True)
        # The distance is a difference of large sums, and means nothing below their rounding.
        best = pool.select(index, weights)
        distance = max(distance, ROUNDING * total * max(cancellation(best, matrix) ** 2, 1e4))
        if distance <= target:
            break
    else:
        warnings.warn(
            f"the optimiser reached a distance of {distance:.3g} with {len(index)} terms, not {target:.3g}: "
            "rounding hides any further gain. Loosen the tolerance, or use the shape as it is.",
            BispectraWarning,
            stacklevel=2,
        )
    check = Sample.draw(matrix, _TRIANGLES, seed=100)
    return Fit(with_coverage(best, b, check, check.values(b)), distance, total, distance <= target)


def compress(b: Bispectrum, cl: ArrayLike, *, rtol: float = 1e-4) -> Bispectrum:
    """Like `optimize` but far quicker, as it fits and verifies on random triangles and sums over none.

    Parameters
    ----------
    b, cl
        As for `optimize`.
    rtol : float
        The aim for F(B, B′) / F(B). It is met to within a factor of 1.5 on triangles that the fit has not
        seen.

    Returns
    -------
    Bispectrum
        It is `b` itself if that has 32 terms or fewer.
    """
    matrix = whitening([b], cl, 1.0)
    _check_tolerance(rtol, 0)
    if len(b) <= 32:
        return b
    for attempt in range(4):
        check = Sample.draw(matrix, 2 * _TRIANGLES, seed=100 + attempt)
        values = check.values(b)
        target = rtol * float(values @ values)
        fit = b.select(*_sampled_fit(b, matrix, target / 2**attempt, 800, 2 * attempt, 2**attempt))
        if np.sum((check.values(fit) - values) ** 2) <= 1.5 * target:
            return with_coverage(fit, b, check, values)
    raise ConvergenceError(
        f"the shape {b.name} does not compress to rtol {rtol:g}: loosen it, or use optimize."
    )


def with_coverage(fit: Bispectrum, b: Bispectrum, check: Sample, values: np.ndarray) -> Bispectrum:
    """Label a fit with its `accuracy`, and with the `lowest_lmax` at which it stands for its shape.

    A fit spends its terms where the information is, at high l, and may miss the few triangles at low l.

    Parameters
    ----------
    fit, b : Bispectrum
        The fit, and the shape.
    check : Sample
        Triangles that the fit has not seen.
    values : (triangle,) array
        Those of `b` on `check`.
    """
    longest_side = check.rows[:, 2] % (b.lmax + 1)

    def fisher_up_to_each_l(on_triangles: np.ndarray) -> np.ndarray:
        return np.bincount(longest_side, on_triangles**2, b.lmax + 1).cumsum()

    fitted = check.values(fit)
    whole = fisher_up_to_each_l(values)
    kept = fisher_up_to_each_l(fitted)
    missed = fisher_up_to_each_l(fitted - values)
    distance = missed[-1] / (whole[-1] or 1)
    allowed = whole * max(0.01, 4 * distance)
    wrong = np.flatnonzero((missed > allowed) | (np.abs(kept - whole) > 2 * allowed))
    lowest = max(b.lowest_lmax, wrong.max(initial=0) + 1)
    accuracy = (np.sqrt(b.accuracy) + np.sqrt(distance)) ** 2
    labels = {"lowest_lmax": np.full(len(fit), float(lowest)), "accuracy": np.full(len(fit), accuracy)}
    return replace(fit, labels={**fit.labels, **labels})


def _sampled_fit(
    b: Bispectrum, matrix: np.ndarray, target: float, batch: int, seed: int, effort: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The two-level fit on random triangles.

    Each of N batches is fitted to target / (4 N²), so that their errors sum to target / 4 at
    most. The terms that they keep are then fitted together to the whole of `b`.
    """

    def fit(terms: np.ndarray, values: np.ndarray, goal: float) -> tuple[np.ndarray, np.ndarray]:
        diagonal = np.einsum("si,si->i", terms, terms)
        total = float(values @ values)
        gram = terms.T @ terms if total > goal else np.zeros(0)
        return greedy(diagonal, values @ terms, total, gram.__getitem__, goal)[:2]

    def fit_batch(index: np.ndarray) -> np.ndarray:
        terms = first.term_values(b.select(index))
        return index[fit(terms, terms @ b.weights[index], target / (4 * len(batches) ** 2))[0]]

    first = Sample.draw(matrix, effort * _TRIANGLES // 2, seed + 1)
    batches = np.array_split(np.arange(len(b)), math.ceil(len(b) / batch))
    kept = np.concatenate(list(progress(thread_map(fit_batch, batches), "optimising", total=len(batches))))
    if len(kept) == 0:
        return kept, np.zeros(0)
    second = Sample.draw(matrix, effort * 3 * _TRIANGLES, seed + 2)
    index, weights = fit(second.term_values(b.select(kept)), second.values(b), target)
    return kept[index], weights


def _check_tolerance(rtol: float, atol: float) -> None:
    if not (0 <= rtol < 1 and 0 <= atol < np.inf and rtol + atol > 0):
        raise InputError(f"rtol is {rtol} and atol is {atol}: give 0 ≤ rtol < 1 and atol ≥ 0, not both zero.")
