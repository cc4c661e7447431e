"""A Sphinx extension that makes Markdown which was written for GitHub behave as it does there.

Headings get GitHub's anchors, and may stand inside <details>. A relative link is looked up in the
repository: one to a page leads to that page, and any other file is copied to the site. A link that would
be broken on GitHub draws a warning.
"""

import os
import re
import shutil
from collections import Counter
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.transforms import SphinxTransform
from sphinx.util import logging
from sphinx.util.osutil import relative_uri

LOGGER = logging.getLogger(__name__)


def slug(heading: str) -> str:
    """GitHub's anchor for a `heading`: in lower case, without punctuation, and with hyphens for spaces."""
    kept = [c for c in heading.lower() if c.isalpha() or c.isdecimal() or c in " _-"]
    return "".join(kept).replace(" ", "-")


class Headings(SphinxTransform):
    """Give the headings their anchors, and keep those inside <details> from starting a section."""

    default_priority = 750  # before Sphinx collects the table of contents

    def apply(self) -> None:
        """Change the document in place, and note its anchors for the links to it."""
        if self.env.docname.startswith("reference/"):
            return
        self.flatten_folded_sections()
        self.env.metadata[self.env.docname]["anchors"] = self.set_anchors() + self.explicit_anchors()

    def flatten_folded_sections(self) -> None:
        """Turn each section that starts inside <details> into a plain heading with its text after it.

        A browser would otherwise close the <details> where the previous section ends, and fold nothing.
        """
        open_details: list[nodes.Element] = []
        for node in list(self.document.findall(lambda node: isinstance(node, nodes.raw | nodes.section))):
            if isinstance(node, nodes.raw):
                for tag in re.findall(r"</?details", node.astext()):
                    open_details = [*open_details, node] if tag == "<details" else open_details[:-1]
            elif open_details:
                title, *body = node.children
                node.parent.remove(node)
                holder = open_details[-1].parent
                subsection = holder.first_child_matching_class(nodes.section)
                end = len(holder) if subsection is None else subsection
                holder[end:end] = [nodes.rubric("", "", *title.children), *body]

    def set_anchors(self) -> list[str]:
        """Set and return the anchor of each heading. GitHub numbers repeated ones from the second on."""
        anchors = []
        seen: Counter[str] = Counter()
        for heading in self.document.findall(lambda node: isinstance(node, nodes.title | nodes.rubric)):
            plain = slug(heading.astext())
            anchor = f"{plain}-{seen[plain]}" if seen[plain] else plain
            seen[plain] += 1
            holder = heading if isinstance(heading, nodes.rubric) else heading.parent
            holder["ids"] = [anchor]
            anchors.append(anchor)
        return anchors

    def explicit_anchors(self) -> list[str]:
        """The anchors that the page sets in HTML, such as <a id="smith2006">."""
        html = " ".join(node.astext() for node in self.document.findall(nodes.raw))
        return re.findall(r"""\b(?:id|name)=["']([^"']+)""", html)


def repository_path(app: Sphinx, page: str) -> Path:
    """The file of the repository from which this `page` of the `app` comes."""
    name = "README.md" if page == "index" else app.env.doc2path(page, base=False)
    return Path(app.config.repository, name)


def stored_notebook(app: Sphinx, name: str) -> str | None:
    """The page of the `app` that shows the notebook of this `name` with its outputs, if there is one."""
    page = f"results/paper/{name}/{name}"
    return page if page in app.env.found_docs else None


def page_showing(app: Sphinx, target: Path, at_hand: set[Path]) -> str | None:
    """The page of the `app` that shows the file or folder `target`, if there is one.

    A stored notebook stands for its tables and for its source. But if it is `at_hand` already, being the
    linking page or linked from it, then a link to the source means the source itself.
    """
    pages = {repository_path(app, page): page for page in app.env.found_docs}
    if target in pages or target.is_dir():
        return pages.get(target) or pages.get(target / "README.md")
    root = Path(app.config.repository)
    if target.parent == root / "notebooks" and target.suffix == ".ipynb":
        page = stored_notebook(app, target.stem)
        return page if page and repository_path(app, page) not in at_hand else None
    if target.parent.parent == root / "results" / "paper" and target.suffix == ".md":
        return stored_notebook(app, target.parent.name)
    return None


def resolve_links(app: Sphinx, document: nodes.document, page: str) -> None:
    """Point each relative link in the `document` of this `page` at its place on the site of the `app`."""
    if page.startswith("reference/"):
        return
    own_file = repository_path(app, page)
    targets = {}
    for link in document.findall(nodes.reference):
        url = urlsplit(link.get("refuri", ""))
        if "refuri" in link and not link.get("internal") and not url.scheme and not url.netloc:
            path = own_file.parent / unquote(url.path) if url.path else own_file
            targets[link] = Path(os.path.normpath(path))

    for link, target in targets.items():
        if not target.exists() or not target.is_relative_to(app.config.repository):
            LOGGER.warning("the link %s leads to no file of the repository", link["refuri"], location=link)
        elif shown := page_showing(app, target, {own_file, *targets.values()}):
            link["refuri"] = app.builder.get_relative_uri(page, shown) + anchor_on(app, shown, link)
        elif target.is_dir():  # a static site cannot list a folder
            link.replace_self(link.children)
        else:
            path = target.relative_to(app.config.repository)
            (app.outdir / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(target, app.outdir / path)
            link["refuri"] = relative_uri(app.builder.get_target_uri(page), quote(path.as_posix()))


def anchor_on(app: Sphinx, page: str, link: nodes.reference) -> str:
    """The end, "#anchor" or nothing, of a `link` to a `page` of the `app`.

    Jupyter's anchors keep their capitals and punctuation, so they are tried as slugs too.
    """
    fragment = unquote(urlsplit(link["refuri"]).fragment)
    if not fragment:
        return ""
    for anchor in (fragment, slug(fragment)):
        if anchor in app.env.metadata[page]["anchors"]:
            return f"#{anchor}"
    LOGGER.warning("the link %s names no heading of its page", link["refuri"], location=link)
    return ""


def setup(app: Sphinx) -> None:
    """Register the extension with Sphinx's `app`."""
    app.add_config_value("repository", "", "env")
    app.add_transform(Headings)
    app.connect("doctree-resolved", resolve_links)
    app.set_html_assets_policy("always")  # every page needs MathJax, for the titles in its sidebar
