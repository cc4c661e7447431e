"""The paper's printed values, and the verdict on ours."""

import difflib
import tomllib
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .store import Item

VALUES = Path(__file__).parents[1] / "paper_values.toml"

REPRODUCED, DIFFERS, MISPRINT, NO_VERDICT = "reproduced", "differs", "misprint", "no verdict"
UNEXPLAINED = "cause not established"


@dataclass(frozen=True)
class Printed:
    """One entry of paper_values.toml. `text` keeps the digits as printed."""

    value: Any
    text: str
    where: str
    what: str
    setting: bool


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return float(value) if isinstance(value, Decimal) else value


def show(value: Any, spec: str = ".3g") -> str:
    """A number, a truth value or a list of them, for a reader."""
    if isinstance(value, list):
        return ", ".join(show(entry, spec) for entry in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        whole = spec == ".3g" and 1e3 <= abs(value) < 1e6
        return format(value, ".0f" if whole else spec).replace("-", "−")
    return "–" if value is None else str(value).replace("E", "e").replace("-", "−")


@cache
def _read(modified: int) -> dict[str, Printed]:
    sections = tomllib.loads(VALUES.read_text(encoding="utf-8"), parse_float=Decimal)
    return {
        f"{prefix}.{name}": Printed(
            value=_plain(entry["value"]),
            text=entry.get("text") or show(entry["value"]),
            where=entry.get("where", section["where"]),
            what=entry["what"],
            setting=entry.get("setting", False),
        )
        for prefix, section in sections.items()
        for name, entry in section.items()
        if name != "where"
    }


def printed_values() -> dict[str, Printed]:
    """Every entry, in the file's order. An edit to the file takes effect at once."""
    return _read(VALUES.stat().st_mtime_ns)


def lookup(key: str) -> Printed:
    values = printed_values()
    if key not in values:
        near = ", ".join(difflib.get_close_matches(key, values, cutoff=0))
        raise ValueError(f"{key!r} is not in {VALUES.name}: the nearest keys are {near}.")
    return values[key]


def printed(key: str) -> Any:
    """The value that the paper prints, by its key in paper_values.toml."""
    return lookup(key).value


def verdict(key: str, item: Item, profile: str) -> tuple[str, str]:
    """The verdict on a comparison, and the reason for it."""
    if item["altered"]:
        return NO_VERDICT, "altered parameters"
    if profile != "paper" and not item["any_size"]:
        return NO_VERDICT, "reduced size"
    theirs, tolerance = np.array(printed(key), dtype=float), item["tolerance"]
    gap = np.array(item["value"], dtype=float) - theirs
    excess = {None: np.abs(gap), "upper": gap, "lower": -gap}[item["bound"]]
    # The last term allows for the rounding of stored numbers.
    if np.all(excess <= tolerance["atol"] + (tolerance["rtol"] + 1e-6) * np.abs(theirs)):
        return REPRODUCED, ""
    if item["misprint"]:
        return MISPRINT, item["misprint"]
    return DIFFERS, item["cause"] or UNEXPLAINED
