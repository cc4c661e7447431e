"""Which shapes cannot be fitted together, because some combination of them vanishes.

The flattened shape, for example, is exactly (equilateral − orthogonal) / 2. Once the three are compressed,
the combination is not zero any more: what is left is their compression error. A joint fit would take that
remainder for a signal, and return amplitudes that mean nothing. So a combination counts as zero when it is
no larger than the errors of its shapes could make it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError

_BEST_ACCURACY = 1e-10
"""Rounding keeps even the Fisher matrix of exact shapes from being better than this."""
_MARGIN = 2
"""A shape's accuracy is itself an estimate, from random triangles, so it is taken as this much worse."""


def degenerate_sets(
    matrix: ArrayLike, names: Sequence[str], accuracy: ArrayLike = 0.0
) -> tuple[tuple[str, ...], ...]:
    """The sets of shapes that are linearly dependent, to within the shapes' own accuracy.

    Parameters
    ----------
    matrix : (shape, shape) array
        The Fisher matrix of the shapes, or their correlation matrix. A Monte Carlo estimate serves too.
    names : sequence of str
        A name for each shape.
    accuracy : float or (shape,) array
        Each shape's relative Fisher distance ε from the exact shape, as in `Bispectrum.accuracy`.

    Returns
    -------
    tuple of tuples of str
        The names in each degenerate set. There is no set if the shapes can be fitted together. Sets that
        would share a shape are merged, and a shape that takes no part in a degeneracy is in none.

    Notes
    -----
    Scale each shape to unit Fisher information, so that the matrix is the correlation matrix R. Shape a is
    then wrong by a bispectrum of length √ε_a, and a combination with the coefficients v by at most
    Σ abs(v_a) √ε_a. The shapes are degenerate if some combination is no longer than that::

        vᵀ R v  ≤  2 (Σ_a |v_a| √ε_a)²

    The factor of 2 allows for the uncertainty of ε.
    """
    matrix = np.asarray(matrix, dtype=float)
    if matrix.shape != (len(names), len(names)):
        raise InputError(f"the matrix has shape {matrix.shape}: give a row and a column for each name.")
    information = np.diagonal(matrix)
    if (empty := ~(information > 0)).any():
        raise InputError(f"the shape {names[int(empty.argmax())]} has no signal: drop it, or raise lmax.")
    errors = np.sqrt(_MARGIN * np.maximum(accuracy, _BEST_ACCURACY) * information)
    scaled = (matrix + matrix.T) / 2 / np.outer(errors, errors)

    def degenerate(rows: list[int]) -> bool:
        return len(rows) > 1 and _has_vanishing_combination(scaled[np.ix_(rows, rows)])

    if not degenerate(list(range(len(names)))):
        return ()
    # Take the shapes in turn. Where one depends on those before it, find the few that it needs.
    independent: list[int] = []
    sets: list[set[int]] = []
    for row in range(len(names)):
        if not degenerate([*independent, row]):
            independent.append(row)
            continue
        needed = list(independent)
        for candidate in independent:
            without = [other for other in needed if other != candidate]
            if degenerate([*without, row]):
                needed = without
        found = {*needed, row}
        overlapping = [earlier for earlier in sets if earlier & found]
        sets = [earlier for earlier in sets if not earlier & found] + [found.union(*overlapping)]
    return tuple(tuple(names[row] for row in sorted(rows)) for rows in sorted(sets, key=min))


def _has_vanishing_combination(scaled: np.ndarray) -> bool:
    """Whether vᵀ S v ≤ (Σ abs(v))² for some v, where S is the Fisher matrix in units of the shapes' errors.

    With s the signs of v, the least ratio of the two sides is 1 / (sᵀ S⁻¹ s). The signs are taken from the
    shortest combination, which is the first eigenvector.
    """
    lengths, combinations = np.linalg.eigh(scaled)
    if lengths[0] <= 1:
        return True
    signs = np.sign(combinations[:, 0])
    return bool(np.sum((signs @ combinations) ** 2 / lengths) >= 1)


def describe_degeneracy(sets: Sequence[Sequence[str]]) -> str:
    """A clause that names the `sets` from `degenerate_sets` and gives the remedy, for a note or an error."""
    listed = ", and ".join(f"the shapes {', '.join(names)} are degenerate" for names in sets)
    return f"{listed} (within their accuracy, one is a combination of the others): drop that one"
