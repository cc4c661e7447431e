"""The replication report, written from the stored results of one profile.

The article's fixed text is in article.md. This module fills in whatever depends on a result.
"""

import os
import re
from collections import Counter
from pathlib import Path

from . import markdown
from .paper import (
    DIFFERS,
    MISPRINT,
    NO_VERDICT,
    REPRODUCED,
    UNEXPLAINED,
    lookup,
    of_the_paper,
    overall,
    printed_values,
    section,
    show,
    subject,
    verdict,
)
from .store import Item, read_json, result_folders, slug

ARTICLE = Path(__file__).with_name("article.md")

QUICK = """**These are the quick profile's reduced sizes.** A value that depends on them is not \
expected to match the paper and gets no verdict. `make paper` runs the full sizes into `results/paper/`."""

ALTERED = "**Parameters were altered** in {}. Those values get no verdict."

Stored = tuple[str, str, Item]
"""A notebook, and the name and content of one of its items."""


def _items(folder: Path) -> list[Stored]:
    return [
        (path.name, name, item)
        for path in result_folders(folder)
        for name, item in read_json(path / "numbers.json").items()
    ]


def unexplained(folder: Path, profile: str) -> list[str]:
    """The keys whose values differ from the paper's with no cause given."""
    compared = ((name, item) for _, name, item in _items(folder) if item["kind"] == "comparison")
    return [name for name, item in compared if verdict(name, item, profile)[1] == UNEXPLAINED]


def pages(folder: Path, notebooks: Path, profile: str) -> dict[str, str]:
    """The text of each page of the report in `folder`, by its file name."""
    results = _Report(folder, notebooks, profile)
    texts = {
        "README.md": results.article(),
        "comparisons.md": "\n\n".join(results.comparisons()),
        "further.md": "\n\n".join(results.further()),
    }
    return {name: re.sub(r"\n{3,}", "\n\n", text).strip() + "\n" for name, text in texts.items()}


def report(folder: Path, notebooks: Path, profile: str) -> str:
    """The text of the article, `folder`/README.md."""
    return pages(folder, notebooks, profile)["README.md"]


def _counted(count: int, one: str, many: str) -> str:
    return f"{count} {one if count == 1 else many}"


