"""The three averages of the Monte Carlo: the linear term, the normalisation and the variance (Section VII B).

`montecarlo` makes a `Draw` of each simulation, and `Averages` sums the draws in memory that does not grow
without bound. Here a_lm are held as real vectors, whose dot product is the paper's sum over all l and m.
"""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..core.alm import alm_lmax
from ..core.cache import Arrays
from .running import Covariance, Mean, most_deviations, no_samples

FEWEST_PAIRS = 10
"""Fewer projections than this say little of the linear term's scatter, or of what the controls can remove."""

_NUDGE = 1e-4
"""A step, in standard deviations, that is small enough for a function's response to be linear."""


def as_vectors(alm: np.ndarray) -> np.ndarray:
    """Complex `alm` (..., field, n) as real vectors (..., component).

    Only m ≥ 0 is stored, so each m > 0 is scaled by √2 to stand for −m as well.
    """
    scaled = alm * np.where(np.arange(alm.shape[-1]) > alm_lmax(alm), np.sqrt(2), 1).astype(alm.real.dtype)
    return np.ascontiguousarray(scaled).view(scaled.real.dtype).reshape(*alm.shape[:-2], -1)


def as_alm(vectors: np.ndarray, fields: int) -> np.ndarray:
    """The a_lm of so many `fields` that `as_vectors` turned into these `vectors`."""
    scaled = np.ascontiguousarray(vectors, float).reshape(*vectors.shape[:-1], fields, -1).view(complex)
    return scaled / np.where(np.arange(scaled.shape[-1]) > alm_lmax(scaled), np.sqrt(2), 1)


@dataclass(frozen=True)
class Draw:
    """What one simulated map d contributes, given the map filter F. Each a_lm is a real vector."""

    filtered: np.ndarray
    """(component,): the filtered map x = F d."""
    gradients: np.ndarray
    """(shape, component): ∇T[x], whose mean is the linear term."""
    controls: np.ndarray | None = None
    """(shape, component): ∇T of the same sky without its mask. It has zero mean, and a similar scatter."""
    response: tuple[np.ndarray, np.ndarray] | None = None
    """Two sets of vectors whose covariance is 3 N: see `montecarlo.optimal_route` and `suboptimal_route`."""
    spread: np.ndarray | None = None
    """(shape, component): F C Fᵀ ∇T[x], whose covariance with `gradients` is 3 V."""
    unmasked: np.ndarray | None = None
    """(component,): the filtered map without a mask, from whose gradients `controls` are made."""
    excess: np.ndarray | None = None
    """(shape, shape): the control's sample of its Fisher matrix F less F itself, over the row's F_aa."""


class Measured(NamedTuple):
    """A matrix from the Monte Carlo, with its error."""

    value: np.ndarray
    """(row, column)."""
    errors: np.ndarray
    """(direction, row, column), as in `Mean.errors`. N and V count the directions alike."""


