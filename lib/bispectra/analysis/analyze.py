"""A whole analysis in one call: model the noise, check the model, build the shapes, simulate, estimate."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ..core.bispectrum import Bispectrum, same_cosmology
from ..core.cache import PathLike
from ..core.errors import BispectraWarning, InputError
from ..core.resources import require_memory, use_threads
from ..estimation.averages import Draw, matrix_memory
from ..estimation.checkpoint import Checkpoint, plain
from ..estimation.estimator import Estimator, check_goal, checked_noise_sims
from ..estimation.maps import Maps
from ..estimation.workers import Workers, local_workers
from ..filters.conjugate_gradient import DEFAULT_MAX_ITERATIONS, DEFAULT_TOLERANCE, takes_shortcuts
from ..forecasting.fisher import Fisher
from ..forecasting.forecasts import lensed_fisher
from ..observation.model import Observation, stokes
from ..shapes.names import check_names
from ..shapes.paper import isw_lensing
from ..theory.cosmology import Cosmology
from .cuts import Cuts, used_cl, warn_of_small_patch
from .filter_source import FilterChoice, FilterSource
from .model_check import PowerCheck, check_powers
from .noise_source import FittedNoise, check_noise_maps, noise_source
from .options import Options
from .plots import analysis_figure, check_plot_path, save_figure
from .results import Analysis, cautions, notes, outcome
from .run import Run, about
from .shape_source import AnalysisShapes

DEFAULT_MC_ERROR = 0.1
DEFAULT_MOST_SIMS = 1000

_CODE_BYTES = 2e8
"""What a process keeps of CAMB and of the compiler, however small the map."""


def analyze(
    maps: Any,
    observation: Observation,
    shapes: Sequence[str | Bispectrum] | str | Bispectrum,
    *,
    cosmology: Cosmology | PathLike | None = None,
    sims: int | None = None,
    mc_error: float | None = None,
    seed: int = 0,
    filter: FilterChoice = "optimal",
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    shortcuts: bool | None = None,
    joint: bool = True,
    subtract_lensing: bool = False,
    force: bool = False,
    lmin: int = 2,
    lmin_e: int | None = None,
    lmax_e: int | None = None,
    by_lmax: Iterable[int] | bool = False,
    noise_sims: Any = None,
    noise_map: Any = None,
    noise_fit: bool = False,
    checkpoint: PathLike | None = None,
    workers: Workers | int | None = None,
    threads: int | None = None,
    plot: PathLike | None = None,
) -> Analysis:
    """The amplitudes of `shapes` in `maps`, with their errors and the bias from ISW-lensing.

    It wraps an `Estimator` in the steps that a real map needs, and first checks that the model fits the map.

    Parameters
    ----------
    maps
        One map in µK, as an array (Stokes, pixel), a `SkyMap` or a file; or a list or a dictionary of
        several, which share the simulations. `MapFiles` gives files the options of `files.read_map`.
    observation
        The model of the maps: their spectra, beam, mask and noise, and the shapes' lmax.
    shapes
        Each a `Bispectrum`, or a text as for the command's ``--shapes``.
    cosmology
        For the shapes and the bias, if the observation has spectra in its place.
    sims, mc_error
        Simulate so many skies, or until the Monte Carlo error is this share of σ, whichever comes first.
        With neither, to 0.1 σ within 1000 skies. The goal is for the whole range of l: the cuts of `by_lmax`
        may stay above it.
    seed
        Of the simulations.
    filter
        The map filter: "optimal", which is C⁻¹ by a solver, or the cheaper "isotropic". It may also be any
        `Filter` of the `observation`, or a function that makes one of an observation, once its noise is
        fitted.
    tolerance, max_iterations
        The limits of the "optimal" filter's solver.
    shortcuts
        Whether the "optimal" filter's simulations may be coarser and looser: by default, from lmax 800 on.
    joint
        Whether to fit the shapes together as well as alone. If not, the result's ``joint`` is None, and only
        the fits of each shape alone have to reach `mc_error`.
    subtract_lensing
        Whether to take the bias from ISW-lensing off the amplitudes. It is reported either way.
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

    Returns
    -------
    Analysis
        The fits of the first map, with those of the other maps and of each cut.
    """
    options = Options(
        cosmology=cosmology,
        sims=sims,
        mc_error=mc_error,
        seed=seed,
        filter=filter,
        tolerance=tolerance,
        max_iterations=max_iterations,
        shortcuts=shortcuts,
        joint=joint,
        subtract_lensing=subtract_lensing,
        force=force,
        lmin=lmin,
        lmin_e=lmin_e,
        lmax_e=lmax_e,
        by_lmax=by_lmax,
        noise_sims=noise_sims,
        noise_map=noise_map,
        noise_fit=noise_fit,
        checkpoint=checkpoint,
        workers=workers,
        threads=threads,
        plot=plot,
    )
    return run_analysis(maps, observation, shapes, options)[0]


def run_analysis(
    maps: Any,
    observation: Observation,
    shapes: Sequence[str | Bispectrum] | str | Bispectrum,
    options: Options,
    on_draw: Callable[[int, Draw], None] | None = None,
) -> tuple[Analysis, Run]:
    """The steps of `analyze`, for its `maps`, `observation` and `shapes`, and its other `options`.

    `on_draw` becomes the `Estimator.on_draw`. Beside the result comes the `Run`, which holds the estimator
    and the filtered maps. With those two, `measure_bispectrum` builds on the very same steps.
    """
    # 1. Refuse now whatever would fail after the long work has begun.
    cosmology = cosmology_of(observation, options.cosmology)
    shapes = shape_list(shapes)
    sims, mc_error = _goal(options.sims, options.mc_error)
    cuts = options.cuts(observation)
    source = noise_source(observation, options.noise_sims, options.noise_map, options.noise_fit)
    fits_noise = source != "given" and observation.noise_model != "coloured"
    shortcuts = takes_shortcuts(observation, options.shortcuts)
    filters = FilterSource(options.filter, options.tolerance, options.max_iterations, shortcuts)
    filters.check(observation, noise_is_fitted=fits_noise)
    processes = _local_processes(options.workers)
    _check_memory(observation, len(shapes), cuts, filters, options.noise_sims is None, processes)
    if options.plot:
        check_plot_path(options.plot)
    skies = Maps(maps, observation)
    store = None if options.checkpoint is None else Checkpoint(options.checkpoint, cuts.settings())

    with use_threads(options.threads):
        # 2. Find the noise, unless the observation has it.
        noise_maps = _noise_maps(observation, skies, options.noise_sims, options.noise_map, options.force)
        fitted_noise = None
        if fits_noise:
            source_maps = noise_maps or skies
            fitted_noise = FittedNoise(observation, source_maps, signal=options.noise_fit, checkpoint=store)
            fitted_noise.verify(force=options.force)
            observation = fitted_noise.observation

        # 3. Check that each map has the power that the model expects.
        power, masked_map = _check_power(observation, skies, cuts, shortcuts, options.force, options.plot)
        warn_of_small_patch(observation)

        # 4. Build the shapes, the map filter and the estimator, which resumes from the checkpoint.
        if store is not None:
            cosmology = store.cosmology(cosmology)
        built = AnalysisShapes(shapes, cosmology, observation, cuts, store)
        map_filter = filters.make(observation)
        estimator = Estimator(
            built.fitted,
            map_filter,
            seed=options.seed,
            contaminants=[isw_lensing(cosmology, observation.lmax, fields=observation.fields)],
            checkpoint=store,
            noise_sims=None if options.noise_sims is None else noise_maps,
            signals=built.signals,
            groups=len(cuts.lmaxes),
        )
        estimator.on_draw = on_draw
        built.keep()
        if fitted_noise is not None:
            fitted_noise.save()

        # 5. Filter the maps, and simulate.
        run = Run(
            estimator,
            skies,
            cuts.used,
            [_forecast(built.up_to[lmax], cosmology, observation, cuts) for lmax in cuts.lmaxes],
            force=options.force,
            subtract_lensing=options.subtract_lensing,
            joint=options.joint,
        )
        with _pool(options.workers, options.threads) as pool:
            estimates = run.finish(sims, mc_error, pool, options.checkpoint)

    # 6. Report.
    first = estimates[skies.names[0]]
    at_cuts = {lmax: run.at_cut(lmax, cuts.lmaxes.index(lmax)) for lmax in cuts.reported}
    settings = {
        "lmax": observation.lmax,
        "fields": observation.fields,
        "filter": filters.name(map_filter),
        "seed": options.seed,
        "noise": source,
        **{name: limit for name, limit in cuts.limits.items() if limit is not None},
        **outcome(observation, first),
    }
    result = Analysis(
        **vars(first),
        maps=estimates,
        by_lmax=at_cuts,
        observation=observation,
        power=power,
        settings={name: plain(value) for name, value in settings.items()},
        notes=[*notes(observation, cuts.used, settings), *cautions(first, at_cuts)],
        history=[*run.history, first],
        masked_map=masked_map,
    )
    if options.plot:
        draw_safely(result.plot, options.plot)
    return result, run


def cosmology_of(o: Observation, given: Cosmology | PathLike | None) -> Cosmology:
    """The cosmology of the shapes: the one `given`, or else that of the observation `o`."""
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


def shape_list(shapes: Sequence[str | Bispectrum] | str | Bispectrum) -> list[str | Bispectrum]:
    """One or more `shapes` as a list. A name that is not known is refused."""
    listed = [shapes] if isinstance(shapes, str | Bispectrum) else list(shapes)
    if not listed:
        raise InputError("no shapes were given: name at least one, such as 'local'.")
    check_names([shape for shape in listed if isinstance(shape, str)])
    return listed


def _goal(sims: int | None, mc_error: float | None) -> tuple[int | None, float | None]:
    if sims is None and mc_error is None:
        return DEFAULT_MOST_SIMS, DEFAULT_MC_ERROR
    check_goal(sims, mc_error)
    return sims, mc_error


def _local_processes(workers: Any) -> int:
    """How many processes `workers` will start on this machine."""
    if workers is None or isinstance(workers, Workers):
        return 0
    if not isinstance(workers, int | np.integer) or workers < 1:
        raise InputError(
            f"`workers|--workers` is {workers!r}: give 1 or more processes, or an executor as "
            "Workers(executor, count)."
        )
    return int(workers)


def _pool(workers: Workers | int | None, threads: int | None) -> AbstractContextManager[Workers | None]:
    if workers is None or isinstance(workers, Workers):
        return nullcontext(workers)
    return local_workers(int(workers), threads)


def _check_memory(
    o: Observation, shapes: int, cuts: Cuts, filters: FilterSource, modelled_noise: bool, processes: int
) -> None:
    """The peak comes as CAMB and the shapes are computed, in the map's own solve, or in a simulation."""
    for_shapes = 1.5e8 + 2e5 * o.lmax * len(o.fields)
    for_data, for_simulation = filters.memory(o, modelled_noise=modelled_noise)
    rows = shapes * len(cuts.lmaxes)
    is_cut = len(cuts.lmaxes) > 1 or not cuts.used[:, 2:].all()
    signals = rows if is_cut else 0
    # A fitted shape holds about twelve arrays of a_lm at once, and a signal about five.
    gradients = ((rows + 0.4 * signals + 3) * len(o.fields) + 2) * 100 * o.lmax**2
    size = _CODE_BYTES + max(for_shapes, for_data, for_simulation + gradients)
    size += processes * (_CODE_BYTES + 2 * max(for_data, for_simulation + gradients))
    resolution = "nside" if o.grid.nside else "the resolution"
    require_memory(
        size + matrix_memory(rows, rows + signals + 1),
        "this analysis",
        f"lower {resolution}, lmax or `workers|--workers`, or take fewer shapes or cuts",
    )


