"""A description of the installed interface.

Run with commit 30e87ab, it wrote interface.json. write_4b01bc3.py uses it for the next release.
"""

import argparse
import ast
import importlib
import inspect
import json
import pkgutil
from dataclasses import fields, is_dataclass


def arguments(function):
    """[name, kind, default] of each parameter. Only a plain default is spelt out."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, bool | int | float | str | tuple | None) else "optional"

    try:
        parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, default(p.default)] for p in parameters]


def members(kind):
    own = [name for name in vars(kind) if not name.startswith("_")]
    return own + [f.name for f in fields(kind)] if is_dataclass(kind) else own


def public_members(thing):
    """The public methods, properties and fields of a class, with those that it inherits from the library."""
    if not inspect.isclass(thing):
        return []
    ours = [kind for kind in thing.__mro__ if kind.__module__.startswith("bispectra")]
    return sorted({name for kind in ours for name in members(kind) if not name.startswith("_")})


def instances():
    """One small object of each public class that sets attributes as it is made."""
    import numpy as np

    import bispectra as bs

    observation = bs.Observation(bs.Grid.gauss_legendre(4), {"TT": np.ones(5)}, 4, noise_variance=1.0)
    ones = np.ones((1, 5))
    return [
        observation,
        bs.AzimuthalFilter(observation),
        bs.ConjugateGradientFilter(observation),
        bs.IsotropicFilter(observation),
        bs.LinearFilter(observation, bs.IsotropicFilter(observation)),
        bs.Estimator([bs.Bispectrum.from_terms(ones, ones, ones)], bs.IsotropicFilter(observation)),
        bs.Cosmology.preset("wmap3"),
        bs.MapFiles([]),
    ]


def notebook_parameters(path):
    """The names that the notebook's parameters cell assigns."""
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    [cell] = [cell for cell in cells if "parameters" in cell["metadata"].get("tags", [])]
    nodes = ast.walk(ast.parse("".join(cell["source"])))
    return [node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]


def find(module, name):
    """The object `name`, which may be Class.member. A dataclass's field stands for itself."""
    found = importlib.import_module(module)
    for part in name.split("."):
        is_field = is_dataclass(found) and part in {f.name for f in fields(found)}
        found = None if is_field else getattr(found, part)
    return found


def flags(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"bispectra.cli.{command}").add_arguments(parser)
    return {flag: action.required for action in parser._actions for flag in action.option_strings}


def describe():
    import bispectra

    modules = {"bispectra": bispectra.__all__, "bispectra.files": bispectra.files.__all__}
    for info in pkgutil.walk_packages(bispectra.__path__, "bispectra."):
        if "._" not in info.name and ".cli." not in info.name and info.name not in modules:
            nodes = ast.parse(inspect.getsource(importlib.import_module(info.name))).body
            targets = [t for n in nodes for t in getattr(n, "targets", [getattr(n, "target", n)])]
            names = [getattr(t, "id", None) or getattr(t, "name", "_") for t in targets]
            modules[info.name] = [name for name in names if not name.startswith("_")]
    described = {}
    for module, names in modules.items():
        for name in names:
            thing = find(module, name)
            own = inspect.isclass(thing) and thing.__module__ == module
            for each in [name, *(f"{name}.{member}" for member in (members(thing) if own else ()))]:
                described[f"{module}:{each}"] = arguments(find(module, each))
    return described | {f"flags {c}": flags(c) for c in ("estimate", "forecast", "simulate")}


if __name__ == "__main__":
    rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in describe().items())
    print("{\n" + ",\n".join(rows) + "\n}")
