"""The lists of dependencies agree, and a copy installed outside the checkout works."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import distributions
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def by_name(lines):
    requirements = [Requirement(line) for line in lines]
    return {canonicalize_name(r.name): r.specifier for r in requirements if r.name != "bispectra"}


def declared(*extras):
    return by_name(PROJECT["dependencies"] + [line for extra in extras for line in EXTRAS[extra]])


def test_conda_environment_matches_pyproject():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    *from_pip, itself = pip["pip"]
    assert itself == "-e ."
    tools = by_name(["pip", "python" + PROJECT["requires-python"]])
    assert by_name(conda + from_pip) == declared("plot", "notebooks") | tools


def pins():
    """The version of each package in constraints.txt."""
    lines = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert all([s.operator for s in pin] == ["=="] for pin in by_name(lines).values())
    return {name: str(pin).removeprefix("==") for name, pin in by_name(lines).items()}


def test_pins_are_exact_and_satisfy_pyproject():
    pinned = pins()
    for name, allowed in declared(*EXTRAS).items():
        assert name in pinned and pinned[name] in allowed, name


def test_pins_admit_every_python_3_11():
    """Debian 12 has 3.11.2. What a pinned release needs is read from its installed copy."""
    pinned = pins()
    # Of two copies, the first on the path is the one in use.
    installed = {canonicalize_name(package.name): package for package in reversed(list(distributions()))}
    present = {name: package for name, package in installed.items() if name in pinned}
    if others := sorted(name for name, package in present.items() if package.version != pinned[name]):
        pytest.skip(f"this environment was not installed from the pins: see {others[0]}")
    for name, package in present.items():
        needed = SpecifierSet(package.metadata.get("Requires-Python", ""))
        assert all(f"3.11.{patch}" in needed for patch in range(20)), f"{name} needs Python {needed}"


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    source = folder / "source"
    shutil.copytree(ROOT / "lib", source / "lib", ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--wheel", "--outdir", folder, source, cwd=folder)
    return next(folder.glob("*.whl"))


def git_url(folder):
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_installed_copy_forecasts_simulates_and_estimates(source, tmp_path, tmp_path_factory):
    # Both copies go to one path, with one date on their files, so that numba compiles their kernels once.
    base = tmp_path_factory.getbasetemp()
    target = base / "installed"
    shutil.rmtree(target, ignore_errors=True)
    python("-m", "pip", "install", "--no-deps", "--target", target, source(tmp_path), cwd=tmp_path)
    for path in target.rglob("*.py"):
        os.utime(path, (0, 0))
    env = os.environ | {"PYTHONPATH": str(target), "NUMBA_CACHE_DIR": str(base / "numba")}

    def bispectra(command):
        return python("-m", "bispectra", *command.split(), "--cosmology", "wmap3", cwd=tmp_path, env=env)

    origin = python("-c", "import bispectra; print(bispectra.__file__)", cwd=tmp_path, env=env)
    assert Path(origin.strip()).is_relative_to(target)
    assert (target / "bispectra/py.typed").is_file()
    assert (target / "bin/bispectra").is_file()

    forecast = json.loads(bispectra("forecast --survey wmap3 --shapes local --lmax 32 --json"))
    assert forecast["independent"]["local"]["sigma"] > 0
    instrument = "--beam-fwhm 300 --noise-rms 10"
    bispectra(f"simulate sky.fits --nside 8 --lmax 23 {instrument}")
    estimate = json.loads(
        bispectra(f"estimate sky.fits --shapes local --lmax 16 {instrument} --sims 8 --json")
    )
    local = estimate["independent"]["local"]
    assert abs(local["value"]) < 10 * local["sigma"]
