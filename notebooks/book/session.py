"""The running notebook's link to run_all.py: its profile, its output folder and its provenance."""

import json
import os
import platform
import resource
import sys
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

from .store import Item, write_json

PROFILES = ("quick", "paper")
STYLE = Path(__file__).with_name("journal.mplstyle")
PACKAGES = ("bispectra", "astropy", "camb", "ducc0", "healpy", "matplotlib", "numba", "numpy", "scipy")

T = TypeVar("T")


def profile() -> str:
    """The sizes in use: BOOK_PROFILE, or else "quick"."""
    name = os.environ.get("BOOK_PROFILE") or "quick"
    if name not in PROFILES:
        raise ValueError(f"BOOK_PROFILE is {name!r}: choose {' or '.join(PROFILES)}.")
    return name


def size(*, quick: T, paper: T) -> T:
    """The value that belongs to the profile in use."""
    return paper if profile() == "paper" else quick


def altered() -> bool:
    """Whether run_all.py has overridden a parameter."""
    return os.environ.get("BOOK_ALTERED") == "1"


def output() -> Path | None:
    """The folder that run_all.py has staged. In JupyterLab there is none, and nothing is written."""
    folder = os.environ.get("BOOK_OUTPUT")
    return Path(folder) if folder else None


_items: dict[str, Item] = {}
_parameters: dict[str, Any] = {}


def add(name: str, item: Item) -> None:
    """Keep an item until the notebook ends."""
    if name in _items and output():
        raise ValueError(f"{name!r} is published twice: give each result its own name.")
    _items[name] = item


def note_parameters(**values: Any) -> None:
    """Keep the parameters as they stand before the notebook can change them."""
    text = json.dumps(values, default=lambda v: v.tolist() if hasattr(v, "tolist") else repr(v))
    _parameters.update(json.loads(text))


def finish(source: str) -> None:
    """Write the items, the provenance and, beside the folder, the peak memory in bytes."""
    folder = output()
    assert folder is not None
    versions = {name: metadata.version(name) for name in PACKAGES}
    provenance = {
        "profile": profile(),
        "altered": altered(),
        "parameters": _parameters,
        "seeds": {name: value for name, value in _parameters.items() if "seed" in name},
        "source": source,
        "versions": {"python": platform.python_version(), **versions},
    }
    write_json(folder / "provenance.json", provenance)
    write_json(folder / "numbers.json", _items)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    folder.with_name("memory").write_text(str(peak * (1 if sys.platform == "darwin" else 1024)))
