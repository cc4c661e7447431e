"""The plain form of T and ∇T is held to Wigner sums, and the fast kernel to the plain form."""

import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.core.alm import white
from bispectra.kernels.plain import plain_cubic, plain_cubic_gradient


@pytest.mark.parametrize(("lmax", "fields"), [(7, "T"), (8, "TE")])
def test_the_plain_form_matches_wigner_sums(lmax, fields):
    b = oracles.random_shape(lmax, fields=fields)
    x = np.random.default_rng(1).normal(size=len(fields) * (lmax + 1) ** 2)
    gradient = oracles.three_point(b) @ x @ x / 2
    alm = oracles.to_alm(x, lmax)
    assert plain_cubic(b, alm) == pytest.approx(gradient @ x / 3, rel=1e-11)
    np.testing.assert_allclose(plain_cubic_gradient(b, alm), oracles.to_alm(gradient, lmax), atol=1e-11)


@pytest.mark.parametrize(("lmax", "terms", "fields"), [(45, 130, "T"), (130, 5, "TE"), (101, 4, "E")])
def test_the_fast_kernel_matches_the_plain_form(lmax, terms, fields):
    b = oracles.random_shape(lmax, terms, fields)
    alm = white(lmax + 3, len(fields), 2).squeeze()
    expected = plain_cubic_gradient(b, alm)
    assert expected.shape == alm.shape
    np.testing.assert_allclose(bs.cubic_gradient(b, alm), expected, atol=1e-10 * np.abs(expected).max())
    assert bs.cubic(b, alm) == pytest.approx(plain_cubic(b, alm), rel=1e-9)
