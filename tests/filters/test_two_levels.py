"""The solver's shortcuts, against dense matrices and far tighter solves."""

import healpy as hp
import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.core.alm import degrees, power, resize, white
from bispectra.estimation.averages import as_vectors
from bispectra.filters.coarse import coarse_model, coarse_reach
from bispectra.filters.prediction import prediction_rows
from bispectra.observation import model
from bispectra.observation.dipole import Dipoles


def test_dipoles_are_the_same_on_any_number_of_threads():
    grid, rng = bs.Grid.healpix(256), np.random.default_rng(0)
    dipoles, values = Dipoles(grid, rng.random(grid.npix).round(1)), rng.standard_normal(grid.npix) + 5
    results = [values.copy(), values.copy()]
    for threads, result in zip((1, 3), results, strict=True):
        with bs.use_threads(threads):
            dipoles.remove(result)
    np.testing.assert_allclose(*results, atol=1e-10)
    assert abs(results[1][dipoles.weight > 0].mean()) < 0.01


def test_dipoles_match_a_weighted_least_squares_fit():
    grid, rng = bs.Grid.healpix(8), np.random.default_rng(0)
    weight = rng.random(grid.npix) * (np.arange(grid.npix) % 7 < 5) * (np.arange(grid.npix) < 500)
    v = np.vstack([np.ones(grid.npix), *hp.pix2vec(8, np.arange(grid.npix))]) * (weight > 0)
    projector = np.eye(grid.npix) - v.T @ np.linalg.solve(v * weight @ v.T, v * weight)
    dipoles, maps = Dipoles(grid, weight), rng.standard_normal(grid.npix) * (weight > 0)
    np.testing.assert_allclose([dipoles.template(i) for i in range(4)], v, atol=1e-13)
    for transposed, matrix in ((False, projector), (True, projector.T)):
        dipoles.remove(ours := maps.copy(), transposed=transposed)
        np.testing.assert_allclose(ours, matrix @ maps, atol=1e-12)


@pytest.mark.parametrize("fields", ["T", "E", "TE"])
def test_two_levels_are_symmetric_and_solve_to_the_tolerance(fields):
    o = oracles.oversampled_observation(fields)
    maps, other = (o.clean(o.observe(o.sky(seed)) + o.noise(seed + 1)) for seed in (0, 2))
    quick = bs.ConjugateGradientFilter(o, shortcuts=True)
    assert np.vdot(other, quick.precondition(maps.copy())) == pytest.approx(
        np.vdot(maps, quick.precondition(other.copy())), rel=1e-6
    )
    maps[0] += 1e4 * ("T" in fields)
    ours, exact = quick.apply(maps), bs.ConjugateGradientFilter(o, tolerance=1e-8).apply(maps)
    assert np.sqrt(power(ours - exact) / power(exact).clip(1e-300))[:, 2:].max() < 3 * 3e-3
    assert quick.iterations <= 40


def test_the_coarse_model_weighs_the_sky_as_the_fine_one_does():
    o = oracles.oversampled_observation("TE")
    coarse, alm = coarse_model(o, coarse_reach(o)), o.sky(0)
    fine, ours = (m.grid.adjoint(m.weight * m.observe(alm), o.lmax) for m in (o, coarse))
    assert coarse.grid.nside == o.grid.nside // 2
    assert (power(ours - fine).sum(axis=1) < 0.03 * power(fine).sum(axis=1))[:2].all()
    np.testing.assert_allclose(coarse.weight.sum(axis=1), o.weight.sum(axis=1))


def pitted(fields):
    """Strongly coloured noise and a faint sky, behind a mask that leaves hardly a coarse pixel whole."""
    ell, rng = np.arange(96), np.random.default_rng(0)
    spectra = {name: 1e-3 * cl * np.exp(-ell / 4) for name, cl in oracles.toy_spectra(95).items()}
    noise_cl = np.tile(1 + 8 * np.exp(-((ell / 12) ** 2)), (3, 1))
    noise = {
        "noise_cl": noise_cl,
        "noise_variance": np.linspace(0.5, 1.5, 12288),
        "mask": rng.random(12288) < 0.6,
    }
    o = bs.Observation(32, spectra, 32, fields=fields, **noise)
    return o, coarse_model(o, 32)


@pytest.mark.parametrize("fields", ["T", "E"])
def test_a_partly_masked_coarse_pixel_has_the_coloured_noise_of_its_children(fields):
    o, coarse = pitted(fields)
    alm = resize(white(12, 1, 0) * (degrees(12) > 1), o.lmax)
    fine, ours = (
        as_vectors(alm) @ as_vectors(bs.ConjugateGradientFilter(m, tolerance=1e-4).apply(m.observe(alm)))
        for m in (o, coarse)
    )
    assert ours == pytest.approx(fine, rel=0.02)


