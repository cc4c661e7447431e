"""Comparing a notebook's stored results with regenerated ones."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .markdown import table_text
from .store import Item, image_fault, read_json, slug

LOOSEST = 0.04
"""The most that a plotted array may move, as a share of its own size, whatever the figure's tolerance."""

PROSE = 0.02
"""How far a number in a sentence may move, as a share of itself. Its last decimal may also move by one."""

NUMBER = re.compile(r"\d+(?:\.\d+)?")
SENTENCES = ("caption", "cause", "misprint", "evidence")


@dataclass
class Content:
    """All that an item shows, by part."""

    numbers: dict[str, Any] = field(default_factory=dict)
    times: dict[str, Any] = field(default_factory=dict)
    words: dict[str, Any] = field(default_factory=dict)
    """Labels and the like, which must match exactly."""
    prose: dict[str, str] = field(default_factory=dict)
    floors: dict[str, float | None] = field(default_factory=dict)
    """For a plotted array: the smallest size that a value counts as, or None for the array's peak."""


def content(folder: Path, name: str, item: Item) -> Content:
    """Sort the parts of a stored item by how they are compared."""
    found = Content(words={"kind": item["kind"]})
    timing = item.get("timing", item["check"] is None)
    if timing is False:
        found.prose = {key: item[key] for key in SENTENCES if key in item}
    found.words |= {key: item[key] for key in ("header", "formats", "tolerance", "bound") if key in item}
    if item["kind"] == "figure":
        for index, entry in enumerate(read_json(folder / f"{slug(name)}.json")):
            where = "" if entry["panel"] is None else f"panel {entry['panel']}, {entry['kind']} {index}, "
            found.words |= {where + key: text for key, text in entry.get("text", {}).items()}
            for key, values in entry["data"].items():
                (found.times if timing and key.startswith("y") else found.numbers)[where + key] = values
                found.floors[where + key] = entry["log"].get(key) if "text" in entry else None
    elif item["kind"] == "table":
        for i, row in enumerate(item["rows"]):
            for j, cell in enumerate(row):
                timed = timing is True or j in (timing or ())
                kind = found.words if isinstance(cell, str) else found.times if timed else found.numbers
                kind[f"row {i + 1}, column {j + 1}"] = cell
    elif item["kind"] == "choice":
        found.words["value"] = item["value"]
    else:
        values = {key: item[key] for key in ("value", "error") if key in item}
        (found.times if timing else found.numbers).update(values)
    return found


def changes(old: Content, new: Content, rtol: float, atol: float) -> Iterator[str]:
    """How `new` departs from `old`, apart from its times."""
    was, now = ({*c.numbers, *c.times, *c.words, *c.prose} for c in (old, new))
    if was != now or old.numbers.keys() != new.numbers.keys() or old.words.keys() != new.words.keys():
        yield f"its content changed ({'; '.join(sorted(was ^ now)[:3]) or 'text, numbers or times'})"
        return
    for part, words in old.words.items():
        if words != new.words[part]:
            yield f"{part} was {_brief(words)}, now {_brief(new.words[part])}"
    for part, text in old.prose.items():
        if not _same_sentence(text, new.prose[part]):
            yield f"{part} was {text!r}, now {new.prose[part]!r}"
    yield from _moved(old.numbers, new.numbers, old.floors, rtol, atol)


def _same_sentence(old: str, new: str) -> bool:
    """Whether the words are the same, and each number differs by no more than its rounding could."""
    if NUMBER.split(old) != NUMBER.split(new):
        return False
    for was, now in zip(NUMBER.findall(old), NUMBER.findall(new), strict=True):
        decimals = len(was.partition(".")[2])
        last_digit = 10.0**-decimals if decimals else 0
        if abs(float(now) - float(was)) > 1.001 * max(PROSE * float(was), last_digit):
            return False
    return True


def _brief(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) < 200 else f"{text[:200]}…"


def _moved(
    old: dict[str, Any], new: dict[str, Any], floors: dict[str, float | None], rtol: float, atol: float
) -> Iterator[str]:
    for part, values in old.items():
        was, now = np.array(values, dtype=float), np.array(new[part], dtype=float)
        if was.shape != now.shape:
            yield f"{part} had shape {was.shape}, now {now.shape}"
            continue
        size = np.abs(np.nan_to_num(was))
        if part in floors:
            floor, peak = floors[part], size.max(initial=0)
            size = np.maximum(size, peak if floor is None else min(floor, peak))
        allowed = np.minimum(atol + rtol * size, LOOSEST * size if part in floors else np.inf)
        gap = np.where(np.isnan(was) == np.isnan(now), np.nan_to_num(np.abs(now - was)), np.inf)
        if np.any(gap > allowed):
            worst = np.unravel_index(np.argmax(gap - allowed), was.shape)
            at = str([int(index) for index in worst]) if worst else ""
            yield f"{part}{at} was {was[worst]:.7g}, now {now[worst]:.7g} (allowed ± {allowed[worst]:.2g})"


def faults(folder: Path) -> Iterator[str]:
    """What is wrong with the images and tables of a folder, judged by its own numbers."""
    provenance = read_json(folder / "provenance.json")
    for name, item in read_json(folder / "numbers.json").items():
        stem = folder / slug(name)
        if item["kind"] == "figure":
            if fault := image_fault(stem.with_suffix(".png"), read_json(stem.with_suffix(".json"))):
                yield f"{name}: {fault}"
            path = stem.with_suffix(".pdf")
            expected = provenance["profile"] == "paper" and "version" in provenance
            if expected and not (path.is_file() and path.read_bytes().rstrip().endswith(b"%%EOF")):
                yield f"{name}: {path.name} is missing or cut short"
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
            else:
                pair = content(stored, name, old[name]), content(fresh, name, new[name])
                found += [f"{name}: {change}" for change in changes(*pair, **new[name]["check"])]
        return found + list(faults(stored))
    except ValueError as error:
        return [str(error)]


def unchanged(stored: Path, fresh: Path) -> bool:
    """Whether `stored` may stay: it passes the check, and came from the same code and settings."""
    if differences(stored, fresh):
        return False
    was, now = (read_json(folder / "provenance.json") for folder in (stored, fresh))
    return all(was.get(key) == now[key] for key in ("version", "source", "profile", "altered", "cosmology"))
