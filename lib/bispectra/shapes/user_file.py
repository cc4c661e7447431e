"""Taking a function from a user's Python file, together with the modules that lie beside it.

Python imports a module once and then remembers it by its name. So if two shape files in different folders
each import their own ``params.py``, the second would get the first one's, and an edit to either would go
unnoticed. Here each reading of a file has its own copy of its neighbours.
"""

import functools
import importlib
import inspect
import pkgutil
import runpy
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from ..core.errors import InputError


def function_in(path: Path, name: str) -> Callable[..., Any]:
    """Run a Python file afresh, and take a function from it.

    Parameters
    ----------
    path : Path
        The file. It may import the modules and packages in its folder, at its top or inside a function.
    name : str
        The function.

    Returns
    -------
    callable
        The function, with the same signature. Whenever it is called, it sees the file's own neighbours.
    """
    if not path.is_file():
        raise InputError(f"{path} does not exist: check the path.")
    neighbours = _Neighbours(path.resolve().parent)
    try:
        with neighbours.importable():
            defined = runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{path} fails ({type(error).__name__}: {error}): run it with Python to see where."
        ) from error
    if not callable(defined.get(name)):
        found = ", ".join(key for key, value in defined.items() if inspect.isfunction(value)) or "none"
        raise InputError(f"{path} has no function {name!r}: name one of its own, which are {found}.")

    @functools.wraps(defined[name])
    def function(*arguments: Any, **keywords: Any) -> Any:
        with neighbours.importable():
            return defined[name](*arguments, **keywords)

    return function


class _Neighbours:
    """The modules in a file's folder, and in the folders that the file adds to ``sys.path``."""

    def __init__(self, folder: Path) -> None:
        importlib.invalidate_caches()  # or Python may overlook a neighbour that was written a moment ago
        self.folders = [str(folder)]
        self.own: dict[str, ModuleType] = {}
        self.namesakes = self._loaded_under_their_names()

    def _loaded_under_their_names(self) -> list[str]:
        """The loaded modules and submodules that have a neighbour's name, unless they are installed ones."""
        names = {module.name for module in pkgutil.iter_modules(self.folders)}
        names |= {inner.name for folder in self.folders for inner in Path(folder).glob("*") if inner.is_dir()}
        names = {name for name in names if name in sys.modules and not _is_installed(name)}
        return [name for name in list(sys.modules) if name.partition(".")[0] in names]

    @contextmanager
    def importable(self) -> Iterator[None]:
        """Within this block the neighbours stand in for their namesakes. It leaves no trace of them."""
        hidden = {name: sys.modules.pop(name) for name in [*self.namesakes, *self.own] if name in sys.modules}
        sys.modules.update(self.own)
        module_count = len(sys.modules)
        search_path = list(sys.path)
        sys.path[:0] = self.folders
        # Stored bytecode would hide an edit that comes within a second of the last, and keeps the length.
        bytecode_setting = sys.dont_write_bytecode
        sys.dont_write_bytecode = True
        try:
            yield
        finally:
            sys.dont_write_bytecode = bytecode_setting
            known = {*search_path, *self.folders}
            self.folders += [entry for entry in sys.path if entry not in known]
            if len(sys.modules) > module_count:  # a function is called many times, but rarely imports
                newest = set(list(sys.modules)[module_count:])
                self.own |= {name: sys.modules[name] for name in newest & {*self._loaded_under_their_names()}}
            sys.path[:] = search_path
            for name in self.own:
                sys.modules.pop(name, None)
            sys.modules.update(hidden)


def _is_installed(name: str) -> bool:
    """Whether the loaded module `name` belongs to Python, to an installed package or to this library."""
    if name in (*sys.stdlib_module_names, "__main__", __name__.partition(".")[0]):
        return True
    file = getattr(sys.modules[name], "__file__", None) or ""
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
