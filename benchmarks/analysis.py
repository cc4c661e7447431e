"""Whole analyses: the solver's speed and error, and how time and memory grow."""

import os
import time
from pathlib import Path
from unittest import mock

import numpy as np

import bispectra as bs
from bispectra.analysis import analyze

from .diagonal import DiagonalSolver
from .measure import empty_cache, in_new_process, peak_memory, print_heading, print_row

WMAP3 = bs.Cosmology.preset("wmap3")
MASK = "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
ILC = "wmap9_ilc_oneregion_n128_1deg_uK.fits"


def real_file(name: str) -> Path:
    """The path of the map or mask with this `name` in the test data."""
    if not os.environ.get("BISPECTRA_TEST_DATA"):
        raise bs.InputError(f"this benchmark needs {name}: set BISPECTRA_TEST_DATA to the test data.")
    return Path(os.environ["BISPECTRA_TEST_DATA"]) / "data" / "maps" / name


def ecliptic_depth(grid: bs.Grid) -> np.ndarray:
    """The relative variance of the noise in each pixel of the `grid`: lowest at the ecliptic poles."""
    towards_pole = grid.synthesis(np.array([[0, 0.497, 0.068 + 0.61j]]) * np.sqrt(4 * np.pi / 3))[0]
    return 0.2 + np.sqrt(np.abs(1 - towards_pole**2))


def ilc() -> tuple[np.ndarray, bs.Observation, list[bs.Bispectrum]]:
    """The WMAP ILC map at nside 128, its model to lmax 200, and two shapes."""
    mask = bs.files.read_mask(real_file(MASK), 128)
    observation = bs.Observation(128, WMAP3, 200, noise_variance=10**2, beam=60, mask=mask)
    shapes = [bs.compressed_shape(name, WMAP3, 200, observation.cl()) for name in ("local", "equilateral")]
    return bs.files.read_map(real_file(ILC)).values, observation, shapes


def solver(whole: bool) -> None:
    """Time an analysis with our C⁻¹ and with the baseline.

    The baseline runs `whole`, or else its first four simulations, scaled by the number of solves.
    """
    print_heading(
        "WMAP ILC map, nside 128, lmax 200, local and equilateral, to a Monte Carlo error of 0.1σ",
        ["C⁻¹", "Iterations", "Simulations", "Time (s)", "local", "equilateral"],
    )
    ilc()  # fills the cache
    seconds = {}
    for label in ("ours", "diagonal"):
        start = time.perf_counter()
        maps, observation, shapes = ilc()
        method = bs.ConjugateGradientFilter(observation) if label == "ours" else DiagonalSolver(observation)
        map_filter = bs.LinearFilter(observation, method, optimal=True) if callable(method) else method
        estimator = bs.Estimator(shapes, map_filter)
        data = estimator.measure(maps)
        iterations = method.iterations
        set_up = time.perf_counter() - start
        if label == "ours" or whole:
            fit = estimator.run(mc_error=0.1, data=data).estimate(data).independent
            seconds[label] = time.perf_counter() - start
            sims = estimator.sims
            solves = sims + len(shapes) * estimator.averages.response.count
            values = [f"{value:.1f} ± {sigma:.1f}" for value, sigma in zip(fit.value, fit.sigma, strict=True)]
        else:
            estimator.run(4)
            solved = 4 * (1 + len(shapes))
            seconds[label] = set_up + (time.perf_counter() - start - set_up) * solves / solved
            values = [f"scaled from {solved} of {solves} solves", ""]
        print_row(label, iterations, sims, f"{seconds[label]:.0f}", *values)
    print(f"\nRatio {seconds['diagonal'] / seconds['ours']:.1f} (target 10)")


def solver_error() -> None:
    """Print how far f_NL and σ at the solver's default tolerance lie from those at 10⁻⁶."""
    maps, observation, shapes = ilc()
    filters = bs.ConjugateGradientFilter(observation), bs.ConjugateGradientFilter(observation, tolerance=1e-6)
    default, tight = (bs.Estimator(shapes, each).run(8).estimate(maps).independent for each in filters)
    shift = np.abs(default.value - tight.value) / tight.sigma
    change = np.abs(default.sigma / tight.sigma - 1)
    print(f"\nAgainst a tolerance of 1e-6, f_NL moves by {shift.max():.4f}σ (target 0.02)", end=" ")
    print(f"and σ by {change.max():.3%} (target 0.5%)")


