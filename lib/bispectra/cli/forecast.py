"""Forecast the errors on bispectrum amplitudes for a survey."""

import argparse
from dataclasses import replace

from ..core.resources import use_threads
from ..forecasting.forecasts import forecast
from ..theory.cosmology import Cosmology
from ..theory.surveys import PRESETS, Survey
from . import options as shared
from .output import report

USAGE = "--survey SURVEY --shapes SHAPES"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of ``bispectra forecast`` to `parser`."""
    parser.add_argument("--survey", required=True, help=f"{', '.join(PRESETS)}, or a TOML file")
    shared.add_shapes(parser)
    parser.add_argument("--lmax", type=int, metavar="N", help="default: the survey's")
    parser.add_argument("--fsky", type=float, metavar="X", help="default: the survey's")
    parser.add_argument(
        "--delensing", type=float, metavar="X", help="share of lensing removed; default: the survey's"
    )
    shared.add_common(parser)


def run(options: argparse.Namespace) -> None:
    """Make the forecast that the parsed `options` ask for, and print it."""
    names, cosmology = shared.shape_list(options), Cosmology.load(options.cosmology)
    changes = {key: value for key in ("fsky", "delensing") if (value := getattr(options, key)) is not None}
    survey = replace(Survey.load(options.survey), **changes)
    with use_threads(options.threads):
        fisher = forecast(names, survey, cosmology, lmax=options.lmax, fields=options.fields)
    lmax = options.lmax or survey.reach(options.fields)
    notes = [
        f"Survey {options.survey}, cosmology {options.cosmology}, fields {options.fields}, "
        f"lmax {lmax}, f_sky {survey.fsky:g}."
    ]
    notes += [
        f"{label}: {text}." for label, text in (("Source", survey.source), ("Left out", survey.omits)) if text
    ]
    notes += ["sigma takes the sky as Gaussian. The lensed sigma is shown if it differs by more than 1%."]
    if survey.delensing:
        left = f"{1 - survey.delensing:.3g}"
        notes += [f"Delensing leaves {left} of the lensing power and of the isw-lensing signal."]
    settings = shared.given(options) | {"lmax": lmax, "fsky": survey.fsky, "delensing": survey.delensing}
    independent = {"sigma": fisher.sigma, "sigma_lensed": fisher.sigma_lensed}
    joint = None
    if not fisher.degenerate:
        joint = {"sigma": fisher.sigma_marginalized, "sigma_lensed": fisher.sigma_lensed_marginalized}
    notes += fisher.notes
    report(
        names,
        independent,
        joint,
        fisher.correlation,
        settings,
        notes=notes,
        as_json=options.json,
        degenerate=fisher.degenerate,
    )
