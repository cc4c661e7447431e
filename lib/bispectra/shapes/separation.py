"""From any symmetric F(k1, k2, k3) to a few separable terms, by least squares on physical triangles.

The fit is of the shape function S, by products of three splines x, y and z::

    S = F / 6 (P1 P2 P3)^⅔  ≈  (1/6) Σ x(k1) y(k2) z(k3) + 5 permutations

The Fisher sum weights S² about evenly in k, which is what the triangles here stand for. There are three
steps: `tabulate` evaluates S, `separate` chooses the splines and fits them, and `spline_terms` hands the
result to `primordial`.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count, product
from typing import Any

import numpy as np

from ..core.bispectrum import ORDERS
from ..core.cache import Arrays
from ..core.errors import BispectraWarning, InputError
from ..core.least_squares import minimise
from ..core.progress import progress
from ..theory.cosmology import Cosmology
from .paper import Term

Function = Callable[..., Any]

_LOWEST = 3e-5
"""The k in 1/Mpc below which no multipole has power, and the splines are constant."""
_FITTED = 24_000
_UNSEEN = 8_000
_LINES = 24
_ALONG = 500
_MOST_TERMS = 16
_MOST_PARAMETERS = 1500
_MOST_SPLINES = 170


@dataclass(frozen=True)
class Splines:
    """Quintic B-splines, times √k, on knots that are evenly spaced in `per_log` ln k + `per_k` k.

    Attributes
    ----------
    per_log : float
        The number of knots to an e-fold of k, which resolve power laws.
    per_k : float
        The number of knots to a unit of k, in Mpc, which resolve oscillations.
    highest : float
        The largest k, in 1/Mpc.
    """

    per_log: float
    per_k: float
    highest: float

    def _x(self, k: Any) -> Any:
        return self.per_log * np.log(k / _LOWEST) + self.per_k * (k - _LOWEST)

    def __len__(self) -> int:
        return int(np.ceil(self._x(self.highest))) + 5

    def __call__(self, k: np.ndarray) -> np.ndarray:
        """Their values at `k` (...) in 1/Mpc, as (..., spline)."""
        from scipy.interpolate import BSpline

        k = np.clip(k, _LOWEST, self.highest)
        knots = np.clip(np.arange(-5.0, len(self) + 1), 0, len(self) - 5)
        x = np.clip(self._x(k.ravel()) / self._x(self.highest), 0, 1) * knots[-1]
        return (
            BSpline.design_matrix(x, knots, 5).toarray().reshape(*k.shape, -1) * np.sqrt(k / 0.02)[..., None]
        )

    def guess(self, rng: np.random.Generator) -> np.ndarray:
        """The coefficients (3, spline) of three rough power laws, drawn from `rng`, to start a fit with."""
        k = np.geomspace(_LOWEST, self.highest, 1000)
        centres = np.interp(np.arange(len(self)) - 2, self._x(k), k) / 0.02
        return centres ** rng.uniform(-1.5, 1.5, (3, 1)) * (1 + 0.3 * rng.standard_normal((3, len(self))))


def tabulate(cosmology: Cosmology, lmax: int, function: Function, highest: float) -> Arrays:
    """Every value of S that the fit will use: on random triangles, and on lines where one side varies.

    Parameters
    ----------
    cosmology : Cosmology
    lmax : int
        It decides which k matter.
    function : callable
        F, which is refused unless it is real, finite and symmetric.
    highest : float
        The largest k, in 1/Mpc.

    Returns
    -------
    dict of arrays
        "k" (3, triangle) holds the sides, "weight" (triangle,) how much each triangle counts, and "values" is
        S times that weight. "line_k", "line_weight" and "line_values" are the same as (line, point).
    """
    rng = np.random.default_rng(0)
    size = _FITTED + _UNSEEN
    scale = max(1.2 * lmax / cosmology.distances()["recombination"], 0.02)

    def draw(low: Any, high: Any, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points that are half the time uniform in k and else in ln k, and the width that each stands for."""
        k = np.where(u < 0.5, low + (high - low) * 2 * u, low * (high / low) ** (2 * u - 1))
        return k, 2 / (1 / (high - low) + 1 / (k * np.log(high / low)))

    def seen(k: np.ndarray) -> np.ndarray:
        """How much S² counts. It favours low k more than the Fisher sum does, to serve noisy surveys too."""
        return k.sum(axis=0) ** -2 / (1 + (k.max(axis=0) / scale) ** 4) / (1 + (1e-4 / k.min(axis=0)) ** 4)

    def shape(k: np.ndarray) -> np.ndarray:
        values = evaluate(k.reshape(3, -1)).reshape(k.shape[1:])
        return values / (6 * cosmology.potential_power(k).prod(axis=0) ** (2 / 3))

    k3, dk3 = draw(3 * _LOWEST, highest, rng.random(size))
    k1, dk1 = draw(_LOWEST, k3, rng.random(size))
    dk2 = np.minimum(k3 - k1, k1)
    k = np.array([k1, k3 - dk2 * rng.uniform(1e-6, 1, size) * (1 - 1e-6), k3])
    evaluate = _vectorised(function, k[:, :8])
    weight = np.sqrt(dk1 * dk2 * dk3 * seen(k))
    values = weight * shape(k)
    if not values.any():
        raise InputError(
            f"the function is zero for every k from {_LOWEST:g} to {highest:.2g}: take k in 1/Mpc."
        )
    if (size_of_s := np.linalg.norm(values) / np.linalg.norm(weight)) > 3e4:
        warnings.warn(
            f"the function is {size_of_s:.0e} times (P1 P2 P3)^⅔, which is far from weakly non-Gaussian: "
            "if it is a shape function S, multiply it by 6 (P1 P2 P3)^⅔, with P = cosmology.potential_power.",
            BispectraWarning,
            stacklevel=4,
        )
    for order in ([1, 0, 2], [0, 2, 1]):
        if np.linalg.norm(weight * shape(k[order]) - values) > 1e-4 * np.linalg.norm(values):
            raise InputError("the function is not symmetric in k1, k2 and k3: sum it over their six orders.")
    chosen = rng.choice(size, _LINES, p=values**2 / (values @ values))
    a, b = rng.permuted(k[:, chosen], axis=0)[:2, :, None]
    along, step = draw(
        np.maximum(abs(a - b), _LOWEST),
        np.minimum(a + b, highest),
        (np.arange(_ALONG) + rng.uniform(0.1, 0.9, _ALONG)) / _ALONG,
    )
    lines = np.array(np.broadcast_arrays(along, a, b))
    line_weight = np.sqrt(step * seen(lines))
    return {
        "k": k, "weight": weight, "values": values, "highest": np.array(highest),
        "line_k": along, "line_weight": line_weight, "line_values": line_weight * shape(lines),
    }  # fmt: skip


