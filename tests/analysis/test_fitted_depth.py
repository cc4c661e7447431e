"""A depth that is fitted to the sky map must not absorb the signal.

Run as a script, this measures the table of docs/noise.md: `python test_fitted_depth.py NOISE SKIES`.
"""

import sys
import warnings

import healpy as hp
import numpy as np
import pytest

import bispectra as bs

NSIDE, LMAX, FWHM, FNL = 16, 40, 240, 400.0
COSMOLOGY, GRID = bs.Cosmology.preset("wmap3"), bs.Grid.healpix(NSIDE)
DIRECTION = np.array(hp.pix2vec(NSIDE, np.arange(GRID.npix)))
MASK = np.abs(DIRECTION[2]) > 0.2
DEPTH = 1.1 - (np.array([0, 0.87, 0.49]) @ DIRECTION) ** 2
DEPTH /= DEPTH.mean()
BEAM = bs.gaussian_beam(FWHM, GRID.lmax)


class Survey:
    """A masked sky whose noise variance changes elevenfold, and which is made here, not by the library.

    "white" noise equals the CMB at l = 18, and soon swamps it. "smoothed" noise went through the beam
    with the sky and equals it at l = 21, so that the two are alike on all scales.
    """

    def __init__(self, kind):
        self.kind = kind
        self.unknown = bs.Observation(NSIDE, COSMOLOGY, LMAX, beam=FWHM, mask=MASK)
        spectrum = COSMOLOGY.spectra(GRID.lmax)["TT"]
        if kind == "white":
            self.level = spectrum[18] * BEAM[18] ** 2
            self.true = self.unknown.replace(noise_variance=self.level * DEPTH / GRID.area)
        else:
            self.level = spectrum[21]
            self.true = self.unknown.replace(noise_cl=self.level * BEAM**2, noise_variance=DEPTH)
        self.shape = bs.compressed_shape("local", COSMOLOGY, LMAX, self.true.cl())

    def noise(self, rng):
        white = np.sqrt(self.level * DEPTH / GRID.area) * rng.standard_normal(GRID.npix)
        if self.kind == "white":
            return white
        return hp.alm2map(hp.almxfl(hp.map2alm(white, iter=0), BEAM), NSIDE)

    def pair(self, seed):
        """One sky and its noise, with +FNL and with −FNL. As on the real sky, the signal goes past LMAX."""
        noise = self.noise(np.random.default_rng([1, seed]))
        return [
            bs.simulate_map(NSIDE, COSMOLOGY, GRID.lmax, {"local": fnl}, seed=seed, beam=FWHM) + noise
            for fnl in (FNL, -FNL)
        ]

    def fitted(self, values, signal):
        fit = bs.fit_noise(self.unknown, [values], signal=signal)
        return self.unknown.replace(noise_cl=fit.noise_cl, noise_variance=fit.noise_variance)

    def estimator(self, observation, seed, sims=12):
        return bs.Estimator([self.shape], bs.ConjugateGradientFilter(observation), seed=seed).run(sims)


def estimates(estimators, pair):
    """(value or σ, sign): each map of the pair through its own estimator."""
    fits = [e.estimate(values).independent for e, values in zip(estimators, pair, strict=True)]
    return np.array([[fit.value[0] for fit in fits], [fit.sigma[0] for fit in fits]])


def response(values):
    return (values[..., 0] - values[..., 1]) / (2 * FNL)


@pytest.mark.filterwarnings("ignore:the noise is uneven")
def test_local_fnl_responds_as_it_does_with_the_true_noise():
    """The table's measurement on a few skies, with the noise that is hardest to tell from the CMB."""
    survey = Survey("smoothed")
    losses = []
    for seed in range(4):
        pair = survey.pair(seed)
        fitted = [survey.estimator(survey.fitted(values, signal=True), seed) for values in pair]
        true = [survey.estimator(survey.true, seed)] * 2
        losses.append(response(estimates(true, pair)[0] - estimates(fitted, pair)[0]))
    assert abs(np.mean(losses)) < 0.06  # the 3% that is promised, and as much again for so few skies


def test_the_depth_follows_a_modulation_of_the_noise_but_not_of_the_cmb():
    survey = Survey("white")
    sky, noise = survey.true.observe(survey.true.sky(0))[0], survey.noise(np.random.default_rng(0))
    pattern = 0.3 * (DIRECTION[0] ** 2 - DIRECTION[1] ** 2)

    def change_of_depth(modulated, rest):
        up, down = (survey.fitted(rest + modulated * np.sqrt(1 + s * pattern), True) for s in (1, -1))
        up, down = up.variance[0, MASK], down.variance[0, MASK]
        return (up / up.mean() - down / down.mean()) / 2

    expected = pattern * DEPTH - DEPTH * np.mean((pattern * DEPTH)[MASK]) / DEPTH[MASK].mean()
    expected = expected[MASK] / DEPTH[MASK].mean()
    # The Wiener filter keeps less than all. Were the CMB not cancelled, a tenth of its pattern would pass.
    assert 0.4 < change_of_depth(noise, sky) @ expected / (expected @ expected) < 1
    assert abs(change_of_depth(sky, noise) @ pattern[MASK] / (pattern[MASK] @ pattern[MASK])) < 0.03