def _noise_maps(o: Observation, skies: Maps, noise_sims: Any, noise_map: Any, force: bool) -> Maps | None:
    """The user's maps of noise alone, if there are any."""
    if noise_sims is not None:
        found = checked_noise_sims(noise_sims, o)
    elif noise_map is not None:
        found = Maps(noise_map, o, noise=True)
        if len(found) > 1:
            raise InputError("`noise_map|--noise-map` takes one map: give more as `noise_sims|--noise-sims`.")
    else:
        return None
    check_noise_maps(o, found, skies, force=force)
    return found


def _check_power(
    o: Observation, skies: Maps, cuts: Cuts, shortcuts: bool, force: bool, plot: PathLike | None
) -> tuple[PowerCheck, np.ndarray]:
    """Refuse a map that the model does not fit. Returns the first one's power, and that map masked."""
    powers = check_powers(o, skies, shortcuts=shortcuts)
    masked_map = np.where(o.weight[0] > 0, o.clean(skies[0])[0], np.nan).astype(np.float32)
    if plot:  # before any refusal, since the picture often shows its cause
        save_figure(analysis_figure(masked_map, stokes(o.fields)[0], powers[0], [], grid=o.grid), plot)
    for name, power in zip(skies.names, powers, strict=True):
        with about(name, skies):
            power.verify(force=force, used=cuts.used)
    return powers[0], masked_map


