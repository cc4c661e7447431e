"""What the shortcuts do to f_NL, σ and the time of a solve, beside the exact route."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

import bispectra as bs
from bispectra.core.alm import private_seed
from bispectra.estimation.estimator import Estimator
from bispectra.estimation.montecarlo import Sampler
from bispectra.observation.noise import draw_noise

from .analysis import real_file
from .measure import print_heading, print_row
from .planck import COSMOLOGY, INJECTED, MASK, noise


def shrunk_planck(nside: int, fields: str) -> tuple[bs.Observation, list[bs.Bispectrum]]:
    """Planck's model and shapes in `fields`, on a smaller sphere of this `nside`.

    Every function of l is squeezed, so that each pixel sees what Planck's does.
    """
    step = 2048 // nside
    depth, noise_cl = noise(nside, fields)
    spectra = {name: cl[::step] * step**2 for name, cl in COSMOLOGY.spectra(6000).items()}
    mask = bs.files.read_mask(real_file(MASK), nside)
    model = {"noise_variance": depth, "noise_cl": noise_cl * step**2, "beam": 5.0 * step, "mask": mask}
    o = bs.Observation(nside, spectra, 2000 // step, fields=fields, **model)
    cl = bs.Survey.preset("planck").cl(COSMOLOGY, 2000, fields=fields)
    shapes = [bs.compressed_shape(name, COSMOLOGY, 2000, cl, fields=fields, rtol=1e-2) for name in INJECTED]
    return o, [replace(b, filters=b.filters[..., ::step]) for b in shapes]


def paired_estimators(o: bs.Observation, shapes: list[bs.Bispectrum]) -> tuple[Estimator, Estimator]:
    """Estimators of the `shapes` for the observation `o`, with shortcuts and without.

    Their simulated skies and noise share the multipoles up to l = nside.
    """
    filters = [bs.ConjugateGradientFilter(o, shortcuts=s) for s in (True, False)]
    quick, exact = (Estimator(shapes, f, fisher_every=1, control=False) for f in filters)
    coarse = filters[0].stand_in(1).observation
    nside = o.grid.nside or 0

    def draw(o: bs.Observation, seed: int, index: int) -> tuple[np.ndarray, np.ndarray]:
        sky, first, second = private_seed("simulation", seed, index).spawn(3)
        low, own = (
            draw_noise(m.grid, np.ones(m.weight.shape), m.colour, s)
            for m, s in ((coarse, first), (o, second))
        )
        root = np.sqrt(o.grid.cell)
        modes = coarse.grid.adjoint(2 * root * low, nside) - o.grid.adjoint(root * own, nside)
        return o.sky(sky), np.sqrt(o.variance) * (own + root * o.grid.synthesis(modes))

    _alter(exact, draw=draw)
    return quick, exact


def _alter(estimator: Estimator, **changes: Any) -> None:
    assert isinstance(estimator.sampler, Sampler)
    estimator.sampler = replace(estimator.sampler, **changes)


def compare(fields: str, nside: int, sims: int) -> None:
    """Print what the shortcuts move in `fields` at `nside`, with `sims` simulations on each route.

    A shift holds Monte Carlo noise too. What two halves of the simulations agree on is free of it.
    """
    o, shapes = shrunk_planck(nside, fields)
    estimators = paired_estimators(o, shapes)
    maps = [o.observe(o.sky(2 * i)) + o.noise(2 * i + 1) for i in range(32)]
    data = [[estimator.measure(m) for m in maps] for estimator in estimators]
    for estimator in estimators:  # σ settles before the linear term
        _alter(estimator.run(sims // 3), fisher_every=sims)
    stages = [
        [[e.run(count).estimate(m) for m in measured] for e, measured in zip(estimators, data, strict=True)]
        for count in (sims // 2, sims)
    ]
    print(f"\n{fields} at nside {nside}, with {sims} paired simulations, on {len(maps)} maps:")
    for kind in ("independent", "joint"):
        quick, exact = (getattr(estimates[0], kind).sigma for estimates in stages[1])
        values = np.array([[[getattr(e, kind).value for e in route] for route in stage] for stage in stages])
        first, whole = (values[:, 0] - values[:, 1]) / exact
        second = 2 * whole - first
        shift = np.mean(whole**2, axis=0)
        common = np.mean(first * second, axis=0).clip(0)
        print(
            f"{kind}: f_NL moves by {(shift**0.5).round(3)} σ rms, {(common**0.5).round(3)} in both halves "
            f"(target 0.05); σ by {(100 * (quick / exact - 1)).round(2)}% (target 1)"
        )


HARD = [
    ("TE", 256, 5, 33),
    ("TE", 128, 40, 33),
    ("TE", 128, 10, 33),
    ("T", 128, 90, 3),
    ("T", 128, 10, 5),
    ("TE", 128, 40, 3),
]
"""Fields, nside, the beam in arcmin, and the noise of I in µK·arcmin. That of Q and U is √3 times as high."""


def hard_solves() -> None:
    """Where the signal far exceeds the noise: a map's solve, beside a far tighter one and a simulation's."""
    print_heading(
        "One solve with Planck's mask, to lmax = 2 nside",
        ["Map", "Iterations", "Time (s)", "Error (target 0.003)", "Speed-up for a simulation"],
    )
    for fields, nside, beam, level in HARD:
        variance_of_i = (np.radians(level / 60) * nside) ** 2 * 3 / np.pi
        variance = variance_of_i * np.outer([1] if fields == "T" else [1, 3, 3], np.ones(12 * nside**2))
        mask = bs.files.read_mask(real_file(MASK), nside)
        o = bs.Observation(
            nside, COSMOLOGY, 2 * nside, noise_variance=variance, beam=beam, mask=mask, fields=fields
        )
        filter = bs.ConjugateGradientFilter(o, shortcuts=True)
        alm, seconds = _timed_solve(filter)
        _, loose = _timed_solve(filter.stand_in(10))
        iterations = filter.iterations
        filter.tolerance /= 10
        exact, _ = _timed_solve(filter)
        print_row(
            f"{fields}, nside {nside}, {beam}′, {level} µK·arcmin",
            iterations,
            f"{seconds:.1f}",
            f"{np.linalg.norm(alm - exact) / np.linalg.norm(exact):.0e}",
            f"{seconds / loose:.1f}",
        )


def _timed_solve(f: bs.ConjugateGradientFilter) -> tuple[np.ndarray, float]:
    o = f.observation
    maps = o.observe(o.sky(0)) + o.noise(1)
    for precision in (np.float32, float):  # compiles
        f.precondition(o.clean(maps).astype(precision))
    start = time.perf_counter()
    return f.apply(maps), time.perf_counter() - start
