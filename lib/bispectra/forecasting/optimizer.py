"""Fewer terms for the same bispectrum: the greedy optimiser (Section V)."""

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
    """An optimised bispectrum B′."""

    bispectrum: Bispectrum
    distance: float
    """F(B, B′), summed over every triangle."""
    fisher: float
    """F(B)."""
    converged: bool

    def to_arrays(self) -> Arrays:
        """Every array that defines this fit."""
        return {**self.bispectrum.to_arrays(), "fit": np.array([self.distance, self.fisher, self.converged])}

    @classmethod
    def from_arrays(cls, arrays: Arrays, **about: Any) -> "Fit":
        """The inverse of `to_arrays`. `about` goes to the bispectrum."""
        distance, fisher, converged = arrays["fit"].tolist()
        return cls(Bispectrum.from_arrays(arrays, **about), distance, fisher, bool(converged))


def greedy(
    diagonal: np.ndarray,
    overlap: np.ndarray,
    total: float,
    column: Callable[[int], np.ndarray],
    target: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Add terms until the distance is within `target`. Returns their index and weights, and the distance.

    It takes F_ii, each term's Fisher product with B, F(B), and a function that gives a column of F_ij.

    Notes
    -----
    This is the paper's update of G, kept as a partial Cholesky factor: `left` and `pivots` are
    the row sums and the diagonal of G's last block, so that no N_fact² matrix is needed.
    """
    from scipy.linalg import solve_triangular

    left, pivots = overlap.copy(), diagonal.copy()
    factor = np.empty((0, len(diagonal)))
    chosen: list[int] = []
    gains: list[float] = []
    while total > target and (usable := pivots > _SMALLEST_PIVOT * np.abs(diagonal)).any():
        best = int(np.argmax(np.where(usable, left**2 / np.where(usable, pivots, 1), -1)))
        if (n := len(chosen)) == len(factor):
            factor = np.vstack([factor, np.empty((64, len(diagonal)))])
        root = np.sqrt(pivots[best])
        factor[n] = (column(best) - factor[:n, best] @ factor[:n]) / root
        chosen.append(best)
        gains.append(left[best] / root)
        left -= gains[-1] * factor[n]
        pivots -= factor[n] ** 2
        pivots[best] = 0
        total -= gains[-1] ** 2
    weights = solve_triangular(factor[: len(chosen), chosen], gains) if chosen else np.zeros(0)
    return np.array(chosen, dtype=int), weights, max(float(total), 0.0)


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
    """A reweighted subset B′ of the terms of `b`, with F(B, B′) ≤ max(atol, rtol F(B)).

    The paper's rule is rtol=0, atol=1e-6. With `levels=1`, the default up to 200 terms, every term
    is a candidate (Section V A). With 2, the candidates come from fits to batches of terms on
    random triangles (Section V B). Either way the weights and the distance are from exact sums
    against the whole of `b`. If the tolerance is out of reach, it warns and returns its best.
    """
    matrix = whitening([b], cl, fsky)
    _check_tolerance(rtol, atol)
    if levels not in (None, 1, 2) or batch < 1:
        raise InputError(f"levels is {levels} and batch is {batch}: choose 1 or 2, and at least 1.")
    one_level = levels == 1 or (levels is None and len(b) <= 200)
    rough = float(np.sum(Sample.draw(matrix, 2000, seed=0).values(b) ** 2))
    aim = max(atol, rtol * rough)
    candidates = np.arange(len(b) if one_level else 0)
    for attempt in range(1 if one_level else 3):
        if not one_level:
            found, _ = _sampled_fit(b, matrix, aim / _POOL_MARGIN ** (attempt + 1), batch, 2 * attempt)
            candidates = np.union1d(candidates, np.append(found, 0))
        pool = b.select(candidates)
        terms = TermFisher(pool, matrix)
        if cheaper_method([b]) == "position" and ROUNDING * cancellation(b, matrix) ** 2 < 1e-6:
            sums = TermFisher(b, matrix).matrix() @ b.weights
            overlap, total = sums[candidates], float(sums @ b.weights)
        else:
            overlap, total = overlaps(pool, b, matrix, 1e-4 * np.sqrt(aim / max(rough, aim)))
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

    The relative distance is within 1.5 `rtol` on triangles that the fit has not seen.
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
    """`fit`, labelled with the lowest lmax at which it stands for `b`, whose `values` are on `check`.

    A fit spends its terms where the information is, at high l, and may miss the few triangles at low l.
    """
    largest, fitted = check.rows[:, 2] % (b.lmax + 1), check.values(fit)
    whole, kept, missed = (
        np.bincount(largest, v**2, b.lmax + 1).cumsum() for v in (values, fitted, fitted - values)
    )
    allowed = whole * max(0.01, 4 * missed[-1] / (whole[-1] or 1))
    wrong = np.flatnonzero((missed > allowed) | (np.abs(kept - whole) > 2 * allowed))
    lowest = max(b.lowest_lmax, wrong.max(initial=0) + 1)
    accuracy = (np.sqrt(b.accuracy) + np.sqrt(missed[-1] / (whole[-1] or 1))) ** 2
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
        diagonal, total = np.einsum("si,si->i", terms, terms), float(values @ values)
        gram = terms.T @ terms if total > goal else np.zeros(0)
        return greedy(diagonal, values @ terms, total, gram.__getitem__, goal)[:2]

    def fit_batch(index: np.ndarray) -> np.ndarray:
        terms = first.term_values(b.select(index))
        return index[fit(terms, terms @ b.weights[index], target / (4 * len(batches) ** 2))[0]]

    first = Sample.draw(matrix, effort * _TRIANGLES // 2, seed + 1)
    batches = np.array_split(np.arange(len(b)), -(-len(b) // batch))
    kept = np.concatenate(list(progress(thread_map(fit_batch, batches), "optimising", total=len(batches))))
    if len(kept) == 0:
        return kept, np.zeros(0)
    second = Sample.draw(matrix, effort * 3 * _TRIANGLES, seed + 2)
    index, weights = fit(second.term_values(b.select(kept)), second.values(b), target)
    return kept[index], weights


def _check_tolerance(rtol: float, atol: float) -> None:
    if not (0 <= rtol < 1 and 0 <= atol < np.inf and rtol + atol > 0):
        raise InputError(f"rtol is {rtol} and atol is {atol}: give 0 ≤ rtol < 1 and atol ≥ 0, not both zero.")
