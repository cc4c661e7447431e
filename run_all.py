"""Run the notebooks and write their figures, tables, numbers and report into results/<profile>/."""

import argparse
import ast
import difflib
import shutil
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent
sys.path.insert(0, str(ROOT / "notebooks"))

from book import check, report  # noqa: E402
from book.execute import NotebookError, execute, parameter_names  # noqa: E402
from book.session import PROFILES  # noqa: E402
from book.store import result_folders  # noqa: E402

MAX_BYTES = 15e6
"""Limit on the results of both profiles together."""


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
    mode("--report", action="store_true", help="only rewrite the report from the stored results")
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
            near = difflib.get_close_matches(name, known) or known
            raise ValueError(f"no chosen notebook has a parameter {name!r}: try {', '.join(near)}.")
        try:
            overrides[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            overrides[name] = text
    return overrides


def install(fresh: Path, stored: Path) -> str:
    """Put a complete folder of results in place of the stored one, unless nothing has changed."""
    if check.unchanged(stored, fresh):
        return "unchanged"
    stored.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".staging-", dir=stored.parent) as staging:
        new, old = shutil.copytree(fresh, Path(staging, "new")), Path(staging, "old")
        try:
            if stored.exists():
                stored.rename(old)
            new.rename(stored)
        finally:
            if old.exists() and not stored.exists():
                old.rename(stored)
    return "written"


def run(path: Path, results: Path, overrides: dict[str, Any], args: argparse.Namespace) -> list[str]:
    """Run or check one notebook, and return its problems."""
    start = time.perf_counter()
    executed = args.root / "build" / "notebooks" / args.profile / path.name
    with tempfile.TemporaryDirectory() as scratch:
        try:
            fresh, memory = execute(path, args.profile, overrides, Path(scratch), executed)
        except NotebookError as error:
            print(f"{path.stem:<32} {time.perf_counter() - start:7.1f} s {'':9}  failed", flush=True)
            return [f"{path.stem} failed with {error} (see {executed})"]
        problems = check.differences(results / path.stem, fresh) if args.check else []
        outcome = ("DIFFERS" if problems else "agrees") if args.check else install(fresh, results / path.stem)
    print(
        f"{path.stem:<32} {time.perf_counter() - start:7.1f} s {memory / 1e9:6.2f} GB  {outcome}", flush=True
    )
    return [f"{path.stem}: {problem}" for problem in problems]


def conclude(results: Path, args: argparse.Namespace) -> list[str]:
    """Write or check the report, and return the problems of the results as a whole."""
    if not result_folders(results):
        return []
    notebooks, page, problems = args.root / "notebooks", results / "README.md", []
    for folder in result_folders(results):
        if not (notebooks / f"{folder.name}.ipynb").exists():
            problems.append(f"{folder} has no notebook: delete it")
    text = report.report(results, notebooks, args.profile)
    if not args.check:
        page.write_text(text, encoding="utf-8")
        print(f"Report: {page}")
    elif not page.is_file() or page.read_text(encoding="utf-8") != text:
        problems.append(f"{page} is out of date: run `run_all.py --report --profile {args.profile}`")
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
    except ValueError as error:
        print(f"run_all.py: {error}", file=sys.stderr)
        return 2
    results = args.root / ("results/custom" if overrides else "results") / args.profile
    for path in paths:
        problems += run(path, results, overrides, args)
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
