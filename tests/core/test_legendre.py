from math import factorial

import numpy as np
import oracles
import pytest
from scipy.special import lpmv

from bispectra.core.legendre import half_grid, legendre_table


@pytest.mark.parametrize("m", [0, 1, 2, 3])
def test_the_table_matches_scipy(m):
    theta, ell = np.array([0.01, 0.7, 1.5]), np.arange(m, 41)
    norm = np.sqrt([factorial(l - m) / factorial(l + m) for l in ell])
    expected = (-1) ** m * norm[:, None] * lpmv(m, ell[:, None], np.cos(theta))
    table = legendre_table(theta, 40, m)
    np.testing.assert_allclose(table[m:], expected, atol=1e-11)
    assert not table[:m].any()


@pytest.mark.parametrize("lmax", [8, 10, 12])
def test_the_half_grid_integrates_three_polynomials_exactly(lmax):
    theta, solid_angle = half_grid(lmax)
    integral = 2 * solid_angle @ legendre_table(theta, lmax)[lmax] ** 3
    assert integral == pytest.approx(4 * np.pi * oracles.wigner_3j(lmax, lmax, lmax) ** 2, rel=1e-12)
