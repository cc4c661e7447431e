"""Shapes named by a text: `name`, `name:key=value:key=value`, `FILE.npz` or `FILE.py:FUNCTION`."""

import inspect
import math
import runpy
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ..core.bispectrum import Bispectrum, check_cosmologies
from ..core.errors import InputError
from ..theory.cosmology import Cosmology
from . import any_shape, templates
from .paper import SHAPES

TEMPLATES: dict[str, Callable[..., Bispectrum]] = {
    "constant": templates.constant,
    "flattened": templates.flattened,
    "dbi": any_shape.dbi,
    "eft1": any_shape.eft1,
    "eft2": any_shape.eft2,
    "quasi-single-field": any_shape.quasi_single_field,
    "feature": templates.feature,
    "resonance": templates.resonance,
}
"""The built-in shapes beyond `SHAPES`."""

Shape = TypeVar("Shape", bound=str | Bispectrum)
_NOT_PARAMETERS = ("cosmology", "fields", "sampling")


@dataclass(frozen=True)
class Recipe:
    """How to build a shape, and what beside the cosmology decides the result."""

    build: Callable[[], Bispectrum]
    key: Any
    cosmology: Mapping[str, Any] | None


def check_names(names: Sequence[Shape]) -> list[Shape]:
    """`names`, if each is a distinct shape: a built-in one with its parameters, a file or a `Bispectrum`."""
    if isinstance(names, str):
        raise InputError(f"the shapes are the single text {names!r}: give a list of names.")
    for name in names:
        if not isinstance(name, Bispectrum):
            _parse(name, {})
        if names.count(name) > 1:
            raise InputError(f"the shape {name} is named twice: name it once.")
    return list(names)


def recipe(shape: str | Bispectrum, cosmology: Cosmology, lmax: int, fields: str, **options: Any) -> Recipe:
    """The recipe of a shape that is named by a text, or is already built."""
    source, settings = _parse(shape, options) if isinstance(shape, str) else (shape, options)
    if isinstance(source, Bispectrum):
        if settings:
            raise InputError(f"the shape {source.name} is already built: leave out {', '.join(settings)}.")
        b = _adapted(source, cosmology, lmax, fields)
        return Recipe(lambda: b, b.to_arrays(), b.cosmology)
    if str(shape).partition(":")[0] in SHAPES | TEMPLATES:
        plain = {key: getattr(value, "__dict__", value) for key, value in settings.items()}
        build = partial(source, cosmology, lmax, fields=fields, **settings)
        return Recipe(build, [str(shape).partition(":")[0], plain], cosmology.parameters)
    if "cosmology" in inspect.signature(source).parameters:
        settings["cosmology"] = cosmology
    function = partial(source, **settings)
    build = partial(any_shape.from_function, cosmology, lmax, function, fields=fields, name=str(shape))
    # The key is the function's values, which follow an edit to anything that it calls or reads.
    return Recipe(build, any_shape.function_table(cosmology, lmax, function), cosmology.parameters)


def _adapted(b: Bispectrum, cosmology: Cosmology, lmax: int, fields: str) -> Bispectrum:
    """A shape that was built beforehand, cut to `lmax`."""
    if b.lmax < lmax or b.fields != fields:
        raise InputError(
            f"the shape {b.name} has the fields {b.fields} to l = {b.lmax}, but {fields} to l = {lmax} are "
            "needed: build it again, or change `lmax|--lmax` or `fields|--fields`."
        )
    check_cosmologies({f"the shape {b.name}": b.cosmology, "this calculation": cosmology.parameters})
    return b.truncated(lmax)


def _parse(
    text: str, options: Mapping[str, Any]
) -> tuple[Callable[..., Bispectrum] | Bispectrum, dict[str, Any]]:
    """What `text` names, and its parameters together with `options`."""
    if not isinstance(text, str):
        raise InputError(f"{text!r} is not the name of a shape: give a text, such as 'local'.")
    if text.lower().endswith(".npz"):
        return replace(Bispectrum.load(Path(text).expanduser()), name=text), dict(options)
    path, in_file, rest = text.partition(".py:")
    name, *pairs = (rest if in_file else text).split(":")
    if text.endswith(".py"):
        raise InputError(f"the shape {text} names no function: write {text}:FUNCTION.")
    function = (
        _function_in(Path(f"{path}.py").expanduser(), name) if in_file else (SHAPES | TEMPLATES).get(name)
    )
    if function is None:
        raise InputError(
            f"unknown shape {name!r}: choose from {', '.join(SHAPES | TEMPLATES)}, "
            "or give FILE.npz or FILE.py:FUNCTION."
        )
    parameters = list(inspect.signature(function).parameters.values())[3 if in_file else 2 :]
    named = (p for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD))
    return function, _settings(
        text, pairs, {p.name: p for p in named if p.name not in _NOT_PARAMETERS}, options
    )


def _function_in(path: Path, name: str) -> Callable[..., Any]:
    """Run the file afresh, where it can import its neighbours, and take a function from it."""
    if not path.is_file():
        raise InputError(f"{path} does not exist: check the path.")
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        defined = runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{path} fails ({type(error).__name__}: {error}): run it with Python to see where."
        ) from error
    finally:
        sys.path.remove(folder)
    if not callable(defined.get(name)):
        found = ", ".join(key for key, value in defined.items() if inspect.isfunction(value)) or "none"
        raise InputError(f"{path} has no function {name!r}: name one of its own, which are {found}.")
    return defined[name]


def _settings(
    text: str, pairs: Sequence[str], known: Mapping[str, inspect.Parameter], options: Mapping[str, Any]
) -> dict[str, Any]:
    """The values in the `pairs` key=value, which must be among the `known` parameters, and the `options`."""
    settings = dict(options)
    for key, _, value in (pair.partition("=") for pair in pairs):
        if key not in known:
            choice = f"choose from {', '.join(known)}" if known else "it takes none"
            raise InputError(f"the shape {text} has no parameter {key!r}: {choice}.")
        if key in settings:
            raise InputError(f"the shape {text} is given {key} twice: give it once.")
        switch = isinstance(known[key].default, bool)
        try:
            settings[key] = {"true": True, "false": False}[value.lower()] if switch else float(value)
        except (KeyError, ValueError):
            settings[key] = math.nan
        if not math.isfinite(settings[key]):
            wanted = "true or false" if switch else "a finite number"
            raise InputError(f"the shape {text} has {key}={value!r}: give {wanted}.")
    if missing := [k for k, p in known.items() if p.default is p.empty and k not in settings]:
        raise InputError(f"the shape {text} needs {missing[0]}: write {text}:{missing[0]}=NUMBER.")
    return settings
