"""The Monte Carlo against the dense sums of Appendices A and B, on a small sky."""

from dataclasses import replace
from functools import cache

import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.core.alm import resize
from bispectra.estimation.averages import as_vectors
from bispectra.estimation.montecarlo import gaussian_map

LMAX, SIMS = 6, 400


@cache
def setting(fields, kind):
    """Three overlapping shapes, a filter, and its exact linear term, normalisation and variance."""
    o = oracles.toy_observation(fields, LMAX, nside=3)
    a, b, c = (oracles.random_shape(LMAX, 3, fields, seed) for seed in range(3))
    shapes = [a, b + a * 0.7, c + a * 0.5]
    y, covariance, inverse = oracles.dense_model(o)
    if kind == "optimal":
        filter, f = bs.ConjugateGradientFilter(o), y.T @ inverse
    else:
        filter = bs.IsotropicFilter(o)
        pixels = np.eye(o.weight.size).reshape(-1, *o.weight.shape)
        f = np.array([oracles.from_alm(filter.apply(pixel), LMAX) for pixel in pixels]).T
        filter = filter if kind == "isotropic" else bs.LinearFilter(o, filter.apply)
    tensors = np.array([oracles.three_point(shape) for shape in shapes])

    def contract(m):
        return np.einsum("aijk,il,jm,kn,blmn->ab", tensors, m, m, m, tensors, optimize=True) / 6

    filtered = f @ covariance @ f.T
    return (
        shapes,
        filter,
        f,
        tensors,
        np.einsum("aijk,jk->ai", tensors, filtered) / 2,
        contract(f @ y),
        contract(filtered),
    )


def assert_matches(estimator, fields, kind, data=lambda maps: maps):
    _, filter, f, tensors, linear, response, variance = setting(fields, kind)
    o = filter.observation
    maps = o.observe(o.sky(1)) + o.noise(2)
    x = f @ maps.ravel()
    cubic = (tensors @ x @ x @ x / 6)[:2]
    result = estimator.estimate(data(maps))
    assert result.sigma_error.max() < 0.05
    for fit, matrix in ((result.independent, response[:2, :2] * np.eye(2)), (result.joint, response[:2, :2])):
        solver = np.linalg.inv(matrix)
        sigma = np.sqrt(np.diag(solver @ variance[:2, :2] @ solver.T))
        np.testing.assert_allclose(fit.sigma, sigma, rtol=4 * result.sigma_error.max())
        assert (np.abs(fit.value - solver @ (cubic - linear[:2] @ x)) < 4 * fit.mc_error).all()
        assert (fit.mc_error < 0.15 * sigma).all()
    np.testing.assert_allclose(np.sqrt(np.diag(estimator.fisher.covariance)), result.joint.sigma, rtol=1e-8)
    np.testing.assert_allclose(result.independent.cubic_only, cubic / np.diag(response)[:2], rtol=0.12)
    assert result.correlation[0, 1] == pytest.approx(
        variance[0, 1] / np.sqrt(variance[0, 0] * variance[1, 1]), abs=0.06
    )
    return result


@pytest.mark.parametrize(
    ("fields", "kind"),
    [("T", "optimal"), ("TE", "optimal"), ("T", "isotropic"), ("TE", "isotropic"), ("T", "own")],
)
def test_monte_carlo_matches_dense_sums(fields, kind):
    shapes, filter, *_, response, _ = setting(fields, kind)
    estimator = bs.Estimator(shapes[:2], filter, contaminants=shapes[2:], fisher_every=1).run(SIMS)
    result = assert_matches(estimator, fields, kind)
    np.testing.assert_allclose(result.independent.bias, response[:2, 2] / np.diag(response)[:2], atol=0.07)
    subtracted = estimator.estimate(subtract_bias=True)
    assert subtracted.bias_subtracted and np.array_equal(subtracted.joint.value, -result.joint.bias)


@pytest.mark.parametrize("control", [False, True])
def test_linear_term_of_a_squeezed_shape_matches_a_dense_sum(control):
    _, filter, f, *_ = setting("T", "optimal")
    b = bs.Bispectrum.from_terms(np.arange(LMAX + 1) <= 3, np.arange(LMAX + 1) > 3, np.arange(LMAX + 1) > 3)
    filtered = f @ oracles.dense_model(filter.observation)[1] @ f.T
    exact = np.einsum("ijk,jk->i", oracles.three_point(b), filtered) / 2
    estimator = bs.Estimator([b], filter, control=control, fisher_every=1000).run(2000)
    linear, scatter = estimator.averages.linear_term()
    basis = as_vectors(np.array([oracles.to_alm(x, LMAX) for x in np.eye(len(exact))]))
    error = basis @ linear[0] - exact
    assert error @ filtered @ error < 3 * scatter[0, 0] < exact @ filtered @ exact / 5
    fit = estimator.estimate(oracles.dense_model(filter.observation)[1] @ f.T @ exact).independent
    size = exact @ filtered @ exact
    subtracted = (fit.cubic_only[0] - fit.value[0]) / fit.sigma[0] ** 2
    assert abs(subtracted - size) < np.sqrt(3 * scatter[0, 0] * size) < size / 2


