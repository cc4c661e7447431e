"""The solver's shortcuts, against dense matrices and the solver without them."""

import healpy as hp
import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.core.alm import degrees, power, resize
from bispectra.estimation.averages import as_vectors
from bispectra.filters.coarse import coarse_model, coarse_reach
from bispectra.filters.dipole import Dipoles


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


def test_a_map_whose_small_scales_hold_signal_is_never_simulated_coarsely():
    o = oracles.oversampled_observation("T")
    for model, nside in ((o, 16), (o.replace(noise_variance=1e-2), 32)):
        assert bs.ConjugateGradientFilter(model, shortcuts=True).stand_in(10).observation.grid.nside == nside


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