def test_coarse_noise_is_drawn_with_the_covariance_that_the_solver_takes():
    _, o = pitted("T")
    probes = [o.weight * o.observe(white(lmax, 1, i)) for i in range(20) for lmax in (8, 32)]
    probes += [
        o.weight * (np.arange(o.grid.npix) % 20 == i) * (-1) ** (np.arange(o.grid.npix) // 20)
        for i in range(20)
    ]
    expected = np.array([np.vdot(probe, o.covariance(probe)[0]) for probe in probes])
    sums = np.vstack(probes) @ np.vstack([o.noise(seed) for seed in range(600)]).T
    ratio = np.mean(sums**2, axis=1) / expected
    np.testing.assert_allclose([ratio[:40:2].mean(), ratio[1:40:2].mean(), ratio[40:].mean()], 1, atol=0.05)


def test_the_dense_block_takes_the_red_noise_with_the_reionisation_bump():
    ell, grid = np.arange(192), bs.Grid.healpix(64)
    noise_cl = np.tile(np.radians(55 / 60) ** 2 * (1.5 + 40 / (ell + 5)), (2, 1))
    mask = np.abs(np.cos(grid.spread(grid.theta)) - 0.1) > 0.3
    cosmology = bs.Cosmology.preset("planck2018")
    o = bs.Observation(grid, cosmology, 62, fields="E", noise_cl=noise_cl, beam=60, mask=mask)
    f, alm = bs.ConjugateGradientFilter(o), white(o.lmax, 1, 0) * np.isin(degrees(o.lmax), (6, 7))
    maps = o.clean(o.observe(alm))
    exact = as_vectors(alm) @ as_vectors(f.apply(maps))
    assert np.vdot(maps, f.precondition(maps)) == pytest.approx(exact, rel=0.2)


def test_a_map_whose_small_scales_hold_signal_is_never_simulated_coarsely():
    o = oracles.oversampled_observation("T")
    for each, nside in ((o, 16), (o.replace(noise_variance=1e-2), 32)):
        assert bs.ConjugateGradientFilter(each, shortcuts=True).stand_in(10).observation.grid.nside == nside


@pytest.mark.parametrize(("lmax", "nside"), [(32, 16), (33, 32)])
def test_simulations_are_coarse_only_if_the_coarse_grid_reaches_lmax(lmax, nside):
    o = oracles.oversampled_observation("T", lmax=lmax)
    assert coarse_reach(o)  # so lmax alone decides
    simulated = bs.ConjugateGradientFilter(o, shortcuts=True).stand_in(10).observation
    assert (simulated.grid.nside, simulated.lmax) == (nside, lmax)


def test_a_stand_in_for_forms_gets_them_right_in_fewer_steps():
    o = oracles.oversampled_observation("TE")
    full, forms = (
        bs.ConjugateGradientFilter(o, shortcuts=True).stand_in(10, for_forms=flag) for flag in (False, True)
    )
    o = forms.observation
    alm = resize(o.sky(0)[:2], o.lmax) * (degrees(o.lmax) > 8)  # so the lowest octaves hardly count
    exact = bs.ConjugateGradientFilter(o, tolerance=1e-8)
    ours, _, truth = (as_vectors(alm) @ as_vectors(f.apply(o.observe(alm))) for f in (forms, full, exact))
    assert ours == pytest.approx(truth, rel=2 * forms.tolerance**2)
    assert forms.iterations < full.iterations


@pytest.mark.parametrize("fields", ["T", "TE"])
def test_leaving_out_faint_colour_changes_c_by_less_than_the_slack(fields):
    grid = bs.Grid.healpix(4)
    ell = np.arange(grid.lmax + 1)
    noise_cl = np.outer([1, 3, 2], 0.01 * (1 + 2 * np.exp(-ell / 3)))[: 2 * len(fields) - 1]
    spectra = {name: 0.02 * cl for name, cl in oracles.toy_spectra(grid.lmax).items()}
    depth = np.linspace(0.5, 1.5, grid.npix)
    o = bs.Observation(grid, spectra, 8, noise_cl=noise_cl, noise_variance=depth, fields=fields)
    pixels = np.eye(o.weight.size).reshape(-1, *o.weight.shape)

    def matrix(slack):
        return np.array([o.covariance(pixel, slack)[0].ravel() for pixel in pixels])

    for slack in (0.05, 0.2):
        change = np.abs(np.linalg.eigvals(np.linalg.solve(matrix(0), matrix(slack))) - 1).max()
        assert slack / 5 < change < slack


def test_the_last_steps_of_a_solve_leave_out_some_of_the_colour(monkeypatch):
    o, _ = pitted("T")
    o = o.replace(spectra=oracles.toy_spectra(95))
    maps = o.observe(o.sky(0)) + o.noise(1)
    exact = bs.ConjugateGradientFilter(o, tolerance=1e-8).apply(maps)
    filter = bs.ConjugateGradientFilter(o)
    reaches = []
    add = model.add_noise_product

    def watched(grid, weight, area, colour, *rest):
        reaches.append(np.count_nonzero(colour))
        add(grid, weight, area, colour, *rest)

    monkeypatch.setattr(model, "add_noise_product", watched)
    error = np.sqrt(power(filter.apply(maps) - exact) / power(exact).clip(1e-300))[:, 2:]
    assert error.max() < filter.tolerance
    assert reaches[0] == np.count_nonzero(o.colour) > reaches[-1]


def test_a_row_of_the_sparse_inverse_is_that_of_a_dense_cholesky_factor():
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((50, 1, 3))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    noise = rng.uniform(0.5, 1, (50, 2))
    chord = 2 * np.linspace(0, 1, 4000) ** 2
    table = np.array([[np.exp(-chord)], [np.exp(-3 * chord)]])
    chosen = np.array([rng.permutation(50)[:7] for _ in range(35)])
    chosen[::3, 4:] = chosen[::3, -1:]  # too few neighbours
    for points, row in zip(chosen, prediction_rows(chosen, directions, noise, table), strict=True):
        is_real = np.append(points[:-1] != points[-1], True)
        at = directions[points[is_real], 0]
        white, amplitude = noise[points[is_real]].T
        apart = np.linalg.norm(at[:, None] - at, axis=2)
        covariance = np.exp(-apart) + np.outer(amplitude, amplitude) * np.exp(-3 * apart) + np.diag(white)
        np.testing.assert_allclose(row[is_real], np.linalg.inv(np.linalg.cholesky(covariance))[-1], atol=1e-6)
        assert not row[~is_real].any()
