"""The variance from lensing: what it costs, and how it compares with skies that are really lensed."""

from dataclasses import replace

import numpy as np

import bispectra as bs
from bispectra.core.alm import scale, white
from bispectra.theory.cosmology import spectra_matrix
from tests.references.lensing import estimates, lensed_sky

from .measure import empty_cache, timed


def report(skies: int) -> None:
    """Print the cost. Unless `skies` is 0, also compare with published values and that many lensed skies."""
    cost()
    if skies:
        published()
        scatter(skies)


def cost() -> None:
    """The share of the variance from lensing in a first forecast."""
    cosmology = bs.Cosmology.preset("planck2018")
    survey = bs.Survey.preset("planck")
    print("\nA forecast for Planck from an empty cache, in CPU seconds (target: lensing adds at most 50%)")
    for names, fields in (["isw-lensing"], "TE"), (["local", "equilateral"], "T"):
        with empty_cache():
            _, whole = timed(bs.forecast, names, survey, cosmology, fields=fields)
            cl = survey.cl(cosmology, fields=fields)
            shapes = [bs.compressed_shape(name, cosmology, survey.lmax, cl, fields=fields) for name in names]
            _, part = timed(bs.lensing_covariance, shapes, cl, cosmology.spectra(survey.lmax))
        added = f"{whole - part:.1f} + {part:.2f}, {part / (whole - part):.1%}"
        print(f"  {', '.join(names)} in {fields}: {added}")


def published() -> None:
    """The rises in σ(local) of Coulton et al. (2020), whose surveys have Planck's large scales."""
    cosmology = bs.Cosmology.preset("planck2018")
    simons = replace(bs.Survey.preset("simons-observatory"), lmin=2, lmax=3800, lmax_e=3800)
    print("\nRise in σ(local) for T and E, from l = 2 to 3800")
    for survey, rise in (simons, 0.35), (bs.Survey((bs.Channel(0, 0, 0),), 1, 3800, name="no noise"), 1.1):
        fisher = bs.forecast(["local"], survey, cosmology, fields="TE")
        print(f"  {survey.name}: {fisher.sigma_lensed[0] / fisher.sigma[0] - 1:.0%} (published: {rise:.0%})")


def scatter(skies: int, shrink: int = 15) -> None:
    """The scatter among so many lensed `skies` of `cmb-s4`, on a sphere that is `shrink` times smaller.

    Multipoles are divided by `shrink`, so the survey's 30 to 4000 become 2 to 266. The beam, the noise and
    the lenses keep their size beside the acoustic peaks, and a sky costs a thousandth as much.
    """
    cosmology = bs.Cosmology.preset("planck2018")
    survey = bs.Survey.preset("cmb-s4")
    lmax = (survey.lmax - shrink // 2) // shrink
    top = 5400 // shrink  # lensing brings power down from beyond lmax
    small = np.maximum(np.arange(top + 1), 2)
    ell = shrink * small + shrink // 2
    potential = ell * (ell + 1) / (small * (small + 1))  # the convergence is what stays the same

    def shrunk(lensed: bool) -> dict[str, np.ndarray]:
        spectra = cosmology.spectra(int(ell[-1]), lensed=lensed)
        return {name: cl[ell] * shrink**2 * potential ** name.count("P") for name, cl in spectra.items()}

    unlensed = shrunk(lensed=False)
    spectra = shrunk(lensed=True)
    kept = ell[: lmax + 1]
    noise = np.array([survey.noise(field=field)[kept] for field in "TE"]) * shrink**2
    signal = spectra_matrix(spectra, "TE")[..., : lmax + 1]
    cl = signal + np.eye(2)[..., None] * noise
    beta = np.array([spectra["TP"], spectra["EP"]])[:, : lmax + 1]
    local = bs.compressed_shape("local", cosmology, 4000, survey.cl(cosmology, fields="TE"), fields="TE")
    local = replace(local, filters=local.filters[..., kept])

    def shapes_in(fields: str) -> list[bs.Bispectrum]:
        n = len(fields)
        return [
            replace(local, filters=local.filters[:, :n], fields=fields),
            bs.shapes.lensing_secondary(signal[:n, :n], beta[:n], fields=fields, name="isw-lensing"),
        ]

    groups = [[*shapes_in("T"), bs.shapes.point_source(cosmology, lmax)], shapes_in("TE")]
    rng = np.random.default_rng(0)
    found = []
    for _ in range(skies):
        alm = lensed_sky(unlensed, lmax, rng) + scale(np.sqrt(noise), white(lmax, 2, rng))
        found.append([estimates(shapes, cl, alm) for shapes in groups])
    print(f"\nRise in σ for cmb-s4: predicted, and among {skies} lensed skies")
    for n, shapes in enumerate(groups, 1):
        fisher = bs.lensed_fisher(shapes, cl[:n, :n], spectra)
        values = np.array([each[n - 1] for each in found]) * fisher.sigma
        squares = (values - values.mean(axis=0)) ** 2
        rise = np.sqrt(squares.mean(axis=0))
        error = squares.std(axis=0) / (2 * rise * skies**0.5)
        for b, ours, seen, off in zip(shapes, fisher.sigma_lensed / fisher.sigma, rise, error, strict=True):
            print(f"  {b.name} in {b.fields}: {ours:.2f}, {seen:.2f} ± {off:.2f}")
