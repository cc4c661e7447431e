"""The preconditioner's repair for polarised noise that rises towards large scales."""

import numpy as np
import pytest

import bispectra as bs
from bispectra.core.alm import degrees, power, white
from bispectra.filters import preconditioner


def red_noise(nside, arcmin=400, mask=None):
    """Q and U with uneven noise of so many µK·arcmin, which is 18 times as strong at l = 2."""
    grid = bs.Grid.healpix(nside)
    ell = np.arange(grid.lmax + 1)
    noise_cl = np.tile(np.radians(arcmin / 60) ** 2 * (1 + (20 / (ell + 1)) ** 1.5), (2, 1))
    height = np.cos(grid.spread(grid.theta))
    return bs.Observation(
        grid,
        bs.Cosmology.preset("planck2018"),
        nside,
        fields="E",
        noise_cl=noise_cl,
        noise_variance=1 + height**2,
        beam=7680 / nside,
        mask=None if mask is None else np.abs(height - 0.1) > mask,
    )


def test_flattened_noise_is_white():
    o = red_noise(32, arcmin=1e5)  # so that the sky counts for nothing
    flatten = preconditioner._Flattening(o, 1 + o.colour[:, :25])
    for low, high in ((2, 4), (5, 10), (11, 24)):
        modes = white(24, 2, low) * (low <= degrees(24)) * (degrees(24) <= high)
        probe = np.sqrt(o.weight) * o.grid.synthesis(modes)
        white_variance = np.vdot(probe, o.variance * probe)
        assert np.vdot(probe, o.covariance(probe)[0]) > 1.5 * white_variance
        flat = flatten(probe, transposed=True)
        # HEALPix sums are exact to a few parts in a thousand at these l.
        assert np.vdot(flat, o.covariance(flat)[0]) == pytest.approx(white_variance, rel=0.01)


def test_scales_that_outweigh_the_white_noise_are_left_to_the_sparse_inverse():
    o = red_noise(128)
    faint = np.zeros((2, o.sky_lmax + 1))
    bright = faint + 1000 * o.noise_power[:, None]
    assert preconditioner.unseen_excess(o, faint, 16).max() > 5
    assert preconditioner.unseen_excess(o, bright, 16).max() == 1


def test_flattening_saves_iterations_and_leaves_the_answer(monkeypatch):
    o = red_noise(256, mask=0.3)
    maps, other = (o.clean(o.observe(o.sky(seed)) + o.noise(seed + 1)) for seed in (0, 2))
    flattened = bs.ConjugateGradientFilter(o)
    monkeypatch.setattr(preconditioner, "_SLIGHT", np.inf)
    plain = bs.ConjugateGradientFilter(o)
    ours = flattened.apply(maps)
    plain.apply(maps)
    assert flattened.iterations <= 0.75 * plain.iterations

    plain.tolerance /= 30
    exact = plain.apply(maps)
    assert np.sqrt(power(ours - exact)[:, 2:] / power(exact)[:, 2:]).max() < flattened.tolerance
    forth = np.vdot(other, flattened.precondition(maps))
    back = np.vdot(maps, flattened.precondition(other))
    assert forth == pytest.approx(back, rel=1e-8)