def test_pure_monte_carlo_route_matches_dense_sums():
    shapes, filter, *_ = setting("T", "isotropic")
    o, cl = filter.observation, oracles.toy_cl(LMAX)

    def pipeline(index):
        sky, noise = gaussian_map(o, 0, index)
        parts = [bs.non_gaussian_part(b * 1e-6, resize(sky, LMAX), cl) * 1e6 for b in shapes[:2]]
        return filter.apply(o.observe(sky) + noise), [filter.apply(o.observe(part)) for part in parts]

    assert_matches(bs.Estimator.from_pipeline(shapes[:2], pipeline).run(600), "T", "isotropic", filter.apply)


def test_direct_monte_carlo_has_the_cubic_terms_variance():
    shapes, filter, f, _, linear, _, variance = setting("T", "isotropic")
    exact = variance[0, 0] + linear[0] @ f @ oracles.dense_model(filter.observation)[1] @ f.T @ linear[0]
    squares = bs.direct_monte_carlo(shapes[:1], filter, 3000)[:, 0] ** 2
    assert abs(squares.mean() - exact) < 4 * squares.std() / np.sqrt(3000) < 0.35 * exact


def uniform_sky(lmax):
    grid = bs.Grid.gauss_legendre(lmax)
    o = bs.Observation(grid, oracles.toy_spectra(), lmax, noise_variance=0.01 / grid.area, beam=200)
    return o, [oracles.random_shape(lmax, 3, seed=seed) for seed in range(2)]


def test_fisher_matrix_of_a_uniform_sky_is_the_analytic_one():
    o, shapes = uniform_sky(40)
    estimator = bs.Estimator(shapes, bs.IsotropicFilter(o), fisher_every=1, control=False).run(150)
    exact, error = bs.fisher_matrix(shapes, o.cl()), estimator.estimate().sigma_error
    assert (np.abs(estimator.fisher.sigma / exact.sigma - 1) < 4 * error).all() and error.max() < 0.008
    np.testing.assert_allclose(estimator.fisher.correlation, exact.correlation, atol=0.03)


def test_reported_monte_carlo_errors_are_the_scatter_between_seeds():
    o, shapes = uniform_sky(24)
    filter, rng = bs.IsotropicFilter(o), np.random.default_rng(0)
    sigma, values, sigmas = bs.fisher_matrix(shapes[:1], o.cl()).sigma[0], [], []
    for seed in range(30):
        estimator = bs.Estimator(shapes[:1], filter, seed=seed, control=False).run(16)
        errors = estimator.estimate()
        sigmas.append((errors.joint.sigma[0] / sigma - 1) / errors.sigma_error[0])
        for _ in range(10):  # the true linear term is zero
            fit = estimator.estimate(o.observe(o.sky(rng)) + o.noise(rng)).joint
            values.append((fit.value - fit.cubic_only) / errors.joint.mc_error)
    assert np.std(values) == pytest.approx(1, abs=0.17)
    assert np.sqrt(np.mean(np.square(sigmas))) == pytest.approx(1, abs=0.45)
    assert errors.joint.mc_error[0] == pytest.approx(errors.joint.sigma[0] * np.sqrt(3 / 16), rel=0.35)


def test_they_are_so_with_the_control_on_a_masked_and_uneven_sky():
    """The truth is not known here, so the seeds are compared with each other."""
    even, shapes = uniform_sky(24)
    height = np.cos(even.grid.spread(even.grid.theta))
    model = {"noise_variance": 2**height / even.weight[0], "beam": 200, "mask": np.abs(height) > 0.2}
    o = bs.Observation(even.grid, oracles.toy_spectra(), 24, **model)
    filter = bs.ConjugateGradientFilter(o)
    runs = [bs.Estimator(shapes[:1], filter, seed=seed).run(16) for seed in range(30)]
    skies = [runs[0].measure(o.observe(o.sky(2 * i)) + o.noise(2 * i + 1)) for i in range(20)]

    def scatter_over_error(values, errors):
        return np.sqrt(np.mean(np.var(values, axis=0, ddof=1)) / np.mean(np.square(errors)))

    fits = [run.estimate().joint for run in runs]
    linear = [[run.averages.linear_term()[0] @ sky.filtered for sky in skies] for run in runs]
    errors = [fit.mc_error / fit.sigma**2 for fit in fits]
    assert scatter_over_error(linear, errors) == pytest.approx(1, abs=0.17)
    sigmas = [fit.sigma for fit in fits]
    assert scatter_over_error(sigmas, [fit.sigma * fit.sigma_error for fit in fits]) == pytest.approx(
        1, abs=0.45
    )
    assert np.mean([fit.mc_error / fit.sigma for fit in fits]) < 0.7 * np.sqrt(3 / 16)