class _Report:
    def __init__(self, folder: Path, notebooks: Path, profile: str) -> None:
        self.folder = folder
        self.notebooks = Path(os.path.relpath(notebooks, folder)).as_posix()
        self.profile = profile
        self.provenance = {path.name: read_json(path / "provenance.json") for path in result_folders(folder)}
        items = _items(folder)
        self.findings = {(n, name): i["caption"] for n, name, i in items if i["kind"] == "finding"}

        shown = [stored for stored in items if stored[2]["kind"] in ("table", "figure")]
        self.additions = [stored for stored in shown if not of_the_paper(stored[1])]
        self.exhibits = [stored for stored in shown if of_the_paper(stored[1])]
        self.exhibits.sort(key=lambda stored: (stored[2]["kind"] == "figure", section(stored[1])))

        self.owner: dict[str, str] = {}
        compared: dict[str, Item] = {}
        for notebook, key, item in items:
            if item["kind"] == "comparison":
                lookup(key)
                self.owner.setdefault(key, notebook)  # of several notebooks that compare a value, the first
                compared.setdefault(key, item)
        self.compared = {key: compared[key] for key in printed_values() if key in compared}
        self.links = {key: self.readable(notebook) for key, notebook in self.owner.items()}
        self.claims = {key: item for key, item in self.compared.items() if "evidence" in item}
        self.errata = self.reasons(MISPRINT)
        self.differences = self.reasons(DIFFERS)

    def readable(self, notebook: str) -> str:
        """The link to the notebook with its outputs, if it is kept, and else to its source."""
        copy = f"{notebook}/{notebook}.ipynb"
        return copy if (self.folder / copy).is_file() else f"{self.notebooks}/{notebook}.ipynb"

    def reasons(self, word: str) -> dict[str, list[str]]:
        """Each distinct reason for the verdict `word`, with the keys that it accounts for."""
        groups: dict[str, list[str]] = {}
        for key, item in self.compared.items():
            found, reason = verdict(key, item, self.profile)
            if found == word:
                groups.setdefault(reason, []).append(key)
        return groups

    def references(self, page: str = "") -> dict[str, str]:
        """For each reason, a link to its numbered entry in the article, which is the file `page`."""
        errata = {reason: f"[erratum {n}]({page}#errata)" for n, reason in enumerate(self.errata, 1)}
        numbered = enumerate(self.differences, 1)
        return errata | {reason: f"[difference {n}]({page}#differences)" for n, reason in numbered}

    def article(self) -> str:
        fillings = {
            "notice": self.notice(),
            "verdict": self.verdict(),
            "summary": self.summary(),
            "notebooks": self.notebooks,
            "cosmology": self.cosmology(),
            "exhibits": "\n\n".join(part for stored in self.exhibits for part in self.exhibit(*stored)),
            "claims": markdown.claims(self.claims, self.profile, self.links) if self.claims else "None.",
            "errata": self.departures(self.errata),
            "differences": self.departures(self.differences),
        }
        return re.sub(r"\{\{(\w+)\}\}", lambda blank: fillings[blank[1]], ARTICLE.read_text(encoding="utf-8"))

    def notice(self) -> str:
        notes = [QUICK] if self.profile == "quick" else []
        if altered := [name for name, about in self.provenance.items() if about["altered"]]:
            notes.append(ALTERED.format(", ".join(altered)))
        return "\n\n".join(notes)

    def verdict(self) -> str:
        """The abstract's conclusion, which follows from the counts of the verdicts."""
        words = {key: verdict(key, item, self.profile)[0] for key, item in self.compared.items()}
        count = Counter(words.values())
        judged = len(words) - count[NO_VERDICT]
        if count[NO_VERDICT] or not words:
            headline = "This run gives no overall verdict, since its settings are not all the paper's."
        elif count[DIFFERS] == 0:
            headline = "The paper replicates."
        elif count[DIFFERS] <= judged / 5:
            headline = "The paper largely replicates."
        else:
            headline = "The paper replicates only in part."
        sentences = [
            f"**{headline}**",
            f"Of {judged} printed values and statements that we judged, {count[REPRODUCED]} are reproduced.",
        ]
        if tested := [key for key in self.claims if words[key] != NO_VERDICT]:
            holding = sum(words[key] == REPRODUCED for key in tested)
            sentences.append(f"They include {holding} of the {len(tested)} claims that only the text makes.")
        if self.errata:
            errata = _counted(len(self.errata), "erratum", "errata")
            sentences.append(f"Another {count[MISPRINT]} are misprints, which we collect in {errata}.")
        if self.differences:
            keys = [key for group in self.differences.values() for key in group]
            places = ", ".join(dict.fromkeys(lookup(key).where for key in keys))
            sentences.append(f"The other {len(keys)} differ from our results ({places}).")
            sentences.append("For each we give the cause, or say that we could not establish it.")
        return " ".join(sentences)

    def summary(self) -> str:
        """One row for each table and figure of the paper."""
        references = self.references()
        rows = []
        for _, name, _ in self.exhibits:
            see = [
                references[reason]
                for reason, keys in (self.errata | self.differences).items()
                if any(lookup(key).part_of == section(name) for key in keys)
            ]
            link = f"[{name}](#{name.lower().replace(' ', '-')})"
            rows.append([link, subject(name), overall(name, self.compared, self.profile), ", ".join(see)])
        return markdown.grid(["Item", "What it shows", "Verdict", "See"], rows)

    def cosmology(self) -> str:
        for notebook in self.owner.values():
            about = self.provenance[notebook]
            if about.get("cosmology") and not about["altered"]:
                listed = ", ".join(f"`{name}={value}`" for name, value in about["cosmology"].items())
                return f"In CAMB's names it is {listed}."
        return ""

    def body(self, notebook: str, name: str, item: Item) -> list[str]:
        """A table or a figure, with its caption and its links."""
        stem = f"{notebook}/{slug(name)}"
        is_figure = item["kind"] == "figure"
        links = {
            "Notebook with outputs": f"{notebook}/{notebook}.ipynb",
            "PDF": f"{stem}.pdf",
            "Numbers": f"{stem}.json" if is_figure else f"{notebook}/numbers.json",
            "Provenance": f"{notebook}/provenance.json",
        }
        found = [f"[{text}]({link})" for text, link in links.items() if (self.folder / link).is_file()]
        found.append(f"[Source]({self.notebooks}/{notebook}.ipynb)")
        body = f"![{name}]({stem}.png)" if is_figure else markdown.table_text(item)
        return [body, item["caption"], " · ".join(found)]

    def exhibit(self, notebook: str, name: str, item: Item) -> list[str]:
        finding = self.findings.get((notebook, f"{name}, finding"), "")
        line = markdown.finding(name, overall(name, self.compared, self.profile), finding)
        return [f"### {name}", line.strip(), *self.body(notebook, name, item)]

    def departures(self, groups: dict[str, list[str]]) -> str:
        """A numbered entry for each reason, with the values that it accounts for."""
        entries = []
        for number, (reason, keys) in enumerate(groups.items(), 1):
            places = {lookup(key).where: self.links[key] for key in keys}
            where = ", ".join(f"[{place}]({link})" for place, link in places.items())
            lines = [f"{number}. **{where}.** {markdown.sentence(reason)}"]
            for key in keys:
                entry = lookup(key)
                lines.append(
                    f"    - {entry.what}: printed {entry.text}, ours {show(self.compared[key]['value'])}"
                )
            entries.append("\n".join(lines))
        return "\n\n".join(entries) or "There are none."

    def further(self) -> list[str]:
        """The page of what the paper has no table or figure for, by notebook."""
        parts = [
            "# Further results",
            "These tables and figures support [the replication](README.md), or go beyond the paper.",
        ]
        for notebook in dict.fromkeys(stored[0] for stored in self.additions):
            parts.append(f"## Notebook {notebook}")
            for _, name, item in (stored for stored in self.additions if stored[0] == notebook):
                finding = self.findings.get((notebook, f"{name}, finding"), "")
                parts += [f"### {name}", finding, *self.body(notebook, name, item)]
        return parts

    def comparisons(self) -> list[str]:
        """The page of every printed result."""
        parts = [
            "# Every comparison with the paper",
            "Each verdict is computed from the tolerance in its row. [The article](README.md) gives the "
            "method, and the cause of each departure.",
            markdown.comparisons(self.compared, self.profile, self.links, self.references("README.md")),
        ]
        left = [e for key, e in printed_values().items() if key not in self.compared and not e.setting]
        if left:
            rows = ([e.where, e.what, e.text, e.unjudged or "its notebook has not been run"] for e in left)
            parts.append("## Printed results that get no verdict")
            parts.append(markdown.grid(["Item", "Quantity", "Printed", "Why"], rows))
        return parts
