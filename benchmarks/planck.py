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

from .analysis import real_file
from .measure import in_new_process, peak_memory

COSMOLOGY = bs.Cosmology.preset("planck2018")
MASK = "planck2018_lensing_mask_n2048.fits.gz"
INJECTED = {"local": 20.0, "equilateral": 200.0, "orthogonal": -100.0}
PUBLISHED = {"T": (5.6, 66, 36), "TE": (5.1, 47, 24)}
"""σ at f_sky 0.78 (Planck 2018 IX)."""


def noise(nside: int, fields: str) -> tuple[np.ndarray, np.ndarray]:
    """A variance that is lowest at the ecliptic poles, and N_l: 35 and 55 µK·arcmin, with an excess."""
    grid = bs.Grid.healpix(nside)
    pole = grid.synthesis(np.array([[0, 0.497, 0.068 + 0.61j]]) * np.sqrt(4 * np.pi / 3))[0]
    ell = np.arange(grid.lmax + 1)
    colour = 1 + 40 / (ell + 5) + 0.5 * np.exp(-((ell * 2048 / nside / 1500) ** 2))
    levels = np.radians(np.array([35, 55, 55][: 1 if fields == "T" else 3]) / 60) ** 2
    return 0.2 + np.sqrt(np.abs(1 - pole**2)), np.outer(levels, colour)


def instrument(nside: int, lmax: int, fields: str) -> dict[str, Any]:
    """Below nside 2048 the beam is wider and the noise higher, to keep Planck's signal to noise at lmax."""
    depth, spectra = noise(nside, fields)
    spectra *= np.divide(*COSMOLOGY.spectra(2000)["TT"][[lmax, 2000]])
    return {"beam": 5.0 * 2048 / nside, "noise_variance": depth, "noise_cl": spectra}


def write_inputs(folder: Path, nside: int, lmax: int, fields: str) -> list[str]:
    """Simulate a sky with and without f_NL, and return the command that analyses the former."""
    model = instrument(nside, lmax, fields)
    fwhm, depth, spectra = model["beam"], model["noise_variance"], model["noise_cl"]
    header = {"coord": "G", "column_units": "uK", "extra_header": [("POLCCONV", "COSMO")]}
    for name, fnl in (("map.fits", INJECTED), ("gaussian.fits", dict.fromkeys(INJECTED, 0.0))):
        maps = bs.simulate_map(nside, COSMOLOGY, lmax, fnl, seed=1, polarization=fields == "TE", **model)
        healpy.write_map(folder / name, maps, dtype=np.float32, **header)
    healpy.write_map(folder / "hits.fits", 1 / depth, column_names=["HITS"], dtype=np.float32)
    table = np.column_stack([np.arange(spectra.shape[1]), *spectra])
    np.savetxt(folder / "noise.txt", table, header=" ".join(["L", "TT", "EE", "BB"][: table.shape[1]]))
    command = (
        f"estimate {folder}/map.fits --shapes {','.join(INJECTED)} --lmax {lmax} --beam-fwhm {fwhm} "
        f"--mask {real_file(MASK)} --hits {folder}/hits.fits --noise-cl {folder}/noise.txt "
        "--cosmology planck2018 --mc-error 0.2 --json"
    )
    return (
        command + f" --fields TE --lmax-e {3 * lmax // 4} --hits-pol {folder}/hits.fits" * (fields == "TE")
    ).split()


def run_command(command: list[str]) -> tuple[dict[str, Any], Run]:
    """Its JSON, and the run behind it."""
    with (
        redirect_stdout(io.StringIO()) as printed,
        mock.patch.object(Run, "finish", autospec=True, side_effect=Run.finish) as finish,
    ):
        cli.main(command)
    return json.loads(printed.getvalue()), finish.call_args.args[0]