def with_sources(observation, rate, height, seed):
    """A map with a source of `height` µK, before the beam, in a share `rate` of the pixels."""
    rng = np.random.default_rng(seed)
    sources = height * (rng.poisson(rate, (1, GRID.npix)) - rate)
    sky = observation.sky(rng) + GRID.adjoint(sources * GRID.area, GRID.lmax)
    return observation.observe(sky) + observation.noise(rng)


@pytest.mark.parametrize("seed", range(3))
def test_point_sources_in_even_noise_are_not_taken_for_depth(seed):
    survey = Survey("white")
    even = survey.unknown.replace(noise_variance=20.0**2)
    assert (
        bs.fit_noise(survey.unknown, [with_sources(even, 0.01, 450, seed)], signal=True).noise_variance
        is None
    )


def test_point_sources_draw_a_warning_if_and_only_if_a_depth_is_fitted_to_them():
    survey = Survey("white")

    def outcome(observation, values):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            uneven = bs.fit_noise(observation, [values], signal=True).noise_variance is not None
        return uneven, any("point sources" in str(each.message) for each in caught)

    maps = [with_sources(survey.true, 0.03, 400, seed) for seed in range(3)]
    outcomes = [outcome(survey.unknown, values) for values in maps]
    assert (True, True) in outcomes
    assert all(uneven == warned for uneven, warned in outcomes)
    assert outcome(survey.true, maps[0]) == (True, False)  # the depth is given
    assert outcome(survey.unknown, survey.pair(0)[0]) == (True, False)  # there are no sources


def test_a_depth_too_uncertain_for_sigma_draws_a_warning():
    survey = Survey("smoothed")
    with pytest.warns(bs.BispectraWarning, match=r"scatter by 1\.\d\d times"):
        survey.fitted(survey.pair(0)[0], signal=True)


def test_the_wiener_filter_matches_a_dense_one():
    from bispectra.analysis.noise_depth import _wiener_filter

    grid, direction = bs.Grid.healpix(4), np.array(hp.pix2vec(4, np.arange(192)))
    used = np.abs(direction[2]) > 0.2
    weight = used * (1.1 + direction[0])
    values = 2 * direction[1] ** 2 + np.random.default_rng(0).standard_normal(192)
    gain = np.array([0, 0, 0.9, 0.9, 0.5, 0.5, 0, 0])
    powers = np.append(1e6, gain[1:] / (1 - gain[1:]))  # over that of the noise in a pixel of weight 1
    prior = np.polynomial.legendre.legval(direction.T @ direction, powers * np.arange(1, 16, 2) / (4 * np.pi))
    noise = np.diag(1 / (grid.area * weight)[used])
    exact = prior[:, used] @ np.linalg.solve(prior[np.ix_(used, used)] + noise, values[used])
    assert np.std((_wiener_filter(grid, values, weight, gain) - exact)[used]) < 0.05 * exact[used].std()


def measure(kind, skies):
    """Print the response and the scatter with fitted noise, from how f_NL moves from that with the true."""
    survey = Survey(kind)
    found = {"noise_fit": [], "noise_map": []}
    for seed in range(skies):
        pair = survey.pair(seed)
        # Short Monte Carlos with one seed share their errors, which cancel in their difference.
        true_value, true_sigma = estimates([survey.estimator(survey.true, seed)] * 2, pair)
        noise_map = survey.noise(np.random.default_rng([2, seed]))
        for source, maps in (("noise_fit", pair), ("noise_map", [noise_map])):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", bs.BispectraWarning)
                models = [survey.fitted(values, signal=source == "noise_fit") for values in maps]
            estimators = [survey.estimator(model, seed) for model in models]
            value, sigma = estimates([estimators[0], estimators[-1]], pair)
            shift = value - true_value
            squared_shift = np.mean((shift / true_sigma) ** 2)
            found[source].append(
                [1 + response(shift), squared_shift, np.mean(sigma / true_sigma), bool(caught)]
            )

    def figures(rows):
        # The optimal estimator's covariance with any other is σ² times the other's response.
        responses, squared_shifts, widths, warned = rows.mean(axis=0)
        return responses, np.sqrt(2 * responses - 1 + squared_shifts) / widths, widths, warned

    resamples = np.random.default_rng(0).integers(skies, size=(1000, skies))
    for source, rows in found.items():
        errors = np.std([figures(np.array(rows)[chosen]) for chosen in resamples], axis=0)
        names = "response", "scatter", "σ over the optimal", "warned"
        cells = zip(names, figures(np.array(rows)), errors, strict=True)
        print(kind, source, *(f"{name} {value:.3f} ± {error:.3f}" for name, value, error in cells), sep=", ")
    return found


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2]))
