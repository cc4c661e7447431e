"""Speed and memory, each beside a baseline or a target. Run on an idle machine."""

import argparse
import platform
from collections.abc import Callable

from threadpoolctl import threadpool_info

import bispectra as bs
from bispectra.core.resources import thread_count
from bispectra.kernels.simd import REGISTER

from . import analysis, car, kernel, lensing, measured, noise, planck, release, shapes, shortcuts

LONG = (
    "planck-t",
    "planck-te",
    "response",
    "shortcuts",
    "shortcuts-te",
    "hard",
    "car-patch",
    "measure-planck",
    "release-t",
    "release-te",
)
"""Parts that run only with --long, or by name."""


def main() -> None:
    """Describe the machine, and run the parts that the command line names."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--long", action="store_true", help="run each at full size, which takes hours")
    parser.add_argument("parts", nargs="*", help="which benchmarks to run (default: all)")
    options = parser.parse_args()
    parts: dict[str, Callable[[], None]] = {
        "kernel": kernel.speed,
        "memory": kernel.memory,
        "refine": shapes.fitted_filters,
        "functions": shapes.functions,
        "waves": shapes.waves,
        "solver": lambda: analysis.solver(whole=options.long),
        "error": analysis.solver_error,
        "noise": noise.cost,
        "closure": lambda: noise.closures(300 if options.long else 30),
        "guard": analysis.memory_guard,
        "scaling": analysis.scaling,
        "sizes": lambda: analysis.sizes((128, 256, 512) if options.long else (128,)),
        "planck": lambda: planck.analyses("T", (256,), baseline=True),
        "planck-t": lambda: planck.analyses("T", (512, 1024, 2048)),
        "planck-te": lambda: planck.analyses("TE", (2048,)),
        "release": lambda: release.compare("T", 256, ("empty", "full")),
        "release-t": lambda: release.compare("T", 2048),
        "release-te": lambda: release.compare("TE", 1024),
        "response": planck.responses,
        "shortcuts": lambda: shortcuts.compare("T", 128, 200),
        "shortcuts-te": lambda: shortcuts.compare("TE", 128, 200),
        "hard": shortcuts.hard_solves,
        "agreement": lambda: measured.agreement("T", 64, 200),
        "measure-planck": lambda: measured.planck(2048),
        "car-patch": car.large_patch,
        "lensing": lambda: lensing.report(skies=500 if options.long else 0),
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(parts)}")
    blas = {
        f"{pool['internal_api']} {pool.get('architecture')}"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    print(f"{platform.machine()}, {thread_count()} threads, {8 * REGISTER}-bit registers, {', '.join(blas)}")
    for name in options.parts or [name for name in parts if options.long or name not in LONG]:
        try:
            parts[name]()
        except bs.InputError as error:
            print(f"Skipped {name}: {error}")


if __name__ == "__main__":
    main()
