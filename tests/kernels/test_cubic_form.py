import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracles
import pytest
from references.transforms import by_transforms

import bispectra as bs
from bispectra.core.alm import degrees, inner, resize, white
from bispectra.kernels.cubic_form import cubic_gradients
from bispectra.kernels.plain import plain_cubic_gradient


def relative(ours, exact):
    return np.abs(ours - exact).max() / np.abs(exact).max()


@pytest.mark.parametrize("fields", ["T", "E", "TE"])
@pytest.mark.parametrize("lmax", [2, 3, 7, 8])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-12), (np.complex64, 2e-5)])
def test_matches_wigner_sums(fields, lmax, dtype, tolerance):
    b = oracles.random_shape(lmax, fields=fields)
    x = np.random.default_rng(1).normal(size=len(fields) * (lmax + 1) ** 2)
    gradient = oracles.three_point(b) @ x @ x / 2
    alm = oracles.to_alm(x, lmax).astype(dtype).squeeze()
    assert bs.cubic(b, alm) == pytest.approx(gradient @ x / 3, rel=10 * tolerance)
    ours = bs.cubic_gradient(b, alm)
    assert (ours.shape, ours.dtype) == (alm.shape, dtype)
    assert relative(ours, oracles.to_alm(gradient, lmax)) < tolerance


@pytest.mark.parametrize(("lmax", "terms"), [(45, 130), (301, 5), (2500, 1)])
def test_matches_ducc0(lmax, terms):
    b = oracles.random_shape(lmax, terms)
    alm = white(lmax, 1, 2)[0]
    exact = by_transforms(b, alm, gradient=True, threads=2)
    assert relative(bs.cubic_gradient(b, alm), exact) < 1e-9
    assert bs.cubic(b, alm) == pytest.approx(inner(alm, exact) / 3, rel=1e-9)


def test_is_correct_at_lmax_4000_where_the_recursions_seed_underflows():
    b = bs.shapes.point_source(None, 4000)
    alm = white(4000, 1, 3)[0]
    assert bs.cubic(b, alm) == pytest.approx(by_transforms(b, alm, gradient=False, threads=2), rel=1e-8)


def test_threads_change_nothing():
    b, alm = oracles.random_shape(150), white(150, 1, 0)[0]
    assert np.array_equal(bs.cubic_gradient(b, alm, threads=1), bs.cubic_gradient(b, alm, threads=3))
    assert bs.cubic(b, alm, threads=1) == bs.cubic(b, alm, threads=3)


def test_higher_multipoles_play_no_part():
    b, alm = oracles.random_shape(20), white(30, 1, 0)[0]
    assert np.array_equal(bs.cubic_gradient(b, alm), resize(bs.cubic_gradient(b, resize(alm, 20)), 30))


def test_gradient_reaches_filters_where_the_map_has_no_power():
    low, high = np.arange(9) <= 4, np.arange(9) > 4
    b = bs.Bispectrum.from_terms(low, low, high)
    alm = white(8, 1, 0) * low[degrees(8)]
    x = oracles.from_alm(alm, 8)
    assert relative(bs.cubic_gradient(b, alm), oracles.to_alm(oracles.three_point(b) @ x @ x / 2, 8)) < 1e-12


@pytest.mark.parametrize(("name", "fields"), [("orthogonal", "TE"), ("gravitational", "T")])
def test_single_precision_survives_cancelling_terms_and_any_scale(name, fields):
    cosmology = bs.Cosmology.preset("wmap3")
    cl = bs.Survey.preset("planck").cl(cosmology, 300, fields=fields)
    b = bs.compressed_shape(name, cosmology, 300, cl, fields=fields)
    rms = np.sqrt(np.diagonal(cl.reshape(len(fields), len(fields), -1)).T)[:, degrees(300)]
    alm = white(300, len(fields), 0) / np.maximum(rms, 1e-6) * (degrees(300) > 1)
    exact = bs.cubic_gradient(b, alm) / np.maximum(rms, 1e-6)
    for factor in (1e-10, 1, 1e10):
        single = bs.cubic_gradient(b, (alm * factor).astype(np.complex64)) / factor**2 / np.maximum(rms, 1e-6)
        assert np.linalg.norm(single - exact) < 2e-3 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("alm", "message"),
    [
        (np.zeros(66), "not a map"),
        (np.zeros(65, complex), "fit no lmax"),
        (np.zeros(21, complex), "truncated"),
        (np.zeros((2, 66), complex), "fields"),
        (np.full(66, np.nan, complex), "not finite"),
    ],
)
def test_bad_coefficients_are_refused(alm, message):
    with pytest.raises(bs.InputError, match=message):
        bs.cubic(oracles.random_shape(10), alm)


@pytest.mark.parametrize(("register", "features"), [(32, ""), (64, "+avx512f,-avx512f")])
def test_both_register_widths_on_any_processor(register, features):
    """The pair of features selects the wide tiles, and has LLVM build them from narrow registers."""
    code = f"""
import numpy as np, oracles, bispectra as bs
from references.transforms import by_transforms
assert bs.simd.REGISTER == {register}
b, alm = oracles.random_shape(200), bs.alm.white(200, 1, 0)[0]
exact = by_transforms(b, alm, gradient=True, threads=1)
assert abs(bs.cubic_gradient(b, alm.astype(np.complex64)) - exact).max() < 1e-5 * abs(exact).max()
"""
    tests = Path(__file__).parents[1]
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    environment = {**os.environ, **target, "PYTHONPATH": os.pathsep.join([str(tests), *sys.path])}
    subprocess.run([sys.executable, "-c", code], cwd=tests.parent, env=environment, check=True)


def test_terms_that_drown_single_precision_are_summed_in_double():
    cosmology = bs.Cosmology.preset("wmap3")
    b, cl = bs.shapes.isw_lensing(cosmology, 400, fields="TE"), cosmology.cl(400, fields="TE")
    x = bs.alm.scale(bs.alm.inverse(bs.alm.as_covariance(cl, 2, 400)), bs.simulate(0 * b, cl, 0).alm)
    single = x.astype(np.complex64)
    assert bs.cubic(b, single) == pytest.approx(bs.cubic(b, single.astype(complex)), rel=1e-3)


@pytest.mark.parametrize("fields", ["T", "TE"])
@pytest.mark.parametrize("precision", [np.complex64, np.complex128])
def test_shapes_that_share_a_pass_keep_their_own_gradients(fields, precision):
    """Their sizes differ by more than single precision holds, and the last needs two groups of filters."""
    shapes = [
        oracles.random_shape(20, terms, seed=terms, fields=fields) * size
        for terms, size in ((1, 1e-25), (4, 1e25), (40, 1))
    ]
    alm = white(20, len(fields), 0)
    for b, gradient in zip(shapes, cubic_gradients(shapes, alm.astype(precision)), strict=True):
        expected = plain_cubic_gradient(b, alm)
        assert np.abs(gradient - expected).max() < 300 * np.finfo(precision).eps * np.abs(expected).max()
