"""The pages of the reference: the public names, grouped by the library's folders, and the commands."""

import contextlib
import importlib
import inspect
import io
import os
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer
from sphinx.transforms import SphinxTransform

EXPORTING_MODULES = ("bispectra", "bispectra.shapes", "bispectra.files", "book")

RETURNED_CLASSES = {
    "bispectra.analysis.model_check": "PowerCheck",
    "bispectra.analysis.noise_fit": "NoiseFit",
    "bispectra.estimation.estimator": "Measurement",
    "bispectra.theory.cosmology": "Transfer",
}
"""Classes that are not exported, but whose objects public functions return."""

FOREIGN_BASES = "object, BaseException, tuple, Sequence"
"""What a class inherits from these is left out."""

FOLDERS = {
    "analysis": "Analysing a map",
    "observation": "The model of a map",
    "shapes": "Shapes",
    "theory": "Cosmology and surveys",
    "forecasting": "Forecasts and optimisation",
    "estimation": "Estimation and simulation",
    "filters": "Map filters, C⁻¹",
    "kernels": "T and ∇T",
    "files": "Reading and writing files",
    "core": "Bispectra, grids and errors",
    "book": "Writing a notebook",
}
"""The title of each folder's page, in the order of the sidebar."""


def public_names() -> Iterator[tuple[str, str, object]]:
    """The module, the name and the object of everything that the reference describes."""
    for module_name in EXPORTING_MODULES:
        module = importlib.import_module(module_name)
        for name in module.__all__:
            thing = getattr(module, name)
            if not inspect.ismodule(thing) and not name.startswith("_"):
                yield module_name, name, thing
    for module_name, name in RETURNED_CLASSES.items():
        yield module_name, name, getattr(importlib.import_module(module_name), name)


def folder_of(module_name: str, thing: object) -> str:
    """The folder on whose page `thing` belongs, given the `module_name` that exports it."""
    home = thing.__module__ if module_name == "bispectra" else module_name
    return home.removeprefix("bispectra.").partition(".")[0]


def entry(module_name: str, name: str, thing: object) -> str:
    """The directive that documents `thing`, which `module_name` exports as `name`."""
    if inspect.isclass(thing):
        return f".. autoclass:: {module_name}.{name}\n   :members:\n   :inherited-members: {FOREIGN_BASES}\n"
    if inspect.isroutine(thing):
        return f".. autofunction:: {module_name}.{name}\n"
    text = textwrap.indent(constant_description(module_name, name), "   ")
    return f".. py:data:: {name}\n   :module: {module_name}\n\n{text}\n"


def constant_description(module_name: str, name: str) -> str:
    """The string under the assignment to `name`, in whichever file of the package `module_name` has it.

    Sphinx itself looks only in the module that exports a constant.
    """
    for path in sorted(Path(importlib.import_module(module_name).__file__).parent.glob("*.py")):
        described = ModuleAnalyzer.for_file(path, path.stem).find_attr_docs()
        if ("", name) in described:
            return "\n".join(described["", name])
    return ""


def heading(title: str, underline: str) -> str:
    """A heading of reStructuredText with this `title`, whose level the character `underline` sets."""
    return f"{title}\n{underline * len(title)}\n"


def command_help(*arguments: str) -> str:
    """What ``bispectra --help`` prints, after these `arguments`."""
    from bispectra.cli import main

    plain_terminal = patch.dict(os.environ, COLUMNS="100", NO_COLOR="1")
    with (
        plain_terminal,
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.suppress(SystemExit),
    ):
        main([*arguments, "--help"])
    return printed.getvalue()


def commands_page() -> str:
    """The help of each command."""
    blocks = [heading("Commands", "=")]
    for command in re.findall(r"^ {4}(\w+)", command_help(), re.MULTILINE):
        blocks.append(heading(f"bispectra {command}", "-"))
        blocks.append(".. code-block:: text\n\n" + textwrap.indent(command_help(command), "   "))
    return "\n".join(blocks)


def write_reference(source: Path) -> list[str]:
    """Write the pages under the folder `source`, and return their paths from there."""
    entries: dict[str, list[str]] = {folder: [] for folder in FOLDERS}
    for module_name, name, thing in public_names():
        entries[folder_of(module_name, thing)].append(entry(module_name, name, thing))
    pages = {"reference/commands.rst": commands_page()}
    for folder, title in FOLDERS.items():
        pages[f"reference/{folder}.rst"] = "\n".join([heading(title, "="), *entries[folder]])
    (source / "reference").mkdir()
    for page, text in pages.items():
        (source / page).write_text(text, encoding="utf-8")
    return list(pages)


class AbsoluteValues(SphinxTransform):
    """Read bars around a word of a docstring as an absolute value, where Sphinx would seek a substitution."""

    default_priority = 200  # before substitutions are made

    def apply(self) -> None:
        """Change the document in place."""
        for bars in list(self.document.findall(nodes.substitution_reference)):
            bars.replace_self(nodes.inline(text=f"|{bars.astext()}|"))


def keep_first_colon(
    app: Sphinx, kind: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    """Give an empty type to the docstring `lines` of a `kind` of value, in place.

    Napoleon would take whatever stands before a colon in the first line for the type. Sphinx also passes
    the `app`, the `name`, the `thing` and the `options`.
    """
    if kind in ("property", "attribute", "data") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app: Sphinx) -> None:
    """Register this module as an extension of Sphinx's `app`."""
    app.add_transform(AbsoluteValues)
    app.connect("autodoc-process-docstring", keep_first_colon, priority=400)  # before Napoleon
