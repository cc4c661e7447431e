"""A digest of the code behind a function, so that a cached result never outlives an edit.

It reads the code that is loaded, not the files: an edit that a running kernel has not yet
imported must not label that kernel's results.
"""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0] + "."
_BARS = _PACKAGE + "core.progress"  # changes no result, and its class gains attributes once a bar has run


def code_digest(function: Callable[..., Any]) -> str:
    """A digest of `function`, of the library module that defines it, and of every one that this uses."""
    return hashlib.sha256("\n".join(_describe(function, set())).encode()).hexdigest()


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    """Texts that change if the code or the data in `value` does. `seen` holds the ids already described."""
    if isinstance(value, property | cached_property):
        value = value.fget if isinstance(value, property) else value.func
    if not isinstance(value, ModuleType | type):
        value = inspect.unwrap(value)
    parts: list[Any] = []
    if isinstance(value, ModuleType | type):
        name = value.__name__ if isinstance(value, ModuleType) else value.__module__
        if name.startswith(_PACKAGE) and name != _BARS and id(value) not in seen:
            seen.add(id(value))
            members = [(k, v) for k, v in vars(value).items() if callable(v) or not k.startswith("__")]
            parts = [sys.modules.get(name), *members]
    elif isinstance(value, FunctionType):
        if id(value) not in seen:
            seen.add(id(value))
            home = sys.modules.get(value.__module__)
            parts = [value.__code__, value.__defaults__, value.__kwdefaults__, home]
    elif isinstance(value, CodeType):
        parts = [value.co_code, value.co_names, value.co_consts]
    elif isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, dict | list | tuple):
        parts = list(value.items() if isinstance(value, dict) else value)
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)
    else:
        yield re.sub(
            " at 0x[0-9a-fA-F]+", "", repr(value.tolist() if isinstance(value, np.ndarray) else value)
        )
    for part in parts:
        yield from _describe(part, seen)
