"""Run the notebooks and write their figures, tables, numbers and report into results/<profile>/."""

import argparse
import ast
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent
sys.path.insert(0, str(ROOT / "notebooks"))

from book import check, report  # noqa: E402
from book.execute import NotebookError, execute, parameter_names, wants_every_core  # noqa: E402
from book.parameters import nearest  # noqa: E402
from book.reading import reading_copy  # noqa: E402
from book.session import PROFILES  # noqa: E402
from book.store import result_folders  # noqa: E402

MAX_BYTES = 25e6
"""Limit on the results of both profiles together."""
PAPER_BYTES = 7.5e9
"""The memory that is set aside for each notebook at the paper's sizes."""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("names", nargs="*", metavar="NOTEBOOK", help="a number, a name or a path (default: all)")
    add("--profile", choices=PROFILES, default="quick", help="reduced sizes (default) or the paper's")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode(
        "-p",
        dest="overrides",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="alter a parameter; the results then go to results/custom/<profile>/",
    )
    mode("--check", action="store_true", help="regenerate elsewhere and compare with the stored results")
    mode("--overwrite", action="store_true", help="replace the stored results even where a rerun agrees")
    mode("--report", action="store_true", help="only rewrite the report from the stored results")
    add(
        "--jobs",
        type=int,
        help="notebooks to run at once (default: one per core up to 4, as far as memory allows)",
    )
    add("--root", type=Path, default=ROOT, help="the folder that holds notebooks/ and results/")
    return parser.parse_intermixed_args(argv)


def select(folder: Path, names: Sequence[str]) -> list[Path]:
    """The notebooks that `names` ask for, in the order of their numbers."""
    paths = sorted(folder.glob("[0-9][0-9]_*.ipynb"))
    chosen = set()
    for name in names:
        wanted = Path(name).stem.zfill(2)
        found = [path for path in paths if wanted in (path.stem, *path.stem.split("_", 1))]
        if not found:
            raise ValueError(
                f"there is no notebook {name!r}: choose from {', '.join(p.stem for p in paths)}."
            )
        chosen.update(found)
    return sorted(chosen) if names else paths


def read_overrides(pairs: Sequence[Sequence[str]], paths: Sequence[Path]) -> dict[str, Any]:
    """The values of -p, as Python literals or else as text."""
    known = sorted({name for path in paths for name in parameter_names(path)})
    overrides = {}
    for name, text in pairs:
        if name not in known:
            own = {"profile": "use --profile", "output": "run_all.py writes into results/, so use papermill"}
            raise ValueError(f"-p cannot set {name!r}: {own.get(name) or nearest(name, known)}.")
        try:
            overrides[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            overrides[name] = text
    return overrides


def install(fresh: Path, stored: Path, overwrite: bool = False) -> str:
    """Put a complete folder of results in place of the stored one, unless that passes the check."""
    is_whole = all((stored / path.name).exists() for path in fresh.iterdir())
    if not overwrite and is_whole and check.unchanged(stored, fresh):
        return "unchanged"
    stored.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".staging-", dir=stored.parent) as staging:
        new = shutil.copytree(fresh, Path(staging, "new"))
        old = Path(staging, "old")
        try:
            if stored.exists():
                stored.rename(old)
            new.rename(stored)
        finally:
            if old.exists() and not stored.exists():
                old.rename(stored)
    return "written"


def run(
    path: Path, results: Path, overrides: dict[str, Any], args: argparse.Namespace, threads: int | None = None
) -> list[str]:
    """Run or check one notebook, and return its problems."""
    start = time.perf_counter()
    executed = args.root / "build" / "notebooks" / args.profile / path.name
    stored = results / path.stem
    earlier = None if args.overwrite or overrides else stored  # whose fits are kept, if they still hold
    with tempfile.TemporaryDirectory() as scratch:
        try:
            fresh, memory = execute(
                path, args.profile, overrides, Path(scratch), executed, stored=earlier, threads=threads
            )
        except NotebookError as error:
            print(f"{path.stem:<32} {time.perf_counter() - start:7.1f} s {'':9}  failed", flush=True)
            return [f"{path.stem} failed with {error} (see {executed})"]
        if args.profile == "paper" and (text := reading_copy(path, executed)):
            (fresh / path.name).write_text(text, encoding="utf-8")
        if args.check:
            problems = check.differences(stored, fresh)
            outcome = "DIFFERS" if problems else "agrees"
        else:
            problems = []
            outcome = install(fresh, stored, args.overwrite)
    print(
        f"{path.stem:<32} {time.perf_counter() - start:7.1f} s {memory / 1e9:6.2f} GB  {outcome}", flush=True
    )
    return [f"{path.stem}: {problem}" for problem in problems]


