"""A mean and a covariance that take in one sample at a time, and know their own Monte Carlo error.

Both are immutable: `add` returns a new object. So an interrupt can never leave one half updated.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


def no_samples() -> Any:
    """The default of a dataclass field that holds a sum: a zero that broadcasts to any shape."""
    return field(default_factory=lambda: np.zeros(()))


def most_deviations(rows: int) -> int:
    """How many deviations a `Mean` keeps apart, if each of its samples is a matrix with so many `rows`.

    Small matrices keep 1024, which is every sample of an ordinary run. Large ones keep a few megabytes of
    them, but at least 32, which give a Monte Carlo error to about 12% of itself.
    """
    return int(np.clip(2**18 // rows**2, 32, 1024))


@dataclass(frozen=True)
class Mean:
    """The mean of independent samples, each weighted by its inverse variance, and the error of that mean.

    Notes
    -----
    The samples are matrices with a row for each shape. The errors of their entries are correlated, and a
    table of those correlations would grow as the fourth power of the number of shapes. So we keep instead
    each sample's deviation from the mean of those before it. The deviations are uncorrelated with each other,
    and their outer products add up to the samples' scatter (Welford's identity). Once there are
    `most_deviations` of them, each new one is added to an earlier one. The cross terms that this brings in
    average to zero, so the error stays unbiased while the memory stops growing.
    """

    count: int = 0
    """The number of samples."""
    total: np.ndarray = no_samples()
    """The weighted sum of the samples."""
    outer: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """(deviation, ...): the arrays whose outer products add up to the scatter of the samples."""
    shortfall: float = 0.0
    """By how much the weights sum to less than `count`."""

    def add(self, sample: np.ndarray, weight: float = 1.0) -> "Mean":
        """The mean with one more `sample`, whose inverse variance is proportional to `weight`."""
        deviations = self.outer
        if self.count > 0:
            deviation = (sample - self.value) * np.sqrt(weight * self.weight / (self.weight + weight))
            if len(deviations) < most_deviations(len(np.atleast_1d(sample))):
                deviations = np.concatenate([deviations.reshape(-1, *deviation.shape), deviation[None]])
            else:
                deviations = deviations.copy()
                deviations[self.count % len(deviations)] += deviation
        return Mean(self.count + 1, self.total + weight * sample, deviations, self.shortfall + 1 - weight)

    @property
    def weight(self) -> float:
        """The sum of the weights."""
        return self.count - self.shortfall

    @property
    def value(self) -> np.ndarray:
        """The mean, with the shape of one sample."""
        return self.total / self.weight

    @property
    def errors(self) -> np.ndarray:
        """(direction, ...): independent ways in which `value` may be off, each by one standard deviation."""
        return self.outer.reshape(-1, *self.total.shape) / np.sqrt(self.weight * (self.count - 1))

    @property
    def error(self) -> np.ndarray:
        """The standard error of each entry of `value`."""
        return np.linalg.norm(self.errors, axis=0)

    @property
    def covariance(self) -> np.ndarray:
        """(entry, entry): the covariance of the errors of the flattened `value`. It can be very large."""
        errors = self.errors.reshape(-1, self.total.size)
        return errors.T @ errors

    def select(self, rows: np.ndarray, columns: np.ndarray) -> "Mean":
        """The mean that these `rows` and `columns` of each sample would have given."""
        if self.count == 0:
            return self
        deviations = self.outer.reshape(-1, *self.total.shape)[:, rows[:, None], columns]
        return Mean(self.count, self.total[rows[:, None], columns], deviations, self.shortfall)


@dataclass(frozen=True)
class Covariance:
    """Cov(x, y) = ⟨x · y⟩ − ⟨x⟩ · ⟨y⟩, between each vector x of one set and each vector y of another.

    It is unbiased for any number of samples, by Welford's update.
    """

    count: int = 0
    """The number of samples."""
    left: np.ndarray = no_samples()
    """(row, component): the mean of each x."""
    right: np.ndarray = no_samples()
    """(column, component): the mean of each y."""
    products: Mean = Mean()
    """(row, column): the covariance itself."""

    def add(self, left: np.ndarray, right: np.ndarray) -> "Covariance":
        """The covariance with one more sample: the vectors x as the rows of `left`, and y as `right`."""
        count = self.count + 1
        x = left.astype(float) - self.left
        y = right.astype(float) - self.right
        products = self.products
        if count > 1:
            products = products.add(x @ y.T * (count - 1) / count)
        return Covariance(count, self.left + x / count, self.right + y / count, products)

    def select(self, rows: np.ndarray, columns: np.ndarray) -> "Covariance":
        """The covariance between the vectors x numbered `rows`, and the vectors y numbered `columns`."""
        if self.count == 0:
            return self
        products = self.products.select(rows, columns)
        return Covariance(self.count, self.left[rows], self.right[columns], products)
