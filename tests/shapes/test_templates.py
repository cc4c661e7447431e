import numpy as np
import pytest

import bispectra as bs
from bispectra.shapes import templates
from bispectra.shapes.names import recipe
from bispectra.shapes.units import unit_notes

WMAP3 = bs.Cosmology.preset("wmap3")
K1, K3 = np.random.default_rng(0).uniform(0.002, 0.1, (2, 200))
K = np.array([K1, np.abs(K1 - K3) + np.linspace(0.01, 1.99, 200) * np.minimum(K1, K3), K3])


def shape_function(monkeypatch, module, build, cosmology=WMAP3, **parameters):
    """S at the triangles K, from the terms that `build` hands to `primordial`."""
    seen = []
    monkeypatch.setattr(
        f"bispectra.shapes.{module}.primordial",
        lambda _, lmax, terms, **options: seen.extend(terms) or bs.shapes.point_source(None, lmax),
    )
    monkeypatch.setattr("bispectra.shapes.paper.replace", lambda b, **changes: b)
    build(cosmology, 300, **parameters)
    total = 0
    for c, *legs in seen:
        f, g, h = (leg(K) for leg in legs)
        total += c * sum(f[i] * g[j] * h[k] for i, j, k in bs.core.bispectrum.ORDERS)
    return total / (6 * cosmology.potential_power(K).prod(axis=0) ** (2 / 3))


@pytest.mark.parametrize(
    ("name", "omega", "argument", "tolerance"),
    [
        ("feature", 350, K.sum(axis=0), 1e-10),
        ("feature", -20, K.sum(axis=0), 1e-10),
        ("resonance", 1, np.log(K.sum(axis=0)), 0.002),
        ("resonance", -20, np.log(K.sum(axis=0)), 0.01),
        ("resonance", 50, np.log(K.sum(axis=0)), 0.02),
    ],
)
def test_waves_are_their_formulae(monkeypatch, name, omega, argument, tolerance):
    found = shape_function(monkeypatch, "templates", bs.shapes.TEMPLATES[name], omega=omega, phase=0.7)
    assert np.std(found - np.sin(omega * argument + 0.7)) < tolerance


def test_constant_and_flattened(monkeypatch):
    assert shape_function(monkeypatch, "templates", bs.shapes.constant) == pytest.approx(1)
    a, b = (shape_function(monkeypatch, "paper", f) for f in (bs.shapes.equilateral, bs.shapes.orthogonal))
    assert shape_function(monkeypatch, "templates", bs.shapes.flattened) == pytest.approx((a - b) / 2)


@pytest.mark.parametrize("text", ["constant", "feature:omega=30:phase=1", "resonance:omega=3"])
def test_the_published_normalisation_has_no_tilt_and_its_pivot_at_1_per_mpc(monkeypatch, text):
    name, *pairs = text.split(":")
    parameters = {key: float(value) for key, value in (pair.split("=") for pair in pairs)}
    ours, published = (
        shape_function(monkeypatch, "templates", bs.shapes.TEMPLATES[name], published=choice, **parameters)
        for choice in (False, True)
    )
    np.testing.assert_allclose(published, ours * K.prod(axis=0) ** (2 * (1 - 0.958) / 3), atol=1e-9)


@pytest.mark.parametrize("name", ["dbi", "eft1", "eft2", "quasi-single-field:nu=1"])
def test_shapes_from_a_function_have_the_published_normalisation_too(monkeypatch, name):
    monkeypatch.setattr("bispectra.shapes.any_shape.from_function", lambda _, lmax, F, **options: F)
    planck, k = bs.Cosmology.preset("planck2018"), np.full(3, 0.05)
    ours, published = (recipe(text, planck, 30, "T").build() for text in (name, f"{name}:published=true"))
    amplitude = 9 / 25 * 2 * np.pi**2 * 2.1e-9 * (1 / 0.05) ** (0.9649 - 1)
    assert published(*k) / (6 * amplitude**2 / 0.05**6) == pytest.approx(1)
    assert ours(*k) / published(*k) == pytest.approx(1.23, abs=0.005)
    assert "CMB-BEST" in unit_notes([name])[0] and not unit_notes([f"{name}:published=true", "flattened"])


def test_dbi_is_the_higher_derivative_shape_and_a_sum_of_the_two_operators(monkeypatch):
    flat = WMAP3.replace(ns=1)
    paper = shape_function(monkeypatch, "paper", bs.shapes.higher_derivative, flat, sampling=bs.Sampling(t=4))
    np.testing.assert_allclose(templates.dbi(*K), paper, atol=1e-3)
    # Chen et al. 2007 and Senatore, Smith & Zaldarriaga 2010: f_NL = −35/108 is −85/324 − 20/324 of them.
    np.testing.assert_allclose(templates.dbi(*K), (85 * templates.eft1(*K) + 20 * templates.eft2(*K)) / 105)


def test_quasi_single_field_is_normalised_and_has_its_squeezed_limit():
    for nu in (0.5, 1, 1.5):
        equal, squeezed, more = templates.quasi_single_field(np.array([1, 1e-4, 1e-5]), 1, 1, nu=nu)
        assert equal == pytest.approx(1) and np.log10(more / squeezed) == pytest.approx(nu - 0.5, abs=1e-3)


def test_the_wide_quadrature_follows_a_feature_where_table_ii_does_not():
    cl, wave = WMAP3.cl(100), templates._waves(WMAP3, np.array([1000j]), np.array([-1j]))
    fine, usual = (bs.shapes.feature(WMAP3, 100, omega=1000, sampling=bs.Sampling(r=r)) for r in (1.7, 1))
    errors = [fine, usual - fine, bs.shapes.primordial(WMAP3, 100, wave) - fine]
    whole, ours, table = np.diag(bs.fisher_matrix(errors, cl, method="harmonic", precision=1e-3).matrix)
    assert ours < 1e-6 * whole and ours < table / 100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("feature", "needs omega"),
        ("feature:omega=1001", "do not resolve"),
        ("feature:omega=nan", "finite number"),
        ("feature:omega=0", "constant shape"),
        ("feature:w=3", "choose from omega, phase"),
        ("resonance:omega=-51", "up to 50"),
        ("quasi-single-field:nu=2", "from 0 to 1.5"),
    ],
)
def test_what_cannot_be_resolved_is_refused(text, message):
    with pytest.raises(bs.InputError, match=message):
        bs.compressed_shape(text, WMAP3, 20, WMAP3.cl(20))
