"""Comparing a notebook's stored results with regenerated ones."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .markdown import table_text
from .store import Item, image_fault, read_json, slug

ROUNDING = 1e-5
"""Relative change below which a rerun keeps the stored files."""

TIMING_NOISE = 0.25
"""The same for timings in the paper profile. In the quick profile they never count as a change."""

Arrays = dict[str, tuple[Any, bool]]
"""Numbers by name, each with whether it is measured against its own peak."""


def faults(folder: Path) -> Iterator[str]:
    """What is wrong with the images and tables of a folder, judged by its own numbers."""
    for name, item in read_json(folder / "numbers.json").items():
        stem = folder / slug(name)
        if item["kind"] == "figure":
            if fault := image_fault(stem.with_suffix(".png"), read_json(stem.with_suffix(".json"))):
                yield f"{name}: {fault}"
        elif item["kind"] == "table":
            path = stem.with_suffix(".md")
            if not path.is_file() or table_text(item) not in path.read_text(encoding="utf-8"):
                yield f"{name}: {path.name} is missing or does not show the stored numbers"


def differences(stored: Path, fresh: Path) -> list[str]:
    """Every way in which `stored` fails the check, each starting with the item's name."""
    try:
        was, now = (read_json(folder / "provenance.json")["parameters"] for folder in (stored, fresh))
        found = [
            f"parameter {name}: stored {was.get(name)}, now {now.get(name)}"
            for name in was | now
            if was.get(name) != now.get(name)
        ]
        old, new = (read_json(folder / "numbers.json") for folder in (stored, fresh))
        for name in old | new:
            if name not in old or name not in new:
                found.append(f"{name}: {'no longer produced' if name in old else 'not stored'}")
            elif check := new[name]["check"]:
                pair = _arrays(stored, name, old[name]), _arrays(fresh, name, new[name])
                found += [f"{name}: {change}" for change in _changes(*pair, **check)]
        return found + list(faults(stored))
    except ValueError as error:
        return [str(error)]


def unchanged(stored: Path, fresh: Path) -> bool:
    """Whether `fresh` differs only by rounding and timing noise, so that `stored` may stay."""
    if differences(stored, fresh):
        return False
    was, now = (read_json(folder / "provenance.json") for folder in (stored, fresh))
    if any(was[key] != now[key] for key in ("source", "profile", "altered")):
        return False
    old, new = (read_json(folder / "numbers.json") for folder in (stored, fresh))
    for name, item in new.items():
        if check := item["check"]:
            if _words(old[name]) != _words(item):
                return False
            rtol, atol = ROUNDING, check["atol"]
        else:
            rtol, atol = TIMING_NOISE, 0
        pair = _arrays(stored, name, old[name]), _arrays(fresh, name, item)
        if (check or now["profile"] == "paper") and any(_changes(*pair, rtol, atol)):
            return False
    return True


def _words(item: Item) -> list[Any]:
    cells = [cell for row in item.get("rows", []) for cell in row if isinstance(cell, str)]
    return [cells, *(item.get(key) for key in ("caption", "header", "cause", "misprint"))]


def _arrays(folder: Path, name: str, item: Item) -> Arrays:
    if item["kind"] == "table":
        cells = [[None if isinstance(cell, str) else cell for cell in row] for row in item["rows"]]
        return {"cell": (cells, False)}
    if item["kind"] != "figure":
        return {"value": (item["value"], False)}
    return {
        f"panel {entry['panel']}, {entry['kind']} {index}, {axis}": (values, axis not in entry["log"])
        for index, entry in enumerate(read_json(folder / f"{slug(name)}.json"))
        for axis, values in entry["data"].items()
    }


def _changes(old: Arrays, new: Arrays, rtol: float, atol: float) -> Iterator[str]:
    if old.keys() != new.keys():
        yield f"its content changed ({'; '.join(sorted(old.keys() ^ new.keys())[:3])})"
        return
    for part, (values, by_peak) in old.items():
        was, now = np.array(values, dtype=float), np.array(new[part][0], dtype=float)
        if was.shape != now.shape:
            yield f"{part} had shape {was.shape}, now {now.shape}"
            continue
        size = np.abs(np.nan_to_num(was))
        allowed = atol + rtol * (size.max(initial=0) if by_peak else size)
        gap = np.where(np.isnan(was) == np.isnan(now), np.nan_to_num(np.abs(now - was)), np.inf)
        if np.any(gap > allowed):
            worst = np.unravel_index(np.argmax(gap - allowed), was.shape)
            at = str([int(index) for index in worst]) if worst else ""
            yield f"{part}{at} was {was[worst]:.7g}, now {now[worst]:.7g} (rtol {rtol:g}, atol {atol:g})"
