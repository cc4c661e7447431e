"""The site's builder, on a small repository. `make docs` builds the real one."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

BUILDER = Path(__file__).parents[1] / "docs" / "site"
NOTEBOOKS = ("01_first", "02_second", "03_unlisted")

PAGES = {
    "README.md": """# Front

[article](results/paper/) [anchor](docs/a.md#t-and-t-to-ℓmax-1000) [repeated](docs/a.md#again-1)
[notebook](notebooks/01_first.ipynb#Try-it!) [unstored](notebooks/04_unstored.ipynb) [folder](docs/)
[table](results/paper/01_first/table.md) [cited](results/paper/further.md#smith)
""",
    "docs/a.md": "# A\n\n## T and ∇T, to `ℓmax` 1000\n\n## Again\n## Again\n[front](../README.md#front)\n",
    "notebooks/README.md": """# Guide

## Learn

[two](02_second.ipynb), and then [one](01_first.ipynb)

## Extend

[one again](01_first.ipynb) [four](04_unstored.ipynb)
""",
    "results/paper/README.md": """# Article

[numbers](01_first/numbers.json) [outputs](01_first/01_first.ipynb) [source](../../notebooks/01_first.ipynb)

<details><summary>More</summary>

## Folded

Folded text.

</details>

## Open
""",
    "results/paper/further.md": '# Further\n\n<a id="smith"></a>Smith\n',
    "results/paper/01_first/numbers.json": "{}",
    "results/paper/01_first/table.md": "| a |\n|---|\n",
}


def notebook(name, text=""):
    """A notebook that would fail if it were run."""
    table = new_output("display_data", {"text/markdown": "| x |\n|---|\n| stored cell |"})
    widget = {"application/vnd.jupyter.widget-view+json": {"model_id": "0"}, "text/plain": "a slider"}
    cells = [
        new_markdown_cell(f"# {name}\n\n$$a^2$$\n\n## Try it!\n\n{text}"),
        new_code_cell("1 / 0", outputs=[table, new_output("display_data", widget)]),
    ]
    return nbformat.writes(new_notebook(cells=cells, metadata={"language_info": {"name": "python"}}))


def build(root, pages):
    """Write the `pages` and the notebooks under `root`, and build its site. Returns the finished process."""
    files = {"notebooks/04_unstored.ipynb": notebook("04"), **pages}
    for name in NOTEBOOKS:
        source = f"notebooks/{name}.ipynb"
        files[source] = notebook(name)
        files[f"results/paper/{name}/{name}.ipynb"] = notebook(name, f"[source](../../../{source})")
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, encoding="utf-8")
    code = "import build, sys; root = build.Path(sys.argv[1]); "
    code += "sys.exit(build.main(root, root / 'site', reference=False))"
    return subprocess.run([sys.executable, "-c", code, root], cwd=BUILDER, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("repository")
    done = build(root, PAGES)
    assert done.returncode == 0, done.stderr
    return root / "site"


def html(site, page):
    return (site / page).read_text(encoding="utf-8")


def links(site, page):
    """The target of each link on the `page`, by its text."""
    found = re.findall(r'<a class="reference external" href="([^"]*)">([^<]*)</a>', html(site, page))
    return {text: target for target, text in found}


def test_links_lead_where_they_do_on_github(site):
    first = "results/paper/01_first/01_first.html"
    assert links(site, "index.html") == {
        "article": "results/paper/README.html",
        "anchor": "docs/a.html#t-and-t-to-ℓmax-1000",
        "repeated": "docs/a.html#again-1",
        "notebook": f"{first}#try-it",
        "unstored": "notebooks/04_unstored.ipynb",
        "table": first,
        "cited": "results/paper/further.html#smith",
    }
    assert links(site, "docs/a.html") == {"front": "../index.html#front"}
    assert {"t-and-t-to-ℓmax-1000", "again-1"} <= set(re.findall('id="(.*?)"', html(site, "docs/a.html")))


def test_files_that_are_not_pages_are_served(site):
    found = links(site, "results/paper/README.html")
    assert found["source"] == "../../notebooks/01_first.ipynb"
    assert links(site, "results/paper/02_second/02_second.html")["source"].endswith("02_second.ipynb")
    assert all((site / "results/paper" / target).is_file() for target in found.values())


def test_the_sidebar_follows_the_guide(site):
    sidebar = html(site, "index.html").partition('class="sidebar-tree"')[2].partition("</div>")[0]
    assert re.findall(r">([^<\n]+)<", sidebar) == [
        "Article", "Article", "Further", "Notebooks", "Guide", "Learn", "02_second", "01_first",
        "More notebooks", "03_unlisted", "Manual", "A",
    ]  # fmt: skip


def test_a_notebook_shows_its_stored_outputs_and_loads_nothing_from_the_network(site):
    page = html(site, "results/paper/01_first/01_first.html")
    assert "<td><p>stored cell</p></td>" in page and "a slider" in page and "ZeroDivisionError" not in page
    loaded = re.findall(r'<script[^>]* src="([^"?]*)|<link rel="stylesheet"[^>]* href="([^"?]*)', page)
    paths = [site / "results/paper/01_first" / "".join(each) for each in loaded]
    assert all(path.is_file() for path in paths) and "tex-svg-full.js" in {path.name for path in paths}


def test_a_heading_stays_inside_its_details(site):
    folded = re.search("<details>.*</details>", html(site, "results/paper/README.html"), re.DOTALL)[0]
    assert "Folded text" in folded and "section" not in folded


def test_broken_links_fail_the_build(tmp_path):
    pages = {"README.md": "# F\n\n[a](docs/gone.md) [b](docs/a.md#gone)", "docs/a.md": "# A"}
    done = build(tmp_path, {**pages, "results/paper/README.md": "# Article"})
    assert done.returncode != 0
    warnings = re.findall("WARNING: (.*)", done.stderr)
    assert [re.search(r"link (\S+)", each)[1] for each in warnings] == ["docs/gone.md", "docs/a.md#gone"]