def timed_command(command: list[str], fields: str) -> dict[str, Any]:
    """Its JSON, its time, and its peak of memory in GB, as measured and as its guard foresaw.

    Then, off the clock, the "response": the joint fit less that of the same sky and noise without f_NL.
    """
    foreseen, guard = [], analysis.require_memory

    def note(size: float, task: str, remedy: str) -> None:
        foreseen.append(size * 1e-9 + peak_memory("VmRSS"))
        guard(size, task, remedy)

    analysis.require_memory, start = note, time.perf_counter()
    printed, run = run_command(command)
    cost = {"time": time.perf_counter() - start, "memory": peak_memory(), "foreseen": foreseen[0]}
    gaussian = bs.files.read_map(Path(command[1]).with_name("gaussian.fits"), fields=fields).values
    response = run.estimate().joint.value - run.estimator.estimate(gaussian).joint.value
    return {**printed, **cost, "response": response}


def analyses(fields: str, nsides: tuple[int, ...], *, baseline: bool = False) -> None:
    """Each from its files to the result. The `baseline` is the same command without shortcuts."""
    print(f"\n{fields} with Planck's mask and coloured, uneven noise, to 0.2σ. Injected: {INJECTED}\n")
    print("| nside | Shortcuts | Simulations | Joint f_NL | Response | σ alone | Time (s) | GB | Foreseen |")
    print("|---" * 9 + "|")
    for nside in nsides:
        lmax, times = nside * 2000 // 2048, []
        with tempfile.TemporaryDirectory() as folder:
            command, _ = in_new_process(write_inputs, Path(folder), nside, lmax, fields)
            if baseline:
                in_new_process(timed_command, [*command, "--sims", "4"], fields)  # fills the cache for both
            for flag in ["--shortcuts", "--no-shortcuts"][: 1 + baseline]:
                result, _ = in_new_process(timed_command, [*command, flag], fields)
                times.append(result["time"])
                alone, joint = ([result[fit][name] for name in INJECTED] for fit in ("independent", "joint"))
                values = ", ".join(f"{fit['value']:.1f} ± {fit['sigma']:.1f}" for fit in joint)
                sigma, settings = np.array([fit["sigma"] for fit in alone]), result["settings"]
                print(
                    f"| {nside} | {flag == '--shortcuts'} | {settings['sims']} | {values} | "
                    f"{result['response'].round(1)} | {sigma.round(1)} ± {settings['sigma_error']:.1%} | "
                    f"{result['time']:.0f} | {result['memory']:.1f} | {result['foreseen']:.1f} |",
                    flush=True,
                )
        if baseline:
            print(f"\nRatio {times[1] / times[0]:.1f}")
        if nside == 2048:
            ratios = sigma / PUBLISHED[fields] * np.sqrt(settings["fsky"] / 0.78)
            print(f"\nσ over Planck's at this f_sky: {ratios.round(3)} (target 0.9 to 1.1)")


def responses(nside: int = 512, skies: int = 40) -> None:
    """The response in T over many skies. One sky's depends on the power in its largest scales."""
    lmax = nside * 2000 // 2048
    with tempfile.TemporaryDirectory() as folder:
        command = write_inputs(Path(folder), nside, lmax, "T")
        _, run = run_command([*command, "--shortcuts", "--mc-error", "0.05", "--sims", "100"])
    model = instrument(nside, lmax, "T")

    def fit(fnl: dict[str, float], seed: int) -> np.ndarray:
        sky = bs.simulate_map(nside, COSMOLOGY, lmax, fnl, seed=seed, **model)
        return run.estimator.estimate(sky).joint.value

    found = [fit(INJECTED, seed) - fit(dict.fromkeys(INJECTED, 0.0), seed) for seed in range(1, skies + 1)]
    mean, scatter = np.mean(found, axis=0), np.std(found, axis=0, ddof=1)
    print(f"\nResponse to {INJECTED} on {skies} skies at nside {nside}:")
    print(f"{mean.round(1)} ± {(scatter / skies**0.5).round(1)}; one sky scatters by {scatter.round(1)}")
