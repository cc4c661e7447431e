"""Estimate bispectrum amplitudes, such as f_NL, from a HEALPix map."""

import argparse
import json
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

from ..analysis.analyze import DEFAULT_MC_ERROR, DEFAULT_MOST_SIMS, analyze
from ..core.resources import use_threads
from ..estimation.estimator import FEWEST_SIMS
from ..estimation.workers import Workers, dask_workers, mpi_workers
from ..filters.conjugate_gradient import DEFAULT_MAX_ITERATIONS, DEFAULT_TOLERANCE
from ..theory.cosmology import Cosmology
from . import inputs
from . import options as shared

USAGE = "MAP [MAP ...] --shapes SHAPES --lmax N --beam-fwhm ARCMIN --noise-rms UK [--mask FILE]"
_PASSED_ON = (
    "sims", "mc_error", "seed", "filter", "tolerance", "max_iterations", "shortcuts", "subtract_lensing",
    "force", "lmin", "lmin_e", "lmax_e", "noise_fit", "checkpoint", "threads", "plot",
)  # fmt: skip
"""The options that `analyze` takes as they are."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Give `parser` the flags of ``bispectra estimate``."""
    add = parser.add_argument
    add(
        "map", nargs="+", metavar="MAP", help="FITS files of HEALPix pixels or of a_lm, which share the model"
    )
    shared.add_shapes(parser)
    add(
        "--lmax",
        type=int,
        required=True,
        metavar="N",
        help="of the bispectrum; the sky is modelled beyond it",
    )
    multipole = shared.number(int, 2)
    add("--lmin", type=multipole, default=2, metavar="N", help="leave out the multipoles below")
    add("--lmin-e", type=multipole, metavar="N", help="the same for E (default: --lmin)")
    add("--lmax-e", type=multipole, metavar="N", help="the last multipole of E (default: --lmax)")
    add(
        "--by-lmax",
        type=lambda text: [multipole(word) for word in text.split(",")],
        nargs="?",
        const=True,
        metavar="N,N",
        help="estimate up to these lower lmax too (default: four even steps)",
    )
    shared.add_common(parser)
    add(
        "--filter",
        choices=["optimal", "isotropic"],
        default="optimal",
        help="C⁻¹ (default), or cheap isotropic weights",
    )
    add(
        "--subtract-lensing",
        action="store_true",
        help="subtract the ISW-lensing bias, which is otherwise only reported",
    )
    add("--no-joint", action="store_true", help="fit each shape alone, and not all of them together")
    add("--force", action="store_true", help="go on even if the model plainly does not fit the map")
    add("--plot", metavar="FILE", help="draw the map, its power and the convergence (.png, .pdf or .svg)")
    inputs.add_arguments(parser)
    _add_monte_carlo(parser)


def _add_monte_carlo(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("Monte Carlo")
    add = group.add_argument
    add(
        "--sims",
        type=shared.number(int, FEWEST_SIMS),
        metavar="N",
        help="simulations; with --mc-error, at most so many",
    )
    add(
        "--mc-error",
        type=shared.number(float, 0, strict=True),
        metavar="X",
        help=f"simulate until the Monte Carlo error is X σ "
        f"(default: {DEFAULT_MC_ERROR}, within {DEFAULT_MOST_SIMS} simulations)",
    )
    add("--seed", type=shared.number(int, 0), default=0, metavar="N", help="default: 0")
    add(
        "--tolerance",
        type=float,
        default=DEFAULT_TOLERANCE,
        metavar="X",
        help="of C⁻¹ (default: %(default)s)",
    )
    add(
        "--max-iterations",
        type=shared.number(int, 1),
        default=DEFAULT_MAX_ITERATIONS,
        metavar="N",
        help="of C⁻¹ (default: %(default)s)",
    )
    add(
        "--shortcuts",
        action=argparse.BooleanOptionalAction,
        help="coarser and looser simulations (default: from --lmax 800 on)",
    )
    add("--checkpoint", metavar="DIR", help="save the state there as it goes, and resume from it")
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=shared.number(int, 1), metavar="N", help="simulate in N local processes")
    add("--mpi", action="store_true", help="under mpiexec: simulate on all ranks but the first")
    add("--dask", metavar="SCHEDULER", help="simulate on a Dask cluster, by its address or scheduler file")


def run(options: argparse.Namespace) -> None:
    """Analyse the maps as the `options` say, and print the result.

    Under MPI, every rank but the first only serves as a worker.
    """
    pool: AbstractContextManager[Workers | None] = nullcontext()
    if options.mpi:
        pool = mpi_workers(options.threads or 1)
    elif options.dask:
        pool = dask_workers(options.dask, options.threads or 1)
    with pool as workers, use_threads(options.threads):
        if workers or not options.mpi:
            _analyse(options, workers or options.workers)


def _analyse(options: argparse.Namespace, workers: Workers | int | None) -> None:
    shapes = shared.shape_list(options)
    cosmology = Cosmology.load(options.cosmology)
    maps, observation, noise = inputs.load(options, cosmology)
    passed: dict[str, Any] = {name: getattr(options, name) for name in _PASSED_ON} | noise
    result = analyze(
        maps,
        observation,
        shapes,
        cosmology=cosmology,
        joint=not options.no_joint,
        by_lmax=options.by_lmax or False,
        workers=workers,
        **passed,
    )
    notes = [*_input_notes(options, observation.grid.nside), *result.notes]
    result = replace(result, notes=notes, settings={**shared.given(options), **result.settings})
    print(json.dumps(result.to_dict()) if options.json else result)


def _input_notes(options: argparse.Namespace, nside: int | None) -> list[str]:
    """Sentences that name the files and the beam, which `analyze` does not know."""
    maps = options.map[0]
    if len(options.map) > 1:
        maps += f" and {len(options.map) - 1} more"
    theory = f"cosmology {options.cosmology}"
    if options.cl:
        theory += f", spectra {options.cl}"
    beam = options.beam or f"{options.beam_fwhm:g} arcmin"
    window = "without" if options.no_pixel_window else "times"
    return [f"Map {maps}, nside {nside}, {theory}.", f"Beam {beam}, {window} the pixel window."]