def test_the_control_is_perfect_on_an_even_sky_with_no_mask():
    o, shapes = uniform_sky(24)
    for seed in range(5):
        estimator = bs.Estimator(shapes, bs.IsotropicFilter(o), seed=seed).run(12)
        fit = estimator.estimate().joint
        assert np.all((fit.mc_error > 0) & (fit.mc_error < 1e-4 * fit.sigma))


def test_a_monte_carlo_error_can_be_asked_for():
    o, shapes = uniform_sky(24)
    estimator = bs.Estimator(shapes, bs.IsotropicFilter(o), control=False).run(mc_error=0.25)
    fit = estimator.estimate().joint
    assert 0.23 < (fit.mc_error / fit.sigma).max() <= 0.25
    assert estimator.sims == pytest.approx(3 / 0.25**2, rel=0.4)
    assert bs.Estimator(shapes, bs.IsotropicFilter(o), control=False).run(20, mc_error=0.001).sims == 20


def test_bad_requests_are_refused():
    o, shapes = uniform_sky(8)
    filter = bs.IsotropicFilter(o)
    with pytest.raises(bs.InputError, match="match them"):
        bs.Estimator([shapes[0].truncated(6)], filter)
    with pytest.raises(bs.InputError, match="call run"):
        bs.Estimator(shapes, filter).estimate()
    with pytest.raises(bs.InputError, match="4 or more"):
        bs.Estimator(shapes, filter).run(2)
    with pytest.raises(bs.InputError, match="degenerate"):
        _ = bs.Estimator([shapes[0], shapes[0]], filter).run(4).fisher


def test_a_contaminant_is_passed_over_only_if_it_is_the_shape():
    o, (b, _) = uniform_sky(12)
    b = replace(b, name="mine")
    for factor, bias in ((1, 0), (100, 100)):
        estimator = bs.Estimator([b], bs.IsotropicFilter(o), contaminants=[factor * b]).run(12)
        assert estimator.estimate().independent.bias == pytest.approx(bias, rel=1e-4)


def test_noise_simulations_give_the_linear_term_and_variance_of_their_own_noise():
    shapes, filter, f, tensors, _, response, modelled = setting("T", "optimal")
    o, extra = filter.observation, 8.0 * (np.arange(108) < 54)
    rng = np.random.default_rng(0)
    noise = [o.noise(rng) + np.sqrt(extra) * rng.standard_normal(108) for _ in range(SIMS)]
    filtered = f @ (oracles.dense_model(o)[1] + np.diag(extra)) @ f.T
    variance = np.einsum("ijk,il,jm,kn,lmn", tensors[0], *[filtered] * 3, tensors[0], optimize=True) / 6
    estimator = bs.Estimator(shapes[:1], filter, noise_sims=noise, fisher_every=1).run(mc_error=1e-3)
    assert estimator.sims == SIMS and variance > 2 * modelled[0, 0]
    maps = o.observe(o.sky(1)) + o.noise(2)
    fit, x = estimator.estimate(maps).independent, f @ maps.ravel()
    assert abs(fit.sigma[0] * response[0, 0] / np.sqrt(variance) - 1) < 4 * fit.sigma_error[0] < 0.2
    exact = (tensors[0] @ x @ x @ x / 6 - np.einsum("ijk,jk,i", tensors[0], filtered, x) / 2) / response[0, 0]
    assert abs(fit.value[0] - exact) < 4 * fit.mc_error[0] < 0.5 * fit.sigma[0]


def test_a_cut_shape_is_normalised_by_its_response_to_the_whole():
    shapes, filter, *_, response, variance = setting("T", "optimal")
    fit = (
        bs.Estimator(shapes[:1], filter, signals=shapes[1:2], fisher_every=1).run(SIMS).estimate().independent
    )
    exact = np.sqrt(variance[0, 0]) / response[0, 1]
    assert abs(fit.sigma[0] / exact - 1) < 4 * fit.sigma_error[0] < abs(response[0, 0] / response[0, 1] - 1)