def _vectorised(function: Function, probe: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """`function` for an array (3, n). It gets one triangle at a time if it fails or differs on many."""

    def singly(k: np.ndarray) -> np.ndarray:
        return np.array([function(*sides) for sides in k.T]).reshape(k.shape[1])

    def in_arrays_of_one(k: np.ndarray) -> np.ndarray:
        return np.array([function(*sides[:, None].copy()) for sides in k.T]).reshape(k.shape[1])

    def at_once(k: np.ndarray) -> np.ndarray:
        return np.broadcast_to(function(*k.copy()), k.shape[1:])

    def checked(way: Callable[[np.ndarray], np.ndarray], k: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                values = way(k)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"the function fails ({type(error).__name__}: {error}): it must take k1, k2 and k3 in 1/Mpc, "
                "and return one number for each triangle."
            ) from error
        if values.dtype.kind not in "fiub":
            raise InputError(f"the function returns values of type {values.dtype}: return real numbers.")
        if (bad := ~np.isfinite(values)).any():
            sides = ", ".join(f"{side:.3g}" for side in k[:, bad.argmax()])
            raise InputError(
                f"the function is not finite at k = {sides} per Mpc: it must be so on every triangle."
            )
        return values.astype(float)

    try:
        way = singly
        expected = checked(singly, probe)
    except InputError:
        way = in_arrays_of_one
        expected = checked(in_arrays_of_one, probe)
    with suppress(InputError):
        way = at_once if np.allclose(checked(at_once, probe), expected, rtol=1e-5, atol=0) else way
    return lambda k: checked(way, k)


def separate(table: Arrays, rtol: float) -> Arrays:
    """Fit S by one product of splines after another, until the fit is good enough or stops improving.

    Parameters
    ----------
    table : dict of arrays
        From `tabulate`.
    rtol : float
        The share of S² that the fit may miss, on triangles that it has not seen.

    Returns
    -------
    dict of arrays
        "splines" holds the attributes of the `Splines`. "fit" holds the coefficients (term, 3, spline), and
        "finer" those of a fit with more terms, to check it by. "missed" is the share of S² that this misses.
    """
    splines = _resolving_splines(table, rtol)
    rng = np.random.default_rng(0)
    basis = splines(table["k"])
    unit = np.linalg.norm(table["values"]) / np.linalg.norm(table["weight"])

    def problem(part: slice) -> _Products:
        weight = table["weight"][part]
        values = table["values"][part]
        norm = np.linalg.norm(table["values"]) * np.sqrt(len(values) / len(table["values"]))
        return _Products(basis[:, part], weight * unit / norm, values / norm)

    unseen = problem(slice(_FITTED, None))
    x = np.zeros((0, len(splines)))
    fits: list[np.ndarray] = []
    missed: list[float] = []
    for terms in progress(count(1), "separating the function"):
        seen = problem(slice(min(_FITTED, 3000 + 30 * terms * len(splines))))
        seen = replace(seen, penalty=max(1e-8, 3e-5 * min(missed, default=1)))  # firm while the fit is rough
        rest = replace(seen, values=seen.values - seen.model(x))
        added = min(
            (minimise(rest, rest.scaled(splines.guess(rng)), 0, 0.9) for _ in range(3)), key=rest.loss
        )
        starts = [np.vstack([x, added])]
        if terms > 1 and starts[0].size < 400:  # while it is cheap, try afresh too, against local minima
            starts += [np.vstack([seen.scaled(splines.guess(rng)) for _ in range(terms)])]
        x = min((minimise(seen, _balanced(start), rtol / 10, 0.97) for start in starts), key=seen.loss)
        fits.append(x.reshape(terms, 3, -1))
        missed.append(unseen.loss(x))
        stalled = terms > 5 and min(missed[-3:]) > 0.7 * min(missed[:-3])
        if terms > 1 and (missed[-2] < rtol or stalled or terms > _MOST_TERMS or x.size > _MOST_PARAMETERS):
            break
    best = int(np.argmax(np.array(missed) <= max(rtol, 1.3 * min(missed[:-1]))))
    return {
        "splines": np.array([splines.per_log, splines.per_k, splines.highest]),
        "fit": np.cbrt(unit) * fits[best], "finer": np.cbrt(unit) * fits[-1], "missed": np.array(missed[-1]),
    }  # fmt: skip


def spline_terms(cosmology: Cosmology, splines: Splines, coefficients: np.ndarray) -> list[Term]:
    """The terms of F that `primordial` takes, from the `coefficients` (term, 3, spline) of `splines`.

    Each leg is its spline times P(k)^⅔ of the `cosmology`.
    """

    def leg(row: np.ndarray) -> Function:
        return lambda k: cosmology.potential_power(k) ** (2 / 3) * (splines(k) @ row)

    return [(1.0, leg(x), leg(y), leg(z)) for x, y, z in coefficients]


def _resolving_splines(table: Arrays, rtol: float) -> Splines:
    """The fewest splines that follow S along the lines, or else those that do best for their number."""
    spacings = product((1.5, 3, 6, 12), (0, 30, 60, 120, 200, 300, 450))
    choices = sorted((Splines(*spacing, float(table["highest"])) for spacing in spacings), key=len)
    tried: list[tuple[float, Splines]] = []
    for splines in (choice for choice in choices if len(choice) <= _MOST_SPLINES):
        missed = 0.0
        for k, weight, values in zip(
            table["line_k"], table["line_weight"], table["line_values"], strict=True
        ):
            design = splines(k) * weight[:, None]
            design = design[:, design.any(axis=0)]
            design /= np.linalg.norm(design, axis=0)
            x = np.linalg.solve(design.T @ design + 1e-12 * np.eye(design.shape[1]), values @ design)
            missed += np.sum((design @ x - values) ** 2) / (values @ values or 1) / _LINES
        if missed < rtol / 10:
            return splines
        tried.append((missed, splines))
    if (least := min(missed for missed, _ in tried)) > 0.02:
        raise InputError(
            f"the function varies too fast in k: the finest splines miss {least:.0%} of it. "
            "Lower its frequency, or separate it by hand and use `primordial`."
        )
    return min(tried, key=lambda entry: (entry[0] > 0.02, entry[0] * len(entry[1]) ** 3))[1]


def _balanced(x: np.ndarray) -> np.ndarray:
    """The same terms, with the three factors of each at one size."""
    sizes = np.linalg.norm(x, axis=1).reshape(-1, 3)
    return x * (np.cbrt(sizes.prod(axis=1, keepdims=True)) / sizes).reshape(-1, 1)


@dataclass(frozen=True)
class _Products:
    """The least-squares problem for the coefficients (3 × term, spline)."""

    basis: np.ndarray
    """(side, triangle, spline)."""
    weight: np.ndarray
    values: np.ndarray
    penalty: float = 0
    """The cost of the terms' size. Large terms would cancel on the triangles, but not off them."""

    def _factors(self, x: np.ndarray) -> np.ndarray:
        """(side, factor, term, triangle)."""
        return (x @ self.basis.swapaxes(1, 2)).reshape(3, len(x) // 3, 3, len(self.weight)).swapaxes(1, 2)

    def terms(self, x: np.ndarray) -> np.ndarray:
        """The weighted value of each term, as (term, triangle)."""
        p, q, r = self._factors(x)
        return self.weight / 6 * sum(p[a] * q[b] * r[c] for a, b, c in ORDERS)

    def model(self, x: np.ndarray) -> np.ndarray:
        """The weighted value of the fit on each triangle."""
        return self.terms(x).sum(axis=0)

    def loss(self, x: np.ndarray) -> float:
        """The squared misfit, plus the penalty."""
        terms = self.terms(x)
        return float(np.sum((terms.sum(axis=0) - self.values) ** 2) + self.penalty * np.vdot(terms, terms))

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """`x`, brought to the size of the values."""
        return x * np.cbrt(np.linalg.norm(self.values) / np.linalg.norm(self.model(x)))

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """See `least_squares.Problem`."""
        f = self._factors(x)
        terms = self.terms(x)
        size = 3 * x.shape[1]
        others = np.zeros_like(f)  # what multiplies each factor on each side
        for (a, b, c), side in product(ORDERS, range(3)):
            others[side, a] += f[side - 1, b] * f[side - 2, c]
        others = (others * self.weight / 6).transpose(3, 2, 1, 0).reshape(len(self.weight), len(x), 3)
        jacobian = (others @ self.basis.swapaxes(0, 1)).reshape(len(self.weight), -1)
        hessian = jacobian.T @ jacobian
        gradient = (self.values - terms.sum(axis=0)) @ jacobian
        for i, term in enumerate(terms):
            own = slice(i * size, (i + 1) * size)
            hessian[own, own] *= 1 + self.penalty
            gradient[own] -= self.penalty * term @ jacobian[:, own]
        return hessian, gradient, lambda y: self.model(y) @ jacobian
