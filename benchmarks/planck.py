"""A Planck-like analysis, from its files to its result."""

import io
import json
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest import mock

import healpy
import numpy as np

import bispectra as bs
from bispectra import cli
from bispectra.analysis import analyze as analysis
from bispectra.analysis.run import Run

from .analysis import ecliptic_depth, real_file
from .measure import in_new_process, peak_memory, print_heading, print_row

COSMOLOGY = bs.Cosmology.preset("planck2018")
MASK = "planck2018_lensing_mask_n2048.fits.gz"
INJECTED = {"local": 20.0, "equilateral": 200.0, "orthogonal": -100.0}
GAUSSIAN = dict.fromkeys(INJECTED, 0.0)
PUBLISHED = {"T": (5.6, 66, 36), "TE": (5.1, 47, 24)}
"""σ at f_sky 0.78 (Planck 2018 IX)."""


def noise(nside: int, fields: str) -> tuple[np.ndarray, np.ndarray]:
    """The noise of a map in `fields` at `nside`: its relative variance in each pixel, and its N_l in µK².

    The variance is lowest at the ecliptic poles. N_l is 35 µK·arcmin in I and 55 in Q and U, with an excess.
    """
    grid = bs.Grid.healpix(nside)
    ell = np.arange(grid.lmax + 1)
    colour = 1 + 40 / (ell + 5) + 0.5 * np.exp(-((ell * 2048 / nside / 1500) ** 2))
    arcmin = np.array([35] if fields == "T" else [35, 55, 55])
    return ecliptic_depth(grid), np.outer(np.radians(arcmin / 60) ** 2, colour)


def instrument(nside: int, lmax: int, fields: str) -> dict[str, Any]:
    """The beam and the noise in `fields`, as arguments of `simulate_map`.

    Below `nside` 2048 the beam is wider and the noise higher, to keep Planck's signal to noise at `lmax`.
    """
    depth, spectra = noise(nside, fields)
    spectra *= np.divide(*COSMOLOGY.spectra(2000)["TT"][[lmax, 2000]])
    return {"beam": 5.0 * 2048 / nside, "noise_variance": depth, "noise_cl": spectra}


def write_inputs(folder: Path, nside: int, lmax: int, fields: str) -> list[str]:
    """Write a sky in `fields` at `nside` into the `folder`, with and without f_NL up to `lmax`.

    Returns the command that analyses the map with f_NL.
    """
    model = instrument(nside, lmax, fields)
    header = {"coord": "G", "column_units": "uK", "extra_header": [("POLCCONV", "COSMO")]}
    for name, fnl in (("map.fits", INJECTED), ("gaussian.fits", GAUSSIAN)):
        maps = bs.simulate_map(nside, COSMOLOGY, lmax, fnl, seed=1, polarization=fields == "TE", **model)
        healpy.write_map(folder / name, maps, dtype=np.float32, **header)
    healpy.write_map(
        folder / "hits.fits", 1 / model["noise_variance"], column_names=["HITS"], dtype=np.float32
    )
    table = np.column_stack([np.arange(3 * nside), *model["noise_cl"]])
    np.savetxt(folder / "noise.txt", table, header=" ".join(["L", "TT", "EE", "BB"][: table.shape[1]]))
    command = (
        f"estimate {folder}/map.fits --shapes {','.join(INJECTED)} --lmax {lmax} --beam-fwhm {model['beam']} "
        f"--mask {real_file(MASK)} --hits {folder}/hits.fits --noise-cl {folder}/noise.txt "
        "--cosmology planck2018 --mc-error 0.2 --json"
    )
    if fields == "TE":
        command += f" --fields TE --lmax-e {3 * lmax // 4} --hits-pol {folder}/hits.fits"
    return command.split()


def run_command(command: list[str]) -> tuple[dict[str, Any], Run]:
    """The JSON that the `command` prints, and the run behind it."""
    with (
        redirect_stdout(io.StringIO()) as printed,
        mock.patch.object(Run, "finish", autospec=True, side_effect=Run.finish) as finish,
    ):
        cli.main(command)
    return json.loads(printed.getvalue()), finish.call_args.args[0]


def joint_values(estimate: bs.Estimate) -> np.ndarray:
    """The amplitudes of the joint fit in an `estimate`."""
    assert estimate.joint is not None, "the three shapes are not degenerate"
    return estimate.joint.value


