"""Noise that is not white: whether the error bar holds, and what it costs."""

from collections.abc import Callable

import numpy as np

import bispectra as bs
from tests.references.noise import Experiment, closure

from .measure import best_times, print_heading, print_row


def closures(skies: int = 300) -> None:
    """Print the scatter and the response of local f_NL among this many `skies`, for each kind of noise."""
    print_heading(
        f"Local f_NL on {skies} masked skies at nside 16 (targets: 1 ± 0.1 and 1 ± 0.05)",
        ["Noise", "Fields", "σ", "Scatter over stated error", "Response", "Maps warned of"],
    )
    for fields in ("T", "TE"):
        for kind in ("smoothed", "striped"):
            found = closure(Experiment(kind, fields), skies, 300)
            scatter = f"{found['scatter']:.2f} ± {found['scatter'] / np.sqrt(2 * skies):.2f}"
            response = f"{found['response']:.3f} ± {found['response error']:.3f}"
            print_row(kind, fields, f"{found['sigma']:.0f}", scatter, response, f"{found['warned']:.1%}")


def cost(nside: int = 64) -> None:
    """Time an analysis at `nside` with smoothed noise, and with the same noise unsmoothed, which is white."""
    experiment = Experiment("smoothed", nside=nside)
    variance = experiment.level[0] * experiment.depth / experiment.grid.area
    white = experiment.observation(noise_variance=variance)
    coloured, _ = experiment.known(np.random.default_rng(0), 0)

    def analysis(observation: bs.Observation) -> Callable[[], bs.Analysis]:
        maps = experiment.sky(0) + observation.noise(1)
        return lambda: bs.analyze(maps, observation, ["local", "equilateral"], sims=24)

    white_time, coloured_time = best_times(analysis(white), analysis(coloured), repeats=2)
    print(
        f"\nAn analysis at nside {nside} takes {white_time:.1f} s with white noise and {coloured_time:.1f} s "
        f"with coloured: ratio {coloured_time / white_time:.2f} (target 2)"
    )
