"""Build the site: the article, the stored notebooks, the manual and the reference. `make docs` runs this.

The pages are copied to a scratch folder with the layout of the repository, so that their relative links
and images stay right. The README becomes the front page. No notebook is run.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from reference import write_reference
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ARTICLE = "results/paper/README.md"
NOTEBOOK_GUIDE = "notebooks/README.md"


def main(root: Path, site: Path, *, reference: bool = True) -> int:
    """Build the repository at `root` into the folder `site`, with or without the library's `reference`.

    Returns Sphinx's exit status, which is not 0 if anything drew a warning.
    """
    shutil.rmtree(site, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        for folder in ("docs", "notebooks", "results/paper"):
            shutil.copytree(root / folder, source / folder)
        parts = {"Article": article(root), **notebooks(root), "Manual": manual(root)}
        if reference:
            parts["Reference"] = write_reference(source)
        front_page = (root / "README.md").read_text(encoding="utf-8") + sidebar(parts)
        (source / "index.md").write_text(front_page, encoding="utf-8")
        folders = [str(source), str(site), "--conf-dir", str(HERE), "--doctree-dir", f"{scratch}/doctrees"]
        return build_main([*folders, "--define", f"repository={root}", "--fail-on-warning", "--quiet"])


def matching(root: Path, pattern: str) -> list[str]:
    """The files under `root` that match the glob `pattern`, as sorted relative paths."""
    return sorted(path.relative_to(root).as_posix() for path in root.glob(pattern))


def in_order_of_mention(pages: list[str], text: str) -> list[str]:
    """Those of the `pages` to whose file names the Markdown `text` links, in the order of its links."""
    by_name = {Path(page).name: page for page in pages}
    names = [Path(target).name for target in re.findall(r"\]\(([^)#\s]+)", text)]
    return [by_name[name] for name in dict.fromkeys(names) if name in by_name]


def article(root: Path) -> list[str]:
    """The article of the repository at `root`, and then the pages beside it."""
    return [ARTICLE, *(page for page in matching(root, "results/paper/*.md") if page != ARTICLE)]


def notebooks(root: Path) -> dict[str, list[str]]:
    """The stored notebooks under `root`, in the sections and the order of the guide to them.

    A notebook belongs to the first section that links to it. Any that none links to come last.
    """
    unplaced = matching(root, "results/paper/*/*.ipynb")
    if not (root / NOTEBOOK_GUIDE).exists():
        return {"Notebooks": unplaced}
    parts = {"Notebooks": [NOTEBOOK_GUIDE]}
    guide = (root / NOTEBOOK_GUIDE).read_text(encoding="utf-8")
    for section in re.split(r"^## ", guide, flags=re.MULTILINE)[1:]:
        heading, _, text = section.partition("\n")
        parts[heading] = in_order_of_mention(unplaced, text)
        unplaced = [page for page in unplaced if page not in parts[heading]]
    return {**parts, "More notebooks": unplaced}


def manual(root: Path) -> list[str]:
    """The manual's pages under `root`, in the order of the README's section "Manual", and then any others."""
    pages = matching(root, "docs/*.md")
    listing = (root / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    listed = in_order_of_mention(pages, listing)
    return listed + [page for page in pages if page not in listed]


def sidebar(parts: dict[str, list[str]]) -> str:
    """Tables of contents that show only in the sidebar, from `parts`, which gives each caption's pages."""
    lines = []
    for caption, pages in parts.items():
        if pages:
            lines += ["", "```{toctree}", ":hidden:", f':caption: "{caption}"', "", *pages, "```", ""]
    return "\n".join(lines)


if __name__ == "__main__":
    repository = HERE.parents[1]
    status = main(repository, repository / "build" / "site")
    if status == 0:
        print("The site is built: open build/site/index.html")
    sys.exit(status)
