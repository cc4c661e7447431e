"""The paper's printed values, and the verdict on ours."""

import difflib
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .store import Item

VALUES = Path(__file__).with_name("paper_values.toml")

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
    unjudged: str
    part_of: str


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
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
def _read(modified: int) -> tuple[dict[str, Printed], dict[str, Any], dict[str, str]]:
    """The printed values, each notebook's settings, and each table's and figure's subject."""
    sections = tomllib.loads(VALUES.read_text(encoding="utf-8"), parse_float=Decimal)
    notebooks = _plain(sections.pop("notebooks"))
    subjects = sections.pop("subjects")
    values = {
        f"{prefix}.{name}": Printed(
            value=_plain(entry["value"]),
            text=entry.get("text") or show(entry["value"]),
            where=entry.get("where", section["where"]),
            what=entry["what"],
            setting=entry.get("setting", False),
            unjudged=entry.get("unjudged", ""),
            part_of=entry.get("part_of", prefix),
        )
        for prefix, section in sections.items()
        for name, entry in section.items()
        if name != "where"
    }
    return values, notebooks, subjects


def printed_values() -> dict[str, Printed]:
    """Every entry, in the file's order. An edit to the file takes effect at once."""
    return _read(VALUES.stat().st_mtime_ns)[0]


def settings(notebook: str) -> dict[str, Any]:
    """The values that a notebook's parameters must have for a verdict, where the paper fixes them."""
    return _read(VALUES.stat().st_mtime_ns)[1].get(notebook, {})


def subject(name: str) -> str:
    """What the paper's table or figure `name` shows, in a few words."""
    return _read(VALUES.stat().st_mtime_ns)[2][section(name)]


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
    if item.get("reduced", profile != "paper") and not item["any_size"]:
        return NO_VERDICT, "reduced size"
    theirs = np.array(printed(key), dtype=float)
    tolerance = item["tolerance"]
    gap = np.array(item["value"], dtype=float) - theirs
    excess = {None: np.abs(gap), "upper": gap, "lower": -gap}[item["bound"]]
    # The last term allows for the rounding of stored numbers.
    if np.all(excess <= tolerance["atol"] + (tolerance["rtol"] + 1e-6) * np.abs(theirs)):
        return REPRODUCED, ""
    if item["misprint"]:
        return MISPRINT, item["misprint"]
    return DIFFERS, item["cause"] or UNEXPLAINED


def overall(name: str, items: Mapping[str, Item], profile: str) -> str:
    """The verdict on a table or a figure, from its section of paper_values.toml. Times have no say."""
    prefix = section(name)
    judged = [key for key, item in items.items() if lookup(key).part_of == prefix and not item.get("timing")]
    words = [verdict(key, items[key], profile) for key in judged]
    if not words:
        return "Not judged"
    if reasons := [reason for word, reason in words if word == NO_VERDICT]:
        return f"No verdict ({reasons[0]})"
    found = {word for word, _ in words}
    if DIFFERS in found:
        return "Differs in part" if REPRODUCED in found else "Differs"
    agrees = "Agrees with the caption and text" if prefix.startswith("figure") else "Agrees"
    return f"{agrees}, apart from the errata" if MISPRINT in found else agrees


def section(name: str) -> str:
    """The section of paper_values.toml for a name such as "Table IV" or "Figure 3"."""
    kind, _, number = name.lower().partition(" ")
    return kind + str({"i": 1, "ii": 2, "iii": 3, "iv": 4, "v": 5}.get(number, number))


def of_the_paper(name: str) -> bool:
    """Whether `name` is that of one of the paper's tables or figures."""
    return re.fullmatch(r"(table|figure)\d", section(name)) is not None
