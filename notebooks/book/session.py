"""The running notebook: its profile, its settings, and the folder that receives its results.

run_all.py speaks to it through the environment: BOOK_PROFILE, BOOK_OUTPUT (the folder to fill),
BOOK_ALTERED, and BOOK_STORED (the folder that the results will be compared with, if any).
"""

import json
import os
import platform
import re
import resource
import sys
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

from .store import VERSION, Item, slug, write_json

PROFILES = ("quick", "paper")
PACKAGES = ("bispectra", "astropy", "camb", "ducc0", "healpy", "matplotlib", "numba", "numpy", "scipy")
INJECTED = "# Parameters\n"
"""How papermill begins the cell that it adds."""

T = TypeVar("T")


@dataclass
class Run:
    """What `begin` has settled, and what has been published since. None leaves it to the environment."""

    profile: str | None = None
    folder: Path | None = None
    altered: bool | None = None
    reduced: bool | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    cosmology: dict[str, Any] | None = None
    items: dict[str, Item] = field(default_factory=dict)
    outdated: set[str] = field(default_factory=set)
    """The names of items that were published before the reader changed a parameter."""


run = Run()


def shell() -> Any:
    """IPython's shell, or None outside a kernel."""
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None


def cells() -> list[str]:
    """The cells that this kernel has run, or none outside a kernel."""
    return list(shell().user_ns["In"]) if shell() else []


def profile() -> str:
    """The sizes in use: the notebook's `profile`, or else BOOK_PROFILE, or else "quick"."""
    name = run.profile or os.environ.get("BOOK_PROFILE") or "quick"
    if name not in PROFILES:
        raise ValueError(f"BOOK_PROFILE is {name!r}: choose {' or '.join(PROFILES)}.")
    return name


def size(*, quick: T, paper: T) -> T:
    """The value that belongs to the profile in use."""
    return paper if profile() == "paper" else quick


def altered() -> bool:
    """Whether a setting is not the paper's. Without `begin`, any injected parameter counts as such."""
    if run.altered is not None:
        return run.altered
    return os.environ.get("BOOK_ALTERED") == "1" or any(cell.startswith(INJECTED) for cell in cells())


def reduced() -> bool:
    """Whether a size is the quick profile's."""
    return profile() != "paper" if run.reduced is None else run.reduced


def output() -> Path | None:
    """The folder for this notebook's results, if any are to be written."""
    staged = os.environ.get("BOOK_OUTPUT")
    return Path(staged) if staged else run.folder


def add(name: str, item: Item) -> None:
    """Keep an item. Outside run_all.py a cell may be run again, and its items then replace the old ones."""
    if name in run.items and os.environ.get("BOOK_OUTPUT"):
        raise ValueError(f"{name!r} is published twice: give each result its own name.")
    if item["kind"] in ("figure", "table"):
        taken = [slug(key) for key, old in run.items.items() if key != name and old["kind"] == item["kind"]]
        if slug(name) in (*taken, "numbers", "provenance"):
            raise ValueError(f"{name!r} would overwrite the files {slug(name)}.*: give it another name.")
    run.items[name] = item
    save()


def note_parameters(**values: Any) -> None:
    """Keep the parameters as they stand before the notebook can change them."""
    text = json.dumps(values, default=lambda v: v.tolist() if hasattr(v, "tolist") else repr(v))
    run.parameters.update(json.loads(text))


def machine() -> str:
    """The processor, its kernel for matrix products and how busy it is, for the caption of a timing."""
    from threadpoolctl import threadpool_info

    from bispectra.core.resources import thread_count

    cpuinfo = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    processor = models[0] if models else platform.processor() or platform.machine()
    if kernels := {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}:
        processor += f" (BLAS kernel {', '.join(sorted(kernels))})"
    return f"{processor}, {thread_count()} thread(s), load {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores"


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in PACKAGES}}


def save(source: str | None = None) -> None:
    """Write the items so far and their provenance. `source` is a digest of the notebook's code."""
    if folder := output():
        provenance = {
            "version": VERSION,
            "profile": profile(),
            "altered": altered(),
            "parameters": run.parameters,
            "seeds": {name: value for name, value in run.parameters.items() if "seed" in name},
            "cosmology": run.cosmology,
            "source": source,
            "versions": _versions(),
        }
        write_json(folder / "provenance.json", provenance)
        write_json(folder / "numbers.json", run.items)


def finish(source: str) -> None:
    """Seal the results for run_all.py, and write beside their folder the peak memory in bytes."""
    folder = output()
    assert folder is not None
    save(source)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    folder.with_name("memory").write_text(str(peak * (1 if sys.platform == "darwin" else 1024)))
