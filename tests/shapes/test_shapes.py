from itertools import permutations
from pathlib import Path

import numpy as np
import oracles
import pytest
from scipy.ndimage import maximum_filter1d
from scipy.special import spherical_jn

import bispectra as bs
from bispectra.theory.radial import radial_integrals, radial_intervals, radial_quadrature, spherical_bessel

WMAP3 = bs.Cosmology.preset("wmap3")
COLUMNS = ["TTT", "TTE", "TET", "TEE", "ETT", "ETE", "EET", "EEE"]


def slice_errors(b, table):
    """The largest error of each column, against the largest |b| within 40 multipoles."""
    ell = table[:, 0].astype(int)
    ours = np.array(
        [b.reduced(10, ell, ell + 6, fields=fields) for fields in COLUMNS[: table.shape[1] - 1]]
    ).T
    return (np.abs(ours - table[:, 1:]) / maximum_filter1d(np.abs(table[:, 1:]), 81, axis=0)).max(axis=0)


@pytest.mark.parametrize(("name", "ttt", "others"), [("local", 0.01, 0.02), ("isw-lensing", 0.02, 0.05)])
def test_slices_match_cambs_bispectrum(shared, name, ttt, others):
    table = np.loadtxt(shared / "reference" / f"camb_{name.replace('-', '_')}.txt")
    errors = slice_errors(bs.shapes.SHAPES[name](WMAP3, int(table[-1, 0]) + 6, fields="TE"), table)
    assert errors[0] < ttt and errors.max() < others, errors


def test_quadrature_follows_a_cosmology_whose_last_scattering_is_elsewhere():
    cosmology = WMAP3.replace(omch2=0.2)
    assert cosmology.distances()["recombination"] < 13000
    table = np.loadtxt(Path(__file__).parents[1] / "stored" / "camb_local_omch2_0.2.txt")
    assert slice_errors(bs.shapes.local(cosmology, 300), table)[0] < 0.01


def test_wmap3_has_table_2s_quadrature():
    rows = radial_intervals(WMAP3)
    assert [row[1] for row in rows] == [9500, 11000, 13800, 14600, 16000, 50000]
    r, dr = radial_quadrature(WMAP3)
    assert len(r) == 1200 and r**2 @ dr == pytest.approx(50000**3 / 3, rel=1e-4)


def test_transfer_functions_rebuild_cambs_spectra():
    transfer, spectra = WMAP3.transfer(300, fields="TE"), WMAP3.cl(300, fields="TE", lensed=False)
    measure = 2 / np.pi * transfer.k**2 * WMAP3.potential_power(transfer.k) * np.gradient(transfer.k)
    rebuilt = np.einsum("alk,blk,k->abl", transfer.delta, transfer.delta, measure)
    sizes = np.sqrt(np.diagonal(spectra).T)
    assert (np.abs(rebuilt - spectra) <= 0.01 * sizes * sizes[:, None])[..., 2:].all()


@pytest.mark.parametrize("x", [np.geomspace(1e-3, 2, 9), np.linspace(150, 260, 9), np.linspace(201, 9000, 9)])
def test_bessel_recursion(x):
    table, factor = spherical_bessel(x, 200)
    exact = spherical_jn(np.arange(len(table))[:, None], x)
    assert np.abs(table * factor - exact).max() < 1e-8 * np.abs(exact).max()


def test_radial_integrals_match_a_plain_sum():
    transfer, r = WMAP3.transfer(60), np.array([3000.0, 14200.0])
    k, ell = transfer.k, np.array([2, 17, 60])
    weights = 2 / np.pi * k**2 * WMAP3.potential_power(k) * np.gradient(k)
    exact = (spherical_jn(ell[:, None], k * r[:, None, None]) * transfer.delta[0, ell]) @ weights
    ours = radial_integrals(WMAP3, 60, [WMAP3.potential_power], r)[0, :, 0][:, ell]
    assert (np.abs(ours - exact) < 1e-4 * np.abs(exact).max(axis=0)).all()


def primordial_bispectrum(monkeypatch, name, k):
    """F(k1, k2, k3) of a built-in shape, from the terms that it hands to `primordial`."""
    caught = []

    def catch(cosmology, lmax, terms, **options):
        caught.extend(terms)
        raise StopIteration

    monkeypatch.setattr("bispectra.shapes.paper.primordial", catch)
    with pytest.raises(StopIteration):
        bs.shapes.SHAPES[name](WMAP3, 10)
    return sum(c * f(a) * g(b) * h(d) for c, f, g, h in caught for a, b, d in permutations(k))