def default_jobs(profile: str) -> int:
    """How many notebooks of this `profile` can run at once."""
    from bispectra.core.resources import available_memory, thread_count

    fit_in_memory = available_memory() / PAPER_BYTES if profile == "paper" else 4
    return max(1, int(min(4, thread_count(), fit_in_memory)))


def run_many(
    paths: Sequence[Path], results: Path, overrides: dict[str, Any], args: argparse.Namespace
) -> Iterator[list[str]]:
    """`run` of each notebook. Much of most notebooks is serial, so several share the cores."""
    from bispectra.core.resources import thread_count

    jobs = min(len(paths), args.jobs or default_jobs(args.profile))
    if paths:
        print(f"Running {len(paths)} notebook(s) at the {args.profile} size, up to {jobs} at a time.")
        print("Each prints its time, memory and outcome when it ends.", flush=True)
    one = partial(run, results=results, overrides=overrides, args=args)
    alone = [path for path in paths if jobs == 1 or (args.profile == "paper" and wants_every_core(path))]
    yield from map(one, alone)
    together = [path for path in paths if path not in alone]
    jobs = min(jobs, len(together))
    if jobs == 0:
        return
    pool = ProcessPoolExecutor(jobs, mp_context=get_context("spawn"))
    try:
        yield from pool.map(partial(one, threads=max(1, thread_count() // jobs)), together)
    finally:
        pool.shutdown(cancel_futures=True)


def refresh_copy(source: Path, copy: Path, args: argparse.Namespace) -> list[str]:
    """Bring the prose of a stored executed notebook up to date, or check that it is."""
    text = reading_copy(source, copy) if copy.is_file() else None
    if text is None:
        problem = f"{copy} is missing or ran other code: run that notebook with --profile paper"
        return [problem] if args.check else []
    if text != copy.read_text(encoding="utf-8"):
        if args.check:
            return [f"{copy} has old prose: run `run_all.py --report --profile paper`"]
        copy.write_text(text, encoding="utf-8")
    return []


def conclude(results: Path, args: argparse.Namespace) -> list[str]:
    """Write or check the report, and return the problems of the results as a whole."""
    if not result_folders(results):
        return []
    notebooks = args.root / "notebooks"
    problems = []
    for folder in result_folders(results):
        source = notebooks / f"{folder.name}.ipynb"
        if not source.exists():
            problems.append(f"{folder} has no notebook: delete it")
        elif args.profile == "paper":
            problems += refresh_copy(source, folder / source.name, args)
    for name, text in report.pages(results, notebooks, args.profile).items():
        page = results / name
        if not args.check:
            page.write_text(text, encoding="utf-8")
        elif not page.is_file() or page.read_text(encoding="utf-8") != text:
            problems.append(f"{page} is out of date: run `run_all.py --report --profile {args.profile}`")
    if not args.check:
        print(f"Report: {results / 'README.md'}")
    for key in report.unexplained(results, args.profile):
        print(f"warning: {key} differs from the paper, and its notebook gives no cause", file=sys.stderr)
    files = [
        path for name in PROFILES for path in (args.root / "results" / name).rglob("*") if path.is_file()
    ]
    if (total := sum(path.stat().st_size for path in files)) > MAX_BYTES:
        largest = max(files, key=lambda path: path.stat().st_size)
        problems.append(f"results/ holds {total / 1e6:.1f} MB, over {MAX_BYTES / 1e6:g}: shrink {largest}")
    return problems


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 1 if a notebook or the check fails, and with 2 for bad input."""
    args = parse(argv)
    args.root = args.root.resolve()
    problems = []
    try:
        paths = [] if args.report else select(args.root / "notebooks", args.names)
        overrides = read_overrides(args.overrides, paths)
        if args.jobs is not None and args.jobs < 1:
            raise ValueError(f"--jobs is {args.jobs}: give 1 or more.")
    except ValueError as error:
        print(f"run_all.py: {error}", file=sys.stderr)
        return 2
    results = args.root / ("results/custom" if overrides else "results") / args.profile
    for found in run_many(paths, results, overrides, args):
        problems += found
    if not (args.check and args.names):
        try:
            problems += conclude(results, args)
        except ValueError as error:
            problems.append(str(error))
    for problem in problems:
        print(f"error: {problem}", file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
