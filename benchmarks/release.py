"""The command `bispectra estimate` with its default flags, beside the same command of an earlier commit."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import bispectra as bs

from .measure import in_new_process, print_heading, print_row
from .planck import INJECTED, write_inputs

RELEASE = "4b01bc3"
ROOT = Path(__file__).parents[1]
_MAIN = "import sys; from bispectra.cli import main; sys.exit(main(sys.argv[1:]))"


def released_library(folder: Path) -> Path:
    """Unpack the library of `RELEASE` into the `folder`, and return the place from which to import it."""
    archive = subprocess.run(["git", "archive", RELEASE, "lib"], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode != 0:
        raise bs.InputError(f"git cannot find the commit {RELEASE}: run this in a clone with its history.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder / "lib"


def timed_command(library: Path, command: list[str], cache: Path) -> dict[str, Any]:
    """The JSON of the `command` of this `library`, with its wall time and peak memory.

    It keeps its cache in the folder `cache`. Its warnings are shown only if it fails.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        environment = {**os.environ, "PYTHONPATH": str(library), "BISPECTRA_CACHE": str(cache)}
        start = time.perf_counter()
        with (
            open(folder / "output", "wb") as output,
            open(folder / "errors", "wb") as errors,
            subprocess.Popen(
                [sys.executable, "-c", _MAIN, *command], env=environment, stdout=output, stderr=errors
            ) as child,
        ):
            _, status, usage = os.wait4(child.pid, 0)
        wall = time.perf_counter() - start
        if status != 0:
            raise RuntimeError(f"the library in {library} failed:\n{(folder / 'errors').read_text()}")
        unit = 1024e-9 if sys.platform == "linux" else 1e-9
        return {
            **json.loads((folder / "output").read_bytes()),
            "time": wall,
            "memory": usage.ru_maxrss * unit,
        }


def column(result: dict[str, Any], key: str) -> np.ndarray:
    """The `key` of each shape alone, in the `result` of `timed_command`."""
    return np.array([result["independent"][name][key] for name in INJECTED])


def compare(fields: str, nside: int, caches: tuple[str, ...] = ("empty",)) -> None:
    """Both libraries on a Planck-like map in `fields` at `nside`, after a small run that compiles them.

    Each runs once for every label in `caches`. The first run finds its cache empty, and fills it.
    """
    print_heading(
        f"{fields} at nside {nside}, to 0.2σ, with default flags",
        ["Library", "Cache", "Simulations", "f_NL alone", "MC error", "σ", "Time (s)", "GB"],
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "small").mkdir()
        small, _ = in_new_process(write_inputs, folder / "small", 32, 31, fields)
        command, _ = in_new_process(write_inputs, folder, nside, nside * 2000 // 2048, fields)
        warm_up = [*small, "--sims", "4", "--force", "--shapes", "local", "--shortcuts"]
        times = {}
        for label, library in (("today", ROOT / "lib"), (RELEASE, released_library(folder))):
            timed_command(library, warm_up, folder / f"warm-up-{label}")
            for cache in caches:
                result = timed_command(library, command, folder / f"cache-{label}")
                print_row(
                    label,
                    cache,
                    result["settings"]["sims"],
                    column(result, "value").round(1),
                    column(result, "mc_error").round(1),
                    f"{column(result, 'sigma').round(2)} ± {result['settings']['sigma_error']:.1%}",
                    f"{result['time']:.0f}",
                    f"{result['memory']:.1f}",
                )
                times[label, cache] = result["time"]
    for cache in caches:
        ratio = times[RELEASE, cache] / times["today", cache]
        print(f"\nWith the cache {cache}, today's is {ratio:.2f} times as fast.")