def _forecast(shapes: list[Bispectrum], cosmology: Cosmology, o: Observation, cuts: Cuts) -> Fisher:
    """The lensed Fisher matrix of `shapes` for even noise. A shape with nothing to measure is refused."""
    fsky = min(1.0, float(o.fsky[: len(o.fields)].mean()))
    fisher = lensed_fisher(shapes, used_cl(o, cuts.used), cosmology.spectra(o.lmax), fsky)
    for name, information in zip(fisher.names, np.diagonal(fisher.matrix), strict=True):
        if not information > 0:
            lmax = shapes[0].lmax
            option = "`lmax|--lmax`" if lmax == o.lmax else "that cut in `by_lmax|--by-lmax`"
            raise InputError(
                f"the shape {name} has no signal in the multipoles up to {lmax} that are used: "
                f"drop it, or raise {option}."
            )
    return fisher


def draw_safely(plot: Callable[[], Any], path: PathLike) -> None:
    """Save the figure that `plot` makes at `path`. A fault in a picture must not cost the numbers."""
    try:
        save_figure(plot(), path)
    except Exception as error:
        reason = " ".join(str(error).split())
        message = f"the result stands, but its plot {path} is not finished ({type(error).__name__}: {reason})"
        warnings.warn(message, BispectraWarning, stacklevel=4)