def timed_command(command: list[str], fields: str) -> dict[str, Any]:
    """The JSON of a `command` for `fields`, with its time and its peak memory, measured and foreseen, in GB.

    Off the clock it adds the "response": the joint fit less that of the same sky and noise without f_NL.
    """
    foreseen = []
    guard = analysis.require_memory

    def note(size: float, task: str, remedy: str) -> None:
        foreseen.append(size * 1e-9 + peak_memory("VmRSS"))
        guard(size, task, remedy)

    analysis.require_memory = note
    start = time.perf_counter()
    printed, run = run_command(command)
    cost = {"time": time.perf_counter() - start, "memory": peak_memory(), "foreseen": foreseen[0]}
    gaussian = bs.files.read_map(Path(command[1]).with_name("gaussian.fits"), fields=fields).values
    response = joint_values(run.estimate()) - joint_values(run.estimator.estimate(gaussian))
    return {**printed, **cost, "response": response}


def sigmas(result: dict[str, Any]) -> np.ndarray:
    """σ of each shape alone, from the `result` of `timed_command`."""
    return np.array([result["independent"][name]["sigma"] for name in INJECTED])


def cells(result: dict[str, Any]) -> list[object]:
    """The `result` of `timed_command`, as cells of the table."""
    joint = [result["joint"][name] for name in INJECTED]
    return [
        result["settings"]["sims"],
        ", ".join(f"{fit['value']:.1f} ± {fit['sigma']:.1f}" for fit in joint),
        result["response"].round(1),
        f"{sigmas(result).round(1)} ± {result['settings']['sigma_error']:.1%}",
        f"{result['time']:.0f}",
        f"{result['memory']:.1f}",
        f"{result['foreseen']:.1f}",
    ]


def analyses(fields: str, nsides: tuple[int, ...], *, baseline: bool = False) -> None:
    """Time an analysis of `fields` at each of the `nsides`. The `baseline` is the same without shortcuts."""
    print_heading(
        f"{fields} with Planck's mask and coloured, uneven noise, to 0.2σ. Injected: {INJECTED}",
        ["nside", "Flag", "Simulations", "Joint f_NL", "Response", "σ alone", "Time (s)", "GB", "Foreseen"],
    )
    flags = ["--shortcuts", "--no-shortcuts"] if baseline else ["--shortcuts"]
    for nside in nsides:
        lmax = nside * 2000 // 2048
        seconds = {}
        with tempfile.TemporaryDirectory() as folder:
            command, _ = in_new_process(write_inputs, Path(folder), nside, lmax, fields)
            if baseline:
                in_new_process(timed_command, [*command, "--sims", "4"], fields)  # fills the cache for both
            for flag in flags:
                result, _ = in_new_process(timed_command, [*command, flag], fields)
                seconds[flag] = result["time"]
                print_row(nside, flag, *cells(result))
        if baseline:
            print(f"\nRatio {seconds['--no-shortcuts'] / seconds['--shortcuts']:.1f}")
        if nside == 2048:
            ratios = sigmas(result) / PUBLISHED[fields] * np.sqrt(result["settings"]["fsky"] / 0.78)
            print(f"\nσ over Planck's at this f_sky: {ratios.round(3)} (target 0.9 to 1.1)")


def responses(nside: int = 512, skies: int = 40) -> None:
    """The response in T over many `skies` at `nside`. One sky's depends on its large-scale power."""
    lmax = nside * 2000 // 2048
    with tempfile.TemporaryDirectory() as folder:
        command = write_inputs(Path(folder), nside, lmax, "T")
        _, run = run_command([*command, "--shortcuts", "--mc-error", "0.05", "--sims", "100"])
    model = instrument(nside, lmax, "T")

    def fit(fnl: dict[str, float], seed: int) -> np.ndarray:
        sky = bs.simulate_map(nside, COSMOLOGY, lmax, fnl, seed=seed, **model)
        return joint_values(run.estimator.estimate(sky))

    found = [fit(INJECTED, seed) - fit(GAUSSIAN, seed) for seed in range(1, skies + 1)]
    mean = np.mean(found, axis=0)
    scatter = np.std(found, axis=0, ddof=1)
    print(f"\nResponse to {INJECTED} on {skies} skies at nside {nside}:")
    print(f"{mean.round(1)} ± {(scatter / skies**0.5).round(1)}; one sky scatters by {scatter.round(1)}")
