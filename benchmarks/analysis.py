"""Whole analyses: the solver's speed and error, and how time and memory grow."""

import os
import time
from pathlib import Path

import numpy as np

import bispectra as bs

from .diagonal import DiagonalSolver
from .measure import in_new_process

WMAP3 = bs.Cosmology.preset("wmap3")
MASK = "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
ILC = "wmap9_ilc_oneregion_n128_1deg_uK.fits"


def real_file(name: str) -> Path:
    if not os.environ.get("BISPECTRA_TEST_DATA"):
        raise bs.InputError(f"this benchmark needs {name}: set BISPECTRA_TEST_DATA to the test data.")
    return Path(os.environ["BISPECTRA_TEST_DATA"]) / "data" / "maps" / name


def ilc() -> tuple[np.ndarray, bs.Observation, list[bs.Bispectrum]]:
    """The WMAP ILC map at nside 128, its model to lmax 200, and two shapes."""
    mask = bs.files.read_mask(real_file(MASK), 128)
    o = bs.Observation(128, WMAP3, 200, noise_variance=10**2, beam=60, mask=mask)
    shapes = [bs.compressed_shape(name, WMAP3, 200, o.cl()) for name in ("local", "equilateral")]
    return bs.files.read_map(real_file(ILC)).values, o, shapes


def solver(whole: bool) -> None:
    """The baseline runs `whole`, or else its first four simulations, scaled by the number of solves."""
    print("\nWMAP ILC map, nside 128, lmax 200, local and equilateral, to a Monte Carlo error of 0.1σ\n")
    print("| C⁻¹ | Iterations | Simulations | Time (s) | local | equilateral |\n" + "|---" * 6 + "|")
    ilc()  # fills the cache
    times, sims = [], 0
    for label in ("ours", "diagonal"):
        start = time.perf_counter()
        maps, o, shapes = ilc()
        method = bs.ConjugateGradientFilter(o) if label == "ours" else DiagonalSolver(o)
        estimator = bs.Estimator(
            shapes, bs.LinearFilter(o, method, optimal=True) if callable(method) else method
        )
        data = estimator.measure(maps)
        iterations, set_up = method.iterations, time.perf_counter() - start
        if label == "ours" or whole:
            fit = estimator.run(mc_error=0.1, data=data).estimate(data).independent
            times.append(time.perf_counter() - start)
            sims, solves = estimator.sims, estimator.sims + len(shapes) * estimator.averages.response.count
            values = " | ".join(f"{v:.1f} ± {s:.1f}" for v, s in zip(fit.value, fit.sigma, strict=True))
        else:
            estimator.run(4)
            times.append(set_up + (time.perf_counter() - start - set_up) * solves / (4 + 4 * len(shapes)))
            values = f"scaled from {4 + 4 * len(shapes)} of {solves} solves | "
        print(f"| {label} | {iterations} | {sims} | {times[-1]:.0f} | {values} |", flush=True)
    print(f"\nRatio {times[1] / times[0]:.1f} (target 10)")


def solver_error() -> None:
    maps, o, shapes = ilc()
    filter, fits = bs.ConjugateGradientFilter(o), []
    for filter.tolerance in (filter.tolerance, 1e-6):  # noqa: B020
        fits.append(bs.Estimator(shapes, filter).run(8).estimate(maps).independent)
    shift, change = (
        np.abs(fits[0].value - fits[1].value) / fits[1].sigma,
        np.abs(fits[0].sigma / fits[1].sigma - 1),
    )
    print(f"\nAgainst a tolerance of 1e-6, f_NL moves by {shift.max():.4f}σ (target 0.02)", end=" ")
    print(f"and σ by {change.max():.3%} (target 0.5%)")


def wmap_like(nside: int) -> str:
    """A map with f_NL = 50, WMAP's mask and beam, and noise that is lowest at the ecliptic poles."""
    grid, lmax = bs.Grid.healpix(nside), nside * 1000 // 512
    pole = grid.synthesis(np.array([[0, 0.497, 0.068 + 0.61j]]) * np.sqrt(4 * np.pi / 3))[0]
    depth = 1 / (0.2 + np.sqrt(np.abs(1 - pole**2)))
    variance = 330**2 / (4 * np.pi / grid.npix * (10800 / np.pi) ** 2) * depth.mean() / depth  # 330 µK·arcmin
    maps = bs.simulate_map(nside, WMAP3, lmax, {"local": 50}, seed=1, beam=18, noise_variance=variance)
    start, mask = time.perf_counter(), bs.files.read_mask(real_file(MASK), nside)
    o = bs.Observation(grid, WMAP3, lmax, noise_variance=variance, beam=18, mask=mask)
    filter = bs.ConjugateGradientFilter(o)
    estimator = bs.Estimator([bs.compressed_shape("local", WMAP3, lmax, o.cl())], filter)
    data = estimator.measure(maps)
    iterations, fit = filter.iterations, estimator.run(mc_error=0.2, data=data).estimate(data).independent
    result = f"{fit.value[0]:.0f} ± {fit.sigma[0]:.1f}"
    return (
        f"{nside} | {lmax} | {iterations} | {estimator.sims} | {result} | {time.perf_counter() - start:.0f}"
    )


def sizes(nsides: tuple[int, ...]) -> None:
    print(
        "\nA WMAP-like map with local f_NL = 50, to a Monte Carlo error of 0.2σ (target: 1800 s and 8 GB)\n"
    )
    print("| nside | lmax | Iterations | Simulations | f_NL | Time (s) | Memory (GB) |\n" + "|---" * 7 + "|")
    for nside in nsides:
        row, memory = in_new_process(wmap_like, nside)
        print(f"| {row} | {memory:.2f} |", flush=True)


def simulations(sims: int) -> float:
    o = bs.Observation(32, WMAP3, 64, noise_variance=400, mask=np.arange(12 * 32**2) < 9000)
    shapes, filter = [bs.compressed_shape("local", WMAP3, 64, o.cl())], bs.ConjugateGradientFilter(o)
    bs.Estimator(shapes, filter).run(4)  # loads the compiled code
    start = time.perf_counter()
    bs.Estimator(shapes, filter, fisher_every=1).run(sims)
    return time.perf_counter() - start


def scaling() -> None:
    simulations(4)  # fills the cache
    (short, low), (long, high) = (in_new_process(simulations, sims) for sims in (40, 400))
    print(f"\n400 simulations over 40: {long / short:.1f}× the time and {high / low:.2f}× the memory")
