"""Shapes that depend on each other, to within their accuracy, have no joint fit."""

from itertools import permutations

import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.forecasting.degeneracy import degenerate_sets

WMAP3, PLANCK = bs.Cosmology.preset("wmap3"), bs.Survey.preset("planck")
FAMILY = ("equilateral", "orthogonal", "flattened")


def inexact_fisher(exact, accuracy, seed=0):
    """The Fisher matrix of the vectors `exact`, each with a random error and in a unit of its own."""
    rng = np.random.default_rng(seed)
    exact = exact / np.linalg.norm(exact, axis=1, keepdims=True)
    errors = rng.standard_normal(exact.shape)
    errors *= np.sqrt(accuracy) / np.linalg.norm(errors, axis=1, keepdims=True)
    vectors = (exact + errors) * 10 ** rng.uniform(-8, 8, (len(exact), 1))
    return vectors @ vectors.T


@pytest.mark.parametrize("accuracy", [0, 1e-8, 1e-4, 1e-3])
def test_only_the_shapes_that_take_part_are_named_in_any_order(accuracy):
    a, b, c, d = np.random.default_rng(1).standard_normal((4, 30))
    shapes = {"a": a, "b": b, "a - 2b": a - 2 * b, "like a": a + d, "c": c, "-c": -c}
    for names in list(permutations(shapes))[::37]:
        matrix = inexact_fisher(np.array([shapes[name] for name in names]), accuracy)
        found = {frozenset(members) for members in degenerate_sets(matrix, names, accuracy)}
        assert found == {frozenset(["a", "b", "a - 2b"]), frozenset(["c", "-c"])}


def test_sets_that_share_a_shape_are_merged():
    a, b, c = np.eye(3, 10)
    matrix = inexact_fisher(np.array([a, b, c, a + b, a - b]), 1e-4)
    assert degenerate_sets(matrix, "abcde", 1e-4) == (("a", "b", "d", "e"),)


def test_the_bound_is_that_of_errors_that_point_apart():
    """Two copies of a shape, each wrong by √ε, are at most 4ε apart, so 1 − r ≤ 2ε. The margin doubles it."""
    for gap, expected in ((3.9e-4, (("a", "b"),)), (4.1e-4, ())):
        correlation = [[1, 1 - gap], [1 - gap, 1]]
        assert degenerate_sets(correlation, "ab", 1e-4) == expected
        assert degenerate_sets(correlation, "ab", 1e-6) == ()


def test_a_fit_records_its_distance_from_the_whole_shape():
    whole, cl = bs.shapes.equilateral(WMAP3, 24, sampling=bs.Sampling(r=0.2)), WMAP3.cl(24)
    compressed = bs.compress(whole, cl, rtol=1e-3)
    optimized = bs.optimize(whole, cl, rtol=1e-5).bispectrum
    assert whole.accuracy == 0
    for fit in (compressed, optimized):
        total, distance = np.diag(oracles.fisher([whole, whole - fit], cl))
        assert 1 / 2 < fit.accuracy / (distance / total) < 2  # the margin that `degenerate_sets` allows
    assert bs.optimize(optimized, cl, rtol=1e-2).bispectrum.accuracy > optimized.accuracy


def test_a_forecast_keeps_each_error_alone_and_names_the_set():
    fisher = bs.forecast(["local", *FAMILY], PLANCK, WMAP3, lmax=32)
    assert fisher.degenerate == fisher.select(FAMILY).degenerate == (FAMILY,)
    with pytest.raises(bs.InputError, match="shapes equilateral, orthogonal, flattened are degenerate"):
        fisher.sigma_marginalized  # noqa: B018
    assert "are degenerate" in fisher._repr_html_() and "σ, joint" not in fisher._repr_html_()
    rest = bs.forecast(["local", *FAMILY[:2]], PLANCK, WMAP3, lmax=32)
    assert fisher.sigma[:3] == pytest.approx(rest.sigma)
    assert not rest.degenerate and (rest.sigma_marginalized > rest.sigma).all()


@pytest.mark.parametrize("method", ["position", "harmonic"])
def test_whole_shapes_are_degenerate_to_within_rounding(method):
    builders = bs.shapes.SHAPES | bs.shapes.TEMPLATES
    shapes = [builders[name](WMAP3, 32, sampling=bs.Sampling(r=0.05)) for name in ("local", *FAMILY)]
    assert bs.fisher_matrix(shapes, WMAP3.cl(32), method=method).degenerate == (FAMILY,)
