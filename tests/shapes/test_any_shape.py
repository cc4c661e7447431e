import json
import math
from itertools import permutations

import healpy as hp
import numpy as np
import pytest

import bispectra as bs
from bispectra.cli import main
from bispectra.shapes.any_shape import function_table
from bispectra.theory.radial import schwinger_quadrature

WMAP3 = bs.Cosmology.preset("wmap3")
COARSE = bs.Sampling(r=0.4)


def power(k):
    return 1.5e-8 * k**-3


def geometric(k1, k2, k3):
    return 6 * (power(k1) * power(k2) * power(k3)) ** (2 / 3)


def distance(b, exact, cl):
    fisher = bs.fisher_matrix([b - exact, exact], cl, method="harmonic", precision=1e-4).matrix
    return fisher[0, 0] / fisher[1, 1]


def test_a_plain_function_gives_the_exact_shape_and_sees_only_triangles():
    def equilateral(*k):
        sides = np.sort(k, axis=0)
        assert np.all(sides[0] > 0) and np.all(sides[0] + sides[1] >= sides[2])
        orders = permutations(WMAP3.potential_power(np.array(k)))
        return sum(
            -3 * a * b - 2 * (a * b * c) ** (2 / 3) + 6 * a ** (1 / 3) * b ** (2 / 3) * c
            for a, b, c in orders
        )

    b = bs.shapes.from_function(WMAP3, 60, equilateral, fields="TE", name="mine", rtol=1e-4)
    found = distance(b, bs.shapes.equilateral(WMAP3, 60, fields="TE"), WMAP3.cl(60, fields="TE"))
    assert found < 3e-4 and found / 5 < b.error < 5 * found
    assert repr(b).startswith("<Bispectrum mine") and f"error {b.error:.1g}" in repr(b)


@pytest.mark.parametrize(
    "largest",
    [lambda *k: max(k), lambda *k: np.max(k), lambda *k: math.fabs(max(k)), lambda *k: np.stack(k, 1).max()],
    ids=["raises", "reduces silently", "takes numbers", "takes arrays and reduces"],
)
def test_a_function_that_is_not_vectorised_is_called_on_each_triangle(largest):
    expected = function_table(WMAP3, 30, lambda *k: geometric(*k) * np.max(k, axis=0))["values"]
    assert function_table(WMAP3, 30, lambda *k: geometric(*k) * largest(*k))["values"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, b, c: power(a) * power(b), "not symmetric"),
        (lambda *k: geometric(*k) * np.sqrt(0.3 - sum(k)), "not finite at k ="),
        (lambda *k: geometric(*k) * np.exp(1j * sum(k)), "real numbers"),
        (lambda *k: None, "real numbers"),
        (lambda *k: 0.0, "zero for every k"),
        (lambda k: k, "must take k1, k2 and k3"),
        (lambda *k: k, "one number for each triangle"),
        (lambda *k: geometric(*k) * np.sin(1e4 * sum(k)), "too fast"),
        ("local", "give a function"),
    ],
)
def test_bad_functions_are_refused(function, message):
    with pytest.raises(bs.InputError, match=message):
        bs.shapes.from_function(WMAP3, 30, function)


def test_a_shape_function_without_its_power_spectra_draws_a_warning():
    with pytest.warns(bs.BispectraWarning, match="multiply it by 6"):
        function_table(WMAP3, 30, lambda *k: 1.0)


def test_a_poor_result_warns_and_so_does_its_cached_fit():
    with pytest.warns(bs.BispectraWarning, match="estimated correlation"):
        b = bs.shapes.eft2(WMAP3, 30, rtol=0.3, sampling=COARSE)
    assert b.error > 2e-3
    for _ in range(2):
        with pytest.warns(bs.BispectraWarning, match="estimated correlation"):
            assert bs.compressed_shape(b, WMAP3, 30, WMAP3.cl(30)).error == b.error


def test_the_command_takes_a_function_and_follows_an_edit_to_what_it_reads(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "from pathlib import Path\nimport numpy as np\n"
        "AMPLITUDE = float(Path(__file__).with_name('amplitude.txt').read_text())\n"
        "def F(k1, k2, k3, cosmology, omega=1):\n"
        "    p = cosmology.potential_power(np.array([k1, k2, k3])).prod(axis=0)\n"
        "    return AMPLITUDE * 6 * p ** (2 / 3) * np.sin(omega * (k1 + k2 + k3) + 0.5)\n"
    )
    names = ["feature:omega=100:phase=0.5", f"{tmp_path}/mine.py:F:omega=100"]
    for amplitude in (1, -2):
        (tmp_path / "amplitude.txt").write_text(str(amplitude))
        flags = ["--survey", "planck", "--cosmology", "wmap3", "--lmax", "100", "--json"]
        main(["forecast", "--shapes", ",".join(names), *flags])
        result = json.loads(capsys.readouterr().out)
        exact, mine = (result["independent"][name]["sigma"] for name in names)
        promised = 2 * np.sqrt(1.5e-4) + np.sqrt(3e-5)  # both are compressed, and one is separated
        assert exact / mine * result["correlation"][0][1] == pytest.approx(amplitude, rel=promised)
    for text, message in (
        ("mine.py", "names no function"),
        ("mine.py:G", "which are F"),
        ("no.py:F", "exist"),
    ):
        with pytest.raises(bs.InputError, match=message):
            bs.shapes.check_names([f"{tmp_path}/{text}"])


def test_closure_of_a_shape_that_is_not_separable():
    """The skies hold 27 k1 k2 k3 / K³ by another route, 1/K³ = ∫ dt t² exp(−tK) / 2."""
    lmax, nside, delta = 32, 16, bs.shapes.power_laws(WMAP3)[3]
    terms = [
        (27 * t**2 * dt / 2, *[lambda k, t=t: delta(k) * k * np.exp(-t * k)] * 3)
        for t, dt in zip(*schwinger_quadrature(), strict=True)
    ]
    cl = WMAP3.cl(lmax)
    truth = bs.compress(bs.shapes.primordial(WMAP3, lmax, terms), cl, rtol=1e-5)
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    variance = 200 * 4**x
    o = bs.Observation(nside, WMAP3, lmax, beam=200, noise_variance=variance, mask=abs(z) > 0.25)
    shape = bs.refine(bs.shapes.eft2(WMAP3, lmax), o.cl()).bispectrum
    run = bs.Estimator([shape], bs.ConjugateGradientFilter(o)).run(100)
    rng, found, amplitude = np.random.default_rng(1), [], 500
    for seed in range(200):
        sky = bs.simulate(amplitude * truth, cl, seed)
        noise = np.sqrt(variance) * rng.standard_normal(len(z))
        pair = [o.observe(sky.gaussian + s * sky.non_gaussian) + noise for s in (1, -1)]
        plus, minus = (run.estimate(maps).independent.value[0] for maps in pair)
        found.append((plus - minus) / 2 / amplitude)
    error = np.hypot(np.std(found) / len(found) ** 0.5, 2 * run.estimate().sigma_error[0])
    print(np.mean(found), error)
    assert error < 0.05 and abs(np.mean(found) - 1) < 3 * error
