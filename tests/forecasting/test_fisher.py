import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.estimation.montecarlo import Sampler
from bispectra.forecasting.fisher import cheaper_method
from bispectra.forecasting.position import ROUNDING
from bispectra.theory.triangles import Sample, cancellation, whitening

LMAX = 21


def pair(fields="T"):
    return [oracles.random_shape(LMAX, fields=fields, seed=i, name=name) for i, name in enumerate("ab")]


@pytest.mark.parametrize("method", ["position", "harmonic"])
@pytest.mark.parametrize("fields", ["T", "E", "TE"])
def test_matches_wigner_sums(method, fields):
    shapes, cl = pair(fields), oracles.toy_cl(LMAX, fields)
    ours = bs.fisher_matrix(shapes, cl, fsky=0.7, method=method)
    np.testing.assert_allclose(ours.matrix, 0.7 * oracles.fisher(shapes, cl), rtol=1e-10)


def test_methods_agree_on_real_shapes():
    cosmology = bs.Cosmology.preset("wmap3")
    cl = bs.Survey.preset("planck").cl(cosmology, 300)
    shapes = [bs.compressed_shape(n, cosmology, 300, cl) for n in ("isw-lensing", "local", "gravitational")]
    position, harmonic = (bs.fisher_matrix(shapes, cl, method=m) for m in ("position", "harmonic"))
    # Position space loses the square of the cancellation, which depends on the terms that were kept.
    rounding = ROUNDING * max(cancellation(b, whitening([b], cl, 1)) for b in shapes) ** 2
    np.testing.assert_allclose(harmonic.sigma, position.sigma, rtol=1e-7 + rounding)
    np.testing.assert_allclose(harmonic.correlation, position.correlation, atol=1e-7 + rounding)


def test_default_method_follows_the_number_of_terms():
    assert cheaper_method([oracles.random_shape(500, 5)]) == "position"
    assert cheaper_method([oracles.random_shape(100, 3000)]) == "harmonic"


@pytest.mark.parametrize("fields", ["T", "TE"])
def test_lmax_dependence_and_density(fields):
    shapes, cl = pair(fields), oracles.toy_cl(LMAX, fields)
    by_lmax = bs.fisher_by_lmax(shapes, cl)
    for lmax in (2, 15, 16, LMAX):
        exact = oracles.fisher([b.truncated(lmax) for b in shapes], cl[..., : lmax + 1])
        np.testing.assert_allclose(by_lmax.matrix[lmax], exact, rtol=1e-10)
    terms, density = oracles.fisher_terms(shapes[0], shapes[0], cl), np.zeros((LMAX + 1, LMAX + 1))
    sides = np.indices(terms.shape)
    np.add.at(density, (sides.min(axis=0), sides.max(axis=0)), terms)
    np.testing.assert_allclose(bs.fisher_density(shapes[0], cl), density, rtol=1e-9)


def test_absolute_correlation():
    (a, b), cl = pair(), oracles.toy_cl(LMAX)
    exact = np.abs(oracles.fisher_terms(a, b, cl)).sum() / np.sqrt(np.diag(oracles.fisher([a, b], cl)).prod())
    assert bs.absolute_correlation([a, b], cl)[0, 1] == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("fields", ["T", "TE"])
def test_random_triangles_are_unbiased(fields):
    b, cl = pair(fields)[0], oracles.toy_cl(LMAX, fields)
    squares = Sample.draw(whitening([b], cl, 1), 400_000, seed=0).values(b) ** 2
    error = squares.std() * np.sqrt(len(squares))
    assert abs(squares.sum() - oracles.fisher([b], cl)[0, 0]) < 4 * error < 0.06 * squares.sum()


def test_unmeasured_multipoles_count_for_nothing():
    b, cl = pair("TE")[0], oracles.toy_cl(LMAX, "TE")
    hidden = np.zeros(cl.shape, bool)
    hidden[0, 0, :6] = hidden[1, 1, 12:] = True
    huge = np.where(hidden, 1e14, cl)
    assert bs.fisher_matrix([b], np.ma.masked_array(cl, hidden)).matrix == pytest.approx(
        oracles.fisher([b], huge)
    )


def test_errors_and_bias_follow_from_the_matrix():
    fisher = bs.Fisher(np.array([[4.0, 3.0], [3.0, 9.0]]), ("a", "b"))
    assert fisher.sigma == pytest.approx([1 / 2, 1 / 3])
    assert fisher.sigma_marginalized == pytest.approx(np.sqrt([9 / 27, 4 / 27]))
    assert fisher.correlation[0, 1] == pytest.approx(0.5)
    assert fisher.bias("a", by="b") == pytest.approx(0.75)
    assert fisher.select(["b"]).matrix == 9


def test_a_singular_fit_names_only_the_degenerate_shapes():
    a, b = pair()
    c = oracles.random_shape(LMAX, seed=0, name="c") * 1e6
    with pytest.raises(bs.InputError, match="shapes a, c are degenerate"):
        _ = bs.fisher_matrix([a, b, c], oracles.toy_cl(LMAX)).sigma_marginalized


@pytest.mark.parametrize(
    ("value", "message"),
    [(0, "not positive"), (-1, "not positive"), (np.inf, "not finite"), (np.nan, "not finite")],
)
def test_bad_spectra_are_refused(value, message):
    cl = oracles.toy_cl(LMAX)
    cl[7] = value
    with pytest.raises(bs.InputError, match=f"{message} at l = 7"):
        bs.fisher_matrix(pair(), cl)


def test_mismatched_inputs_are_refused():
    (a, b), cl = pair(), oracles.toy_cl(LMAX)
    with pytest.raises(bs.InputError, match="too short"):
        bs.fisher_matrix([a], cl[:-1])
    with pytest.raises(bs.InputError, match="differ in lmax"):
        bs.fisher_matrix([a, b.truncated(10)], cl)
    with pytest.raises(bs.InputError, match="fsky"):
        bs.fisher_matrix([a], cl, fsky=80)


def test_terms_that_cancel_too_heavily_for_position_space_are_summed_over_triangles():
    cosmology = bs.Cosmology.preset("wmap3")
    cl = bs.Survey.preset("planck").cl(cosmology, 400, fields="TE")
    shapes = [
        bs.shapes.point_source(None, 400, fields="TE"),
        bs.shapes.isw_lensing(cosmology, 400, fields="TE"),
    ]
    exact = bs.fisher_matrix(shapes, cl, method="harmonic").matrix
    np.testing.assert_allclose(bs.fisher_matrix(shapes, cl).matrix, exact, rtol=1e-4)
    with pytest.warns(bs.BispectraWarning, match="cancelling terms"):
        bs.fisher_matrix(shapes, cl, method="position")
    o = bs.Observation(bs.Grid.gauss_legendre(400), cosmology, 400, noise_variance=10, fields="TE")
    sampler = Sampler(tuple(shapes), (), bs.IsotropicFilter(o), 0, 1, False)
    assert list(sampler.precisions.values()) == [np.complex64, np.complex128]
