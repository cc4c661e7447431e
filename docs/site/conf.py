"""Sphinx's settings for the site. build.py collects the pages and calls Sphinx."""

import sys
from importlib.metadata import distribution
from pathlib import Path

from bispectra import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "bispectra"
release = __version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "like_github",
    "reference",
]
include_patterns = [
    "index.md",
    "docs/*.md",
    "notebooks/README.md",
    "results/paper/*.md",
    "results/paper/*/*.ipynb",
    "reference/*.rst",
]

# Markdown, as GitHub and Jupyter read it.
myst_enable_extensions = ["dollarmath", "html_image", "strikethrough"]
myst_dmath_double_inline = True
myst_fence_as_directive = ["math"]
myst_all_links_external = True  # which leaves them to like_github
smartquotes = False  # or the -- of a flag would become a dash
suppress_warnings = ["myst.strikethrough"]  # it says only that LaTeX has none

# Notebooks are shown with their stored outputs. A widget needs a kernel, so its text stands in for it.
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]
nb_ipywidgets_js = {}
highlight_language = "none"  # for blocks that name no language, such as the equations of docstrings

# The reference.
default_role = "literal"
autoclass_content = "both"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

# MathJax is served with the site, as one file that holds its fonts, so that no page needs the network.
# It also looks for $...$ itself, which is how mathematics inside raw HTML reaches it.
mathjax_path = "tex-svg-full.js"
mathjax3_config = {"tex": {"inlineMath": [["\\(", "\\)"], ["$", "$"]]}}
myst_update_mathjax = False
mathjax_folder = distribution("sphinx-mathjax-offline").locate_file("sphinx-mathjax-offline/static/mathjax")

html_theme = "furo"
html_title = project
html_static_path = ["site.css", f"{mathjax_folder}/{mathjax_path}"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
