"""A whole analysis in one call: model the noise, check the model, build the shapes, simulate, estimate."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..core.bispectrum import Bispectrum, same_cosmology
from ..core.cache import PathLike
from ..core.errors import BispectraWarning, InputError
from ..core.progress import progress
from ..core.resources import require_memory, use_threads
from ..estimation.checkpoint import from_first_release
from ..estimation.estimator import Estimator, check_goal, checked_noise_sims
from ..estimation.first_release import released_cosmology
from ..estimation.maps import Maps
from ..estimation.workers import Workers, local_workers
from ..filters.conjugate_gradient import (
    DEFAULT_MAX_ITERATIONS,
    DEFAULT_TOLERANCE,
    ConjugateGradientFilter,
    solver_memory,
    takes_shortcuts,
)
from ..filters.linear import Filter, IsotropicFilter
from ..forecasting.forecasts import lensed_fisher
from ..observation.model import Observation, stokes
from ..shapes.names import check_names
from ..shapes.paper import isw_lensing
from ..theory.cosmology import Cosmology
from .cuts import padded, restricted, used_cl, used_multipoles
from .model_check import check_powers
from .noise_source import FittedNoise, check_noise_maps, noise_source
from .plots import analysis_figure, check_plot_path, save_figure
from .results import Analysis, notes, outcome
from .run import Run, about
from .shape_source import analysis_shape, keep_shape

DEFAULT_MC_ERROR, DEFAULT_MOST_SIMS = 0.1, 1000


def analyze(
    maps: Any,
    observation: Observation,
    shapes: Sequence[str | Bispectrum] | str | Bispectrum,
    *,
    cosmology: Cosmology | PathLike | None = None,
    sims: int | None = None,
    mc_error: float | None = None,
    seed: int = 0,
    filter: str = "optimal",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    shortcuts: bool | None = None,
    subtract_lensing: bool = False,
    force: bool = False,
    lmin: int = 2,
    lmin_e: int | None = None,
    lmax_e: int | None = None,
    by_lmax: Sequence[int] | bool = False,
    noise_sims: Any = None,
    noise_map: Any = None,
    noise_fit: bool = False,
    checkpoint: PathLike | None = None,
    workers: Workers | int | None = None,
    threads: int | None = None,
    plot: PathLike | None = None,
) -> Analysis:
    """The amplitudes of `shapes` in `maps`, with their errors and the bias from ISW-lensing.

    Parameters
    ----------
    maps
        One map in µK, as an array, a `SkyMap` or a file; or a list or a dictionary of several, which share
        the simulations. `MapFiles` gives files the options of `files.read_map`.
    shapes
        Each a `Bispectrum`, or a text as for the command's ``--shapes``.
    cosmology
        For the shapes and the bias, if the observation has spectra in its place.
    sims, mc_error
        Simulate so many skies, or until the Monte Carlo error is this share of σ, whichever comes first.
        With neither, to 0.1 σ within 1000 skies.
    filter, tolerance, max_iterations
        "optimal", which is C⁻¹ by a solver with these limits, or the cheaper "isotropic".
    shortcuts
        Whether the optimal filter's simulations may be coarser and looser: by default, from lmax 800 on.
    force
        Go on, with a warning, where the model plainly does not fit the map.
    lmin, lmin_e, lmax_e
        Leave out the multipoles below `lmin`. E may have limits of its own.
    by_lmax
        Lower values of lmax at which to estimate as well, or True for four even steps.
    noise_sims
        Maps of noise alone, given like `maps`. The linear term and σ come from them.
    noise_map, noise_fit
        Fit the noise to one such map, as a half-difference, or to the power of `maps` themselves.
    checkpoint
        A folder that keeps the Monte Carlo as it grows, and from which it resumes.
    workers, threads
        A number of local processes, or any `Workers`; and the threads of each process.
    plot
        A file for `Analysis.plot`. It is drawn even if the map's power is refused.
    """
    o, cosmology = observation, _cosmology(observation, cosmology)
    shapes = [shapes] if isinstance(shapes, str | Bispectrum) else list(shapes)
    check_names([shape for shape in shapes if isinstance(shape, str)])
    if sims is None and mc_error is None:
        sims, mc_error = DEFAULT_MOST_SIMS, DEFAULT_MC_ERROR
    check_goal(sims, mc_error)
    used, lmaxes = used_multipoles(o, lmin, lmin_e, lmax_e), _lmaxes(o, by_lmax, lmin)
    source = noise_source(o, noise_sims, noise_map, noise_fit)
    shortcuts = takes_shortcuts(o, shortcuts)
    _check_run(len(shapes), filter, tolerance, plot)
    _check_memory(o, len(shapes) * len(lmaxes), filter, shortcuts, noise_sims is None, workers)
    if filter == "isotropic" and (tolerance, max_iterations) != (DEFAULT_TOLERANCE, DEFAULT_MAX_ITERATIONS):
        message = "the isotropic filter has no solver, so its tolerance and iterations play no part."
        warnings.warn(message, BispectraWarning, stacklevel=2)
    skies = Maps(maps, o)

    with use_threads(threads), ExitStack() as stack:
        held, noise = skies, None
        if noise_sims is not None:
            held = noise_sims = checked_noise_sims(noise_sims, o)
        elif noise_map is not None and len(held := Maps(noise_map, o, noise=True)) > 1:
            raise InputError("`noise_map|--noise-map` takes one map: give more as `noise_sims|--noise-sims`.")
        if held is not skies:
            check_noise_maps(o, held, skies, force=force)
        if source != "given" and o.noise_model != "coloured":
            noise = FittedNoise(o, held, signal=noise_fit, checkpoint=checkpoint)
            noise.verify(force=force)
            o = noise.observation

        powers = check_powers(o, skies, shortcuts=shortcuts)
        masked = np.where(o.weight[0] > 0, o.clean(skies[0])[0], np.nan).astype(np.float32)
        if plot:
            save_figure(analysis_figure(masked, stokes(o.fields)[0], powers[0], []), plot)
        for name, power in zip(skies.names, powers, strict=True):
            with about(name, skies):
                power.verify(force=force, used=used)

        theory = released_cosmology(cosmology) if checkpoint and from_first_release(checkpoint) else cosmology
        whole = [analysis_shape(s, theory, o, lmax, checkpoint) for lmax in lmaxes for s in shapes]
        signals = [padded(b, o.lmax) for b in whole]
        estimator = Estimator(
            [restricted(b, o, used) for b in signals],
            _filter(o, filter, tolerance, max_iterations, shortcuts),
            seed=seed,
            contaminants=[isw_lensing(theory, o.lmax, fields=o.fields)],
            checkpoint=checkpoint,
            noise_sims=noise_sims,
            signals=() if used[:, 2:].all() else signals,
            groups=len(lmaxes),
        )
        if checkpoint is not None and estimator.sims == 0:
            for shape, b in zip(shapes * len(lmaxes), whole, strict=True):
                keep_shape(checkpoint, shape, b, o)
            if noise:
                noise.save()

        if isinstance(workers, int):
            workers = stack.enter_context(local_workers(workers, threads))
        data = {n: estimator.measure(m) for n, m in zip(skies.names, progress(skies, "maps"), strict=True)}
        cl, spectra = used_cl(o, used), theory.spectra(o.lmax)
        fsky = min(1.0, float(o.fsky[: len(o.fields)].mean()))
        groups = [whole[i : i + len(shapes)] for i in range(0, len(whole), len(shapes))]
        uniform = [lensed_fisher(group, cl, spectra, fsky) for group in groups]
        run = Run(estimator, data, skies, used, force, subtract_lensing, uniform)
        estimates = run.finish(sims, mc_error, workers, checkpoint)

    first = estimates[skies.names[0]]
    settings = {"lmax": o.lmax, "fields": o.fields, "filter": filter, "seed": seed, "noise": source}
    settings |= {"lmin": lmin} | {k: v for k, v in (("lmin_e", lmin_e), ("lmax_e", lmax_e)) if v}
    settings |= outcome(o, first)
    result = Analysis(
        **vars(first),
        maps=estimates,
        by_lmax={lmax: run.estimate(group=lmaxes.index(lmax)) for lmax in sorted(lmaxes) if by_lmax},
        observation=o,
        power=powers[0],
        settings=settings,
        notes=notes(o, used, settings),
        history=[*run.history, first],
        masked_map=masked,
    )
    if plot:
        save_figure(result.plot(), plot)
    return result


def _cosmology(o: Observation, given: Cosmology | PathLike | None) -> Cosmology:
    if not isinstance(o, Observation):
        raise InputError(f"the observation is a {type(o).__name__}: give analyze(maps, Observation, shapes).")
    cosmology = o.cosmology if given is None else Cosmology.load(given)
    if cosmology is None:
        raise InputError(
            "the observation has spectra but no cosmology: give `cosmology|--cosmology` for the shapes."
        )
    if o.cosmology and not same_cosmology(o.cosmology.parameters, cosmology.parameters):
        raise InputError(
            "`cosmology|--cosmology` is not the observation's: leave it out, or give both the same."
        )
    return cosmology


def _lmaxes(o: Observation, by_lmax: Sequence[int] | bool, lmin: int) -> list[int]:
    """The observation's lmax, then the lower ones."""
    lowest = max(2 * lmin, 4)
    if isinstance(by_lmax, bool):
        by_lmax = [i * o.lmax // 5 for i in range(1, 5) if by_lmax and i * o.lmax // 5 >= lowest]
    if not all(isinstance(lmax, int | np.integer) and lowest <= lmax <= o.lmax for lmax in by_lmax):
        raise InputError(f"`by_lmax|--by-lmax` is {by_lmax}: give whole numbers from {lowest} to {o.lmax}.")
    return sorted({int(o.lmax), *map(int, by_lmax)}, reverse=True)


def _check_run(shapes: int, filter: str, tolerance: float, plot: PathLike | None) -> None:
    """Refuse now what would fail after the long work has begun."""
    if not shapes:
        raise InputError("no shapes were given: name at least one, such as 'local'.")
    if filter not in ("optimal", "isotropic"):
        raise InputError(f"`filter|--filter` is {filter!r}: choose 'optimal' or 'isotropic'.")
    if not 0 < tolerance <= 0.1:
        raise InputError(f"`tolerance|--tolerance` is {tolerance}: give a number above 0 and at most 0.1.")
    if plot:
        check_plot_path(plot)


def _check_memory(
    o: Observation, shapes: int, filter: str, shortcuts: bool, modelled: bool, workers: Any
) -> None:
    """The peak comes in the map's own solve, or later, when the averages and ∇T lie beside a simulation."""
    first = later = 60.0 * o.weight.size
    if filter == "optimal":
        first, later = solver_memory(o, shortcuts), solver_memory(o, shortcuts, stand_in=modelled)
    size = max(first, later + ((shapes + 3) * len(o.fields) + 2) * 100 * o.lmax**2)
    processes = 1 + 2 * (workers if isinstance(workers, int) else 0)
    require_memory(size * processes, "this analysis", "lower nside, lmax or `workers|--workers`")


def _filter(o: Observation, kind: str, tolerance: float, max_iterations: int, shortcuts: bool) -> Filter:
    if kind == "isotropic":
        return IsotropicFilter(o)
    return ConjugateGradientFilter(o, tolerance=tolerance, max_iterations=max_iterations, shortcuts=shortcuts)