def test_shapes_have_their_published_forms(monkeypatch):
    k = np.array([0.02, 0.05, 0.06])
    p, (k1, k2, k3) = WMAP3.potential_power(k), k[bs.bispectrum.ORDERS.T]
    p1, p2, p3 = p[bs.bispectrum.ORDERS.T]
    pairs, cube, mixed = (p1 * p2).sum() / 2, p.prod() ** (2 / 3), (p1 ** (1 / 3) * p2 ** (2 / 3) * p3).sum()
    cosine = (k3**2 - k1**2 - k2**2) / (2 * k1 * k2)
    along = (k1 + k2 * cosine) * (k2 + k1 * cosine) * k1 * k2 / k3**4
    forms = {
        "local": 2 * pairs,
        "equilateral": 6 * (-pairs - 2 * cube + mixed),
        "orthogonal": 6 * (-3 * pairs - 8 * cube + 3 * mixed),
        # In the wave vectors: −1/6 − k1·k2 / k3² + 3 (k1·k3)(k2·k3) / k3⁴.
        "gravitational": (p1 * p2 * (-1 / 6 - k1 * k2 * cosine / k3**2 + 3 * along)).sum(),
    }
    for name, exact in forms.items():
        assert primordial_bispectrum(monkeypatch, name, k) == pytest.approx(exact, rel=1e-10, abs=0), name
    equal = primordial_bispectrum(monkeypatch, "higher-derivative", np.full(3, 0.05))
    assert equal == pytest.approx(6 * WMAP3.potential_power(0.05) ** 2, rel=2e-3, abs=0)


def test_a_users_primordial_shape_is_linear_in_its_terms():
    p, options = WMAP3.potential_power, {"sampling": bs.Sampling(r=0.1)}
    mine = bs.shapes.primordial(WMAP3, 20, [(0.5, lambda k: 4, p, p)], **options)
    np.testing.assert_allclose(
        oracles.reduced(mine), 2 * oracles.reduced(bs.shapes.local(WMAP3, 20, **options))
    )


def test_secondary_forms():
    cl, beta, f, g = np.random.default_rng(0).random((4, 12))
    orders = np.array([3, 7, 8])[bs.bispectrum.ORDERS]
    lensing = sum((a * (a + 1) + b * (b + 1) - c * (c + 1)) / 2 * beta[a] * cl[b] for a, b, c in orders)
    assert bs.shapes.lensing_secondary(cl, beta).reduced(3, 7, 8) == pytest.approx(lensing)
    vishniac = sum(0.5 * f[a] * g[b] for a, b, _ in orders)
    assert bs.shapes.ostriker_vishniac([f], [g], [0.5]).reduced(3, 7, 8) == pytest.approx(vishniac)


def test_polarised_lensing_has_the_spin_2_symbol():
    cl, beta = np.random.default_rng(0).random((2, 12))
    exact = sum(
        (a * (a + 1) + b * (b + 1) - c * (c + 1)) / 2 * beta[a] * cl[b]
        * oracles.wigner_3j(c, a, b, 2, 0, -2) / oracles.wigner_3j(a, b, c)
        for a, b, c in np.array([3, 7, 8])[bs.bispectrum.ORDERS].tolist()
    )  # fmt: skip
    assert bs.shapes.lensing_secondary(cl, beta, fields="E").reduced(3, 7, 8) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bs.Cosmology.preset("wmap9"), "choose from"),
        (lambda: bs.Cosmology(H0=70, hubble=3), "CAMB refuses"),
        (lambda: bs.Cosmology(H0=70, omk=0.1), "flat"),
        (lambda: bs.shapes.local(WMAP3, 10**5), "2 to 6000"),
        (lambda: bs.shapes.local(WMAP3, 10, fields="B"), "fields"),
        (lambda: bs.shapes.primordial(WMAP3, 10, [(1, np.sin)]), "three functions"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(bs.InputError, match=message):
        call()


def test_gravitational_shape_does_not_ring_between_the_points_in_r():
    shapes = (bs.shapes.gravitational(WMAP3, 120, sampling=bs.Sampling(r=r)) for r in (1, 2))
    default, dense = (bs.fisher_matrix([b], WMAP3.cl(120), precision=1e-4).sigma[0] for b in shapes)
    assert default == pytest.approx(dense, rel=0.02)
