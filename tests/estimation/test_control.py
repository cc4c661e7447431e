"""The control variate: what it leaves out, how it is confined, and how it steadies the normalisation."""

import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.core.alm import inner, scale, white
from bispectra.estimation import control
from bispectra.estimation.averages import Averages, Draw, control_multiples

COSMOLOGY = bs.Cosmology.preset("wmap3")
LMAX = 60
PATCH = bs.CarGrid.patch(ra=(-30, 30), dec=(-36, -4), arcmin=120)


def test_the_transpose_is_a_transpose_in_t_and_e():
    o = bs.Observation(PATCH, COSMOLOGY, LMAX, noise_variance=[[4.0], [0.01], [0.01]], beam=200, fields="TE")
    variate = control.Control(o)
    x = scale(o.inverse_cl(), white(LMAX, 2, 0))
    gradient = scale(o.cl(), white(LMAX, 2, 1))
    confined = inner(x, variate.confined(gradient))
    assert inner(variate.transposed(x), gradient) == pytest.approx(confined, rel=1e-9)
    assert confined != pytest.approx(inner(x, gradient), rel=0.01)


def test_an_unmasked_sky_is_left_alone():
    o = bs.Observation(32, COSMOLOGY, LMAX, noise_variance=4.0, beam=200)
    gradient = white(LMAX, 1, 0)
    assert np.array_equal(control.Control(o).confined(gradient), gradient)


def test_each_step_cuts_the_scatter_of_a_squeezed_shape(monkeypatch):
    o = bs.Observation(PATCH, COSMOLOGY, LMAX, noise_variance=4.0, beam=200)
    cl = COSMOLOGY.cl(LMAX)[None]
    squeezed = bs.Bispectrum.from_terms(cl, cl, np.ones_like(cl))
    filter = bs.ConjugateGradientFilter(o)

    def scatter():
        averages = bs.Estimator([squeezed], filter, fisher_every=40).run(40).averages
        return control_multiples(averages.projections.value, averages.pairs)[1].item()

    both = scatter()
    monkeypatch.setattr(control, "_LARGE_SCALES", 0)
    unconfined = scatter()
    monkeypatch.setattr(control, "_LONGEST", 1e-3)
    neither = scatter()
    assert both < 0.9 * unconfined
    assert unconfined < 0.9 * neither


def squeezed_and_flat(o):
    cl = np.diagonal(o.signal).T[None, : len(o.fields), : o.lmax + 1].clip(0, 1e10)
    flat = np.diagonal(o.cl()).T[None] ** 0.5
    return [
        bs.Bispectrum.from_terms(cl, cl, np.ones_like(cl), fields=o.fields),
        bs.Bispectrum.from_terms(flat, flat, flat, fields=o.fields),
    ]


@pytest.mark.parametrize(
    ("grid", "fields", "lmax"),
    [(bs.Grid.healpix(16), "TE", 30), (bs.Grid.healpix(16), "T", 44), (PATCH, "T", 60)],
)
def test_the_controls_excess_has_zero_mean(grid, fields, lmax):
    """The second case goes beyond the multipoles that the twin of the noise can have."""
    ell = np.arange(grid.lmax + 1)
    level = np.diagonal(np.atleast_3d(COSMOLOGY.cl(30, fields="TE"))[..., 25])[[0, 1, 1]]
    noise_cl = np.outer(level, 1 + np.exp(-ell / 20))[: 2 * len(fields) - 1]
    depth = 1 + 0.5 * np.cos(grid.spread(grid.theta))
    mask = np.arange(grid.npix) > grid.npix // 3
    o = bs.Observation(
        grid, COSMOLOGY, lmax, noise_cl=noise_cl, noise_variance=depth, mask=mask, fields=fields
    )
    sampler = bs.Estimator(squeezed_and_flat(o), bs.ConjugateGradientFilter(o)).sampler
    variate = sampler.control_variate
    skies = (variate.filtered(sampler._simulate(index).unmasked) for index in range(300))
    samples = np.array([variate.fisher_sample(sampler.gradients(sampler.bispectra, u)) for u in skies])
    expected = variate.fisher(sampler.bispectra)
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) < 3.5 * error).all()
    assert (np.diagonal(error / expected) < 0.04).all()


def test_the_control_steadies_the_normalisation_without_moving_it():
    o = oracles.oversampled_observation("T", nside=16)
    estimator = bs.Estimator(squeezed_and_flat(o), bs.ConjugateGradientFilter(o), fisher_every=1)
    averages = estimator.run(300).averages
    steady, errors = averages.normalisation()
    plain = averages.response.products
    assert (np.abs(3 * steady - plain.value) < 3 * plain.error).all()
    assert 3 * np.linalg.norm(errors[:, 0, 0]) < 0.6 * plain.error[0, 0] < 0.02 * plain.value[0, 0]


def test_the_error_of_a_steadied_normalisation_is_its_scatter():
    """A toy whose samples share most of their scatter with the control. The last column is not fitted."""
    rng = np.random.default_rng(0)

    def run():
        averages = Averages(depth=8)
        for _ in range(8):
            shared = 1 + 0.2 * rng.standard_normal()
            gradient = rng.standard_normal((1, 4000)) * np.sqrt(shared * (1 + 0.05 * rng.standard_normal()))
            response = gradient, np.vstack([gradient, 0.5 * gradient])
            averages = averages.add(
                Draw(gradient[0], gradient, response=response, excess=np.array([[shared - 1]]))
            )
        value, errors = averages.normalisation()
        return value[0] * 3 / 4000, np.linalg.norm(errors, axis=0)[0] * 3 / 4000

    values, errors = np.array([run() for _ in range(300)]).swapaxes(0, 1)
    np.testing.assert_allclose(values.mean(axis=0), [1, 0.5], rtol=0.005)
    np.testing.assert_allclose(values.std(axis=0), np.sqrt(np.mean(errors**2, axis=0)), rtol=0.15)
    assert values[:, 0].std() < 0.03  # it would be 0.07 without the control
