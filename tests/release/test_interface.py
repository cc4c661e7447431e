"""Every name, module path, argument and flag of each release still works. Never write its record anew."""

import importlib
import json
from pathlib import Path

import pytest
from release.interface import arguments, find, flags, instances, notebook_parameters

HERE = Path(__file__).parent
NOTEBOOKS = HERE.parents[1] / "notebooks"
RELEASES = {
    "30e87ab": json.loads((HERE / "interface.json").read_text()),
    "4b01bc3": json.loads((HERE / "4b01bc3" / "interface.json").read_text()),
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """The parameters through which a call that suits the signature `old` would fail or change with `new`."""
    now = {name: (i, kind, default) for i, (name, kind, default) in enumerate(new)}
    faults = [
        n for n, kind, d in new if d == "required" and "VAR" not in kind and n not in [p[0] for p in old]
    ]
    for i, (name, kind, default) in enumerate(old):
        if "VAR" in kind:
            kept = kind in [p[1] for p in new]
        else:
            place, new_kind, new_default = now.get(name, (None, None, None))
            kept = place == i and new_kind == kind if kind in POSITIONAL else place is not None
            kept = kept and default in ("required", new_default)
        if not kept:
            faults.append(name)
    return faults


def released_modules():
    for release, described in RELEASES.items():
        for module in sorted({key.split(":")[0] for key in described if ":" in key}):
            yield release, module


def released(kind):
    """The entries "KIND NAME" of 4b01bc3's record, by name."""
    entries = RELEASES["4b01bc3"].items()
    return {key.split()[1]: value for key, value in entries if key.startswith(f"{kind} ")}


@pytest.mark.parametrize(("release", "module"), list(released_modules()))
def test_names_and_arguments(release, module):
    for key, old in RELEASES[release].items():
        if key.startswith(f"{module}:"):
            new = arguments(find(*key.split(":")))
            assert old is None or not breaks(old, new), key


def test_attributes():
    today = {type(instance).__name__: instance for instance in instances()}
    for kind, names in released("attributes").items():
        assert [name for name in names if not hasattr(today[kind], name)] == [], kind


def test_module_paths():
    for path in RELEASES["4b01bc3"]["modules"]:
        parent, _, name = path.rpartition(".")
        assert importlib.import_module(path) is getattr(importlib.import_module(parent), name), path


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("command", ["estimate", "forecast", "simulate"])
def test_flags(release, command):
    old = RELEASES[release][f"flags {command}"]
    new = flags(command)
    assert set(old) <= set(new)
    assert all(old.get(flag) for flag, required in new.items() if required)


@pytest.mark.parametrize("notebook", released("notebook"))
def test_notebooks_keep_their_names_and_parameters(notebook):
    assert set(released("notebook")[notebook]) <= set(notebook_parameters(NOTEBOOKS / notebook))


@pytest.mark.parametrize(
    "changed",
    [lambda b, a=1, *, c=2: 0, lambda a, b=2, *, c=2: 0, lambda a, b=1: 0, lambda a, b=1, *, c=2, d: 0],
)
def test_a_break_is_noticed(changed):
    old = arguments(lambda a, b=1, *, c=2: 0)
    assert not breaks(old, arguments(lambda a, b=1, e=3, *, c=2, d=0: 0))
    assert breaks(old, arguments(changed))