@dataclass(frozen=True)
class Averages:
    """Everything that the Monte Carlo has learnt.

    Notes
    -----
    The estimate takes the linear term in the product x · ⟨∇T⟩ with a filtered map x. To find the error of
    that product, we keep the latest few filtered simulations as *probes*, and project each new ∇T on them.
    It is the difference of two successive ∇T that is projected, as that removes their mean.
    """

    depth: int
    """How many earlier filtered maps serve as probes."""
    count: int = 0
    """The number of simulations."""
    mean: np.ndarray = no_samples()
    """(2 × shape, component): the mean of the gradients, and below them that of the controls."""
    last: np.ndarray = no_samples()
    """(2 × shape, component): the latest gradients and controls."""
    probes: np.ndarray = no_samples()
    """(map, component): the latest filtered maps, the newest first."""
    projections: Mean = Mean()
    """(2 × shape, 2 × shape): the covariance of x · ∇T for the gradients and the controls."""
    response: Covariance = Covariance()
    """3 N, with a row for each fitted shape and a column for each shape that the sky might hold."""
    variance: Covariance = Covariance()
    """3 V, if the draws have a `Draw.spread`."""
    excess: Mean = Mean()
    """(shape, shape): the `Draw.excess` that lies in each sample of `response`, if the draws have one."""
    mean_excess: np.ndarray = no_samples()
    """(shape, shape): the plain mean of `Draw.excess`."""

    def add(self, draw: Draw) -> "Averages":
        """These averages with the `draw` of one more simulation."""
        controls = np.zeros_like(draw.gradients) if draw.controls is None else draw.controls
        latest = np.vstack([draw.gradients, controls])
        earlier_probes = self.probes[: self.depth] if self.count > 0 else ()
        return replace(
            self if draw.excess is None else self._with_excess(draw.excess),
            count=self.count + 1,
            mean=self.mean + (latest.astype(float) - self.mean) / (self.count + 1),
            last=latest,
            probes=np.vstack([draw.filtered, *earlier_probes]),
            projections=self._projected(latest),
            response=self.response if draw.response is None else self.response.add(*draw.response),
            variance=self.variance if draw.spread is None else self.variance.add(draw.gradients, draw.spread),
        )

    def _with_excess(self, excess: np.ndarray) -> "Averages":
        """A sample of `response` is taken about the mean of the earlier ones, so it has a share of theirs."""
        earlier = self.response.count
        step = (excess - self.mean_excess) / (earlier + 1)
        samples = self.excess.add(excess - step) if earlier else self.excess
        return replace(self, excess=samples, mean_excess=self.mean_excess + step)

    def _projected(self, latest: np.ndarray) -> Mean:
        """`projections` with the `latest` gradients. The newest probe made `last`, so it is left out."""
        if self.count < 2:
            return self.projections
        dots = ((latest - self.last) @ self.probes[1:].T).astype(float)
        probes = dots.shape[1]
        return self.projections.add(dots @ dots.T / (2 * probes), weight=probes / self.depth)

    @property
    def pairs(self) -> int:
        """How many projections of a gradient on a probe there have been."""
        return round(self.projections.weight * self.depth)

    def linear_term(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean gradient ⟨∇T[F d]⟩ of each shape, whose product with a filtered map is the linear term.

        The controls, which are not in the paper, have a true mean of zero. So any multiple β of their
        measured mean can be subtracted without bias, and we take the β that leaves the least scatter::

            ⟨∇T⟩ = mean(gradients) − β mean(controls),    β = Cov(gradient, control) / Var(control)

        Returns
        -------
        mean_gradient : (shape, component) array
            ⟨∇T⟩.
        scatter : (shape, shape) array
            The covariance of the errors in x · ⟨∇T⟩, for a typical filtered map x.
        """
        beta, scatter = control_multiples(self.projections.value, self.pairs)
        return np.hstack([np.eye(len(beta)), -np.diag(beta)]) @ self.mean, scatter / self.count

    def normalisation(self) -> Measured:
        """N_ab, the mean of shape a's numerator T[x] − x · ⟨∇T⟩ in skies with shape b at unit amplitude.

        It is the paper's F_E. The first columns are the fitted shapes, and the others follow them.
        """
        products = self.response.products
        if self.excess.count == 0:
            return Measured(products.value / 3, products.errors / 3)
        value = steadied(products.value / 3, self.excess.value)
        # The errors of the two go together, so both are nudged along each direction at once.
        nudged = steadied(
            (products.value + _NUDGE * products.errors) / 3, self.excess.value + _NUDGE * self.excess.errors
        )
        return Measured(value, (nudged - value) / _NUDGE)

    def numerator_variance(self, optimal: bool) -> Measured:
        """V_ab, the covariance of the numerators of shapes a and b among Gaussian skies.

        Parameters
        ----------
        optimal : bool
            Whether the map filter is the C⁻¹ of the simulations. Then V = N (Appendix A).

        Notes
        -----
        For any other filter, V = Cov(∇T, F C Fᵀ ∇T) / 3 (Appendix B). Where F C Fᵀ cannot be applied, the
        probes stand in for it, since it is the covariance ⟨x xᵀ⟩ of filtered maps.
        """
        shapes = len(self.mean) // 2
        if optimal:
            value, errors = self.normalisation()
            return Measured(value[:, :shapes], errors[:, :, :shapes])
        if self.variance.count > 0:
            return Measured(self.variance.products.value / 3, self.variance.products.errors / 3)
        projections = self.projections.select(np.arange(shapes), np.arange(shapes))
        # Successive projections share a simulation, which raises the variance of their mean by a half.
        errors = np.sqrt(1.5) * projections.errors / 3
        # These errors are independent of those of N, so they take the directions after N's.
        unshared = np.zeros((len(self.response.products.outer), shapes, shapes))
        return Measured(projections.value / 3, np.concatenate([unshared, errors]))

    def select(self, rows: np.ndarray, columns: np.ndarray) -> "Averages":
        """The averages of the same simulations for fewer shapes, or for another order of them.

        Parameters
        ----------
        rows : int array
            The fitted shapes to keep.
        columns : int array
            The columns of `normalisation` to keep, which begin with `rows`.
        """
        with_controls = np.concatenate([rows, rows + len(self.mean) // 2])
        return replace(
            self,
            mean=self.mean[with_controls],
            last=self.last[with_controls],
            projections=self.projections.select(with_controls, with_controls),
            response=self.response.select(rows, columns),
            variance=self.variance.select(rows, rows),
            excess=self.excess.select(rows, rows),
            mean_excess=self.mean_excess[np.ix_(rows, rows)] if self.mean_excess.ndim else self.mean_excess,
        )

    def to_arrays(self) -> Arrays:
        """Every number, under a name such as "response.products.total"."""
        return _flatten(self, "")

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Averages":
        """The averages from the `arrays` of `to_arrays`."""
        return _rebuild(cls, arrays, "")


def steadied(normalisation: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The `normalisation` N (..., row, column), less the scatter that it shares with the controls.

    If the simulations happen to have too much power, their controls have too much as well. The controls'
    `excess` e (..., row, row) over their known mean is therefore taken out::

        N_ab ← N_ab − N_aa e_ab / (1 + e_aa)

    On the diagonal that is N_aa / (1 + e_aa). A column whose shape is not fitted has no control, and is
    divided by the same number, so that a bias N_ab / N_aa stays as it is.
    """
    rows = excess.shape[-1]
    scaled = normalisation / (1 + np.diagonal(excess, axis1=-2, axis2=-1)[..., None])
    diagonal = np.diagonal(scaled, axis1=-2, axis2=-1)[..., None]
    return np.concatenate([normalisation[..., :rows] - diagonal * excess, scaled[..., rows:]], axis=-1)


def control_multiples(covariance: np.ndarray, pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """The β of `Averages.linear_term` for each shape, and the scatter that one simulation then leaves.

    `covariance` is the value of `Averages.projections`, which came from so many `pairs`.
    """
    shapes = len(covariance) // 2
    with_control = np.diagonal(covariance, shapes)
    of_control = np.diagonal(covariance)[shapes:]
    fitted = (of_control > 0) & (pairs >= FEWEST_PAIRS)
    beta = with_control / np.where(fitted, of_control, np.inf)
    # A β that is fitted to k pairs flatters their scatter by 1/k, and adds as much to it.
    penalty = np.where(fitted, np.sqrt(1 + 2 / max(pairs - 2, 1)), 1)
    penalised = penalty[:, None] * np.hstack([np.eye(shapes), -np.diag(beta)])
    # On an even sky with no mask the control is perfect, and rounding could leave a negative variance.
    rounding = 1e-12 * np.diag(np.diagonal(covariance)[:shapes])
    return beta, penalised @ covariance @ penalised.T + rounding


def matrix_memory(shapes: int, columns: int) -> float:
    """The most bytes that the matrices of `Averages` take, with the copies that an estimate makes of them.

    Parameters
    ----------
    shapes, columns : int
        The numbers of rows and columns of `Averages.normalisation`. The gradients are not counted.
    """
    projections = most_deviations(2 * shapes) * (2 * shapes) ** 2
    response_and_variance = (
        most_deviations(shapes) * shapes * (columns + shapes)
    )  # or the excess, in V's place
    return 8.0 * (2 * projections + 8 * response_and_variance)


def _flatten(value: Any, path: str) -> Arrays:
    if not is_dataclass(value):
        return {path.removeprefix("."): np.asarray(value)}
    arrays: Arrays = {}
    for member in fields(value):
        arrays |= _flatten(getattr(value, member.name), f"{path}.{member.name}")
    return arrays


def _rebuild(kind: Any, arrays: Arrays, path: str) -> Any:
    if not is_dataclass(kind):
        array = arrays[path.removeprefix(".")]
        return kind(array) if kind in (int, float) else array
    members = [_rebuild(member.type, arrays, f"{path}.{member.name}") for member in fields(kind)]
    return kind(*members)  # type: ignore[operator]
