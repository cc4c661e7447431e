"""The running mean against the plain formulae, and its errors once the samples are too many to keep."""

import numpy as np
import pytest

from bispectra.estimation import running
from bispectra.estimation.averages import Averages
from bispectra.estimation.earlier_formats import upgraded
from bispectra.estimation.running import Mean


def mean_of(samples, weights=None):
    mean = Mean()
    for i, sample in enumerate(samples):
        mean = mean.add(sample, 1.0 if weights is None else weights[i])
    return mean


def correlated_samples(rng, count):
    """Matrices (2, 3) about a large mean, whose entries share a part of their scatter."""
    return 50 + rng.standard_normal((count, 2, 3)) + rng.standard_normal((count, 1, 1))


def test_a_weighted_mean_and_its_errors_are_the_plain_ones():
    rng = np.random.default_rng(0)
    samples = correlated_samples(rng, 30)
    weights = rng.uniform(0.1, 1, 30)
    mean = mean_of(samples, weights)
    np.testing.assert_allclose(mean.value, np.average(samples, axis=0, weights=weights))
    plain = np.cov(samples.reshape(30, -1).T, aweights=weights, ddof=0) / 29
    np.testing.assert_allclose(mean.covariance, plain)


def test_errors_stay_unbiased_when_deviations_are_merged(monkeypatch):
    monkeypatch.setattr(running, "most_deviations", lambda rows: 8)
    rng = np.random.default_rng(0)
    means = [mean_of(correlated_samples(rng, 50)) for _ in range(300)]
    assert len(means[0].outer) == 8
    # 300 × 8 deviations give each entry to 0.06.
    np.testing.assert_allclose(50 * np.mean([m.covariance for m in means], axis=0), np.eye(6) + 1, atol=0.24)


@pytest.mark.parametrize("count", [4, 40])
def test_format_2s_table_of_products_gives_the_same_errors(count):
    rng = np.random.default_rng(0)
    response = correlated_samples(rng, count)
    variance = 1e-8 * (response[:, :, :2] + rng.standard_normal((count, 2, 2)))
    n, v = response.reshape(count, -1), variance.reshape(count, -1)
    arrays = Averages(depth=8).to_arrays() | {"cross": n.T @ v, "setting shape a": np.ones(3)}
    for name, samples, flat in (("response", response, n), ("variance", variance, v)):
        old = {"count": np.array(count), "total": samples.sum(axis=0), "outer": flat.T @ flat}
        arrays |= {f"{name}.products.{key}": value for key, value in old.items()}
    header = {"version": 2, "settings": {"list of shapes": ["a"]}}
    averages = Averages.from_arrays(upgraded(header, arrays)[1])
    errors = np.hstack(
        [
            averages.response.products.errors.reshape(-1, 6),
            1e8 * averages.variance.products.errors.reshape(-1, 4),
        ]
    )
    np.testing.assert_allclose(errors.T @ errors, np.cov(np.hstack([n, 1e8 * v]).T) / count, atol=1e-8)