def wmap_like(nside: int) -> list[object]:
    """Analyse a map at `nside` with f_NL = 50, and WMAP's mask, beam and noise. Returns a table's row."""
    grid = bs.Grid.healpix(nside)
    lmax = nside * 1000 // 512
    hits = 1 / ecliptic_depth(grid)
    square_arcmin = 4 * np.pi / grid.npix * (10800 / np.pi) ** 2
    variance = 330**2 / square_arcmin * hits.mean() / hits  # 330 µK·arcmin
    maps = bs.simulate_map(nside, WMAP3, lmax, {"local": 50}, seed=1, beam=18, noise_variance=variance)

    start = time.perf_counter()
    mask = bs.files.read_mask(real_file(MASK), nside)
    observation = bs.Observation(grid, WMAP3, lmax, noise_variance=variance, beam=18, mask=mask)
    map_filter = bs.ConjugateGradientFilter(observation)
    estimator = bs.Estimator([bs.compressed_shape("local", WMAP3, lmax, observation.cl())], map_filter)
    data = estimator.measure(maps)
    iterations = map_filter.iterations
    fit = estimator.run(mc_error=0.2, data=data).estimate(data).independent
    result = f"{fit.value[0]:.0f} ± {fit.sigma[0]:.1f}"
    return [nside, lmax, iterations, estimator.sims, result, f"{time.perf_counter() - start:.0f}"]


def sizes(nsides: tuple[int, ...]) -> None:
    """Print the time and memory of a WMAP-like analysis at each of the `nsides`."""
    print_heading(
        "A WMAP-like map with local f_NL = 50, to a Monte Carlo error of 0.2σ (target: 1800 s and 8 GB)",
        ["nside", "lmax", "Iterations", "Simulations", "f_NL", "Time (s)", "Memory (GB)"],
    )
    for nside in nsides:
        row, memory = in_new_process(wmap_like, nside)
        print_row(*row, f"{memory:.2f}")


def foreseen_memory(nside: int, fields: str) -> float:
    """Analyse a map of `fields` at `nside` from an empty cache, and return the GB that the guard foresaw."""
    foreseen = []
    with empty_cache():
        cosmology = bs.Cosmology.preset("planck2018")
        grid = bs.Grid.healpix(nside)
        lmax = 2 * nside
        level = cosmology.cl(lmax)[3 * lmax // 4] / (2 * grid.cell)
        variance = level * np.array([[1.0]] if fields == "T" else [[1.0], [0.1], [0.1]])
        mask = np.abs(np.cos(grid.spread(grid.theta))) > 0.25
        o = bs.Observation(
            grid, cosmology, lmax, noise_variance=variance, beam=8000 / lmax, mask=mask, fields=fields
        )

        def note(size: float, task: str, remedy: str) -> None:
            foreseen.append(size * 1e-9 + peak_memory("VmRSS"))

        with mock.patch.object(analyze, "require_memory", note):
            bs.analyze(o.observe(o.sky(0)) + o.noise(1), o, ["local", "equilateral", "orthogonal"], sims=12)
    return foreseen[0]


def memory_guard() -> None:
    """Print what the memory guard foresees for small maps, beside what they take."""
    print_heading(
        "Three shapes to lmax = 2 nside, from an empty cache (target: a ratio of 0.7 to 1.3)",
        ["Fields", "nside", "Foreseen (GB)", "Taken (GB)", "Ratio"],
    )
    for fields, nside in (("T", 32), ("TE", 128), ("T", 256)):
        foreseen, taken = in_new_process(foreseen_memory, nside, fields)
        print_row(fields, nside, f"{foreseen:.2f}", f"{taken:.2f}", f"{foreseen / taken:.2f}")


def simulations(sims: int) -> float:
    """The seconds that `sims` simulations of a small, masked sky take."""
    observation = bs.Observation(32, WMAP3, 64, noise_variance=400, mask=np.arange(12 * 32**2) < 9000)
    shapes = [bs.compressed_shape("local", WMAP3, 64, observation.cl())]
    map_filter = bs.ConjugateGradientFilter(observation)
    bs.Estimator(shapes, map_filter).run(4)  # loads the compiled code
    start = time.perf_counter()
    bs.Estimator(shapes, map_filter, fisher_every=1).run(sims)
    return time.perf_counter() - start


def scaling() -> None:
    """Print how the time and the memory grow with ten times the simulations."""
    simulations(4)  # fills the cache
    short, low = in_new_process(simulations, 40)
    long, high = in_new_process(simulations, 400)
    print(f"\n400 simulations over 40: {long / short:.1f}× the time and {high / low:.2f}× the memory")
