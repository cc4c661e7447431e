"""The replication report, written from the stored results of one profile."""

import os
from collections import Counter
from pathlib import Path

from . import markdown
from .paper import UNEXPLAINED, lookup, printed_values, verdict
from .store import Item, read_json, result_folders, slug

TITLE = """# Replication of "Algorithms for bispectra"

Smith & Zaldarriaga, [astro-ph/0612571](https://arxiv.org/abs/astro-ph/0612571). `run_all.py` writes \
this page from the numbers stored beside it, and computes each verdict from the tolerance in its row."""

QUICK = """**These are the quick profile's reduced sizes.** A value that depends on them is not \
expected to match the paper and gets no verdict. `make paper` runs the full sizes into `results/paper/`."""

ALTERED = "**Parameters were altered** in {}. Those values get no verdict."


def _items(folder: Path) -> list[tuple[str, str, Item]]:
    """(notebook, name, item) for all that is stored."""
    return [
        (path.name, name, item)
        for path in result_folders(folder)
        for name, item in read_json(path / "numbers.json").items()
    ]


def unexplained(folder: Path, profile: str) -> list[str]:
    """The keys whose values differ from the paper's with no cause given."""
    compared = ((name, item) for _, name, item in _items(folder) if item["kind"] == "comparison")
    return [name for name, item in compared if verdict(name, item, profile)[1] == UNEXPLAINED]


def report(folder: Path, notebooks: Path, profile: str) -> str:
    """The text of `folder`/README.md."""

    def link(notebook: str) -> str:
        return Path(os.path.relpath(notebooks / f"{notebook}.ipynb", folder)).as_posix()

    items = _items(folder)
    parts = [TITLE, *[QUICK] * (profile == "quick")]
    if altered := [p.name for p in result_folders(folder) if read_json(p / "provenance.json")["altered"]]:
        parts.append(ALTERED.format(", ".join(altered)))

    compared: dict[str, Item] = {}
    owner: dict[str, str] = {}
    for notebook, key, item in items:
        if item["kind"] == "comparison":
            lookup(key)
            if owner.setdefault(key, notebook) != notebook:
                raise ValueError(f"{key} is compared in both {owner[key]} and {notebook}: keep one.")
            compared[key] = item
    values = printed_values()
    if compared:
        counts = Counter(verdict(key, item, profile)[0] for key, item in compared.items())
        tally = "; ".join(f"{word}: {count}" for word, count in counts.most_common())
        ordered = {key: compared[key] for key in values if key in compared}
        links = {key: link(notebook) for key, notebook in owner.items()}
        parts += [
            f"Values compared: {len(compared)} ({tally}).",
            markdown.comparisons(ordered, profile, links),
        ]
    if left := [entry for key, entry in values.items() if key not in compared and not entry.setting]:
        rows = ([entry.where, entry.what, entry.text] for entry in left)
        parts += [
            f"<details><summary>Printed results with no comparison here: {len(left)}</summary>",
            markdown.grid(["Item", "Quantity", "Printed"], rows),
            "</details>",
        ]

    for notebook, name, item in items:
        if item["kind"] == "figure":
            body, data = f"![{name}]({notebook}/{slug(name)}.png)", f"{slug(name)}.json"
        elif item["kind"] == "table":
            body, data = markdown.table_text(item), "numbers.json"
        else:
            continue
        sources = (
            f"[Notebook]({link(notebook)}) · [numbers]({notebook}/{data}) · "
            f"[provenance]({notebook}/provenance.json)"
        )
        parts += [f"## {name}", body, item["caption"], sources]
    return "\n\n".join(parts) + "\n"
