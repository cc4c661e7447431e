"""A shape in a user's file sees its own neighbours as they are now, and its path may hold commas."""

import importlib
import json
import sys

import numpy as np
import pytest

import bispectra as bs
from bispectra.cli import main
from bispectra.shapes import names

WMAP3 = bs.Cosmology.preset("wmap3")
BODY = "    return A * 1e-15 / (k1 * k2 * k3) ** 2\n"
HEAD = "def F(k1, k2, k3):\n"
LAYOUTS = {
    "beside it": ("params.py", f"from params import A\n{HEAD}"),
    "inside the function": ("params.py", f"{HEAD}    from params import A\n"),
    "in a subfolder": ("model/params.py", f"from model.params import A\n{HEAD}"),
    "on a path that it adds": (
        "lib/params.py",
        "import os, sys\nsys.path.insert(0, os.path.dirname(__file__) + '/lib')\n"
        f"from params import A\n{HEAD}",
    ),
}


def write_shape(folder, amplitude, layout="beside it"):
    helper, start = LAYOUTS[layout]
    (folder / helper).parent.mkdir(parents=True, exist_ok=True)
    (folder / helper).write_text(f"A = {amplitude}\n")
    (folder / "shape.py").write_text(start + BODY)
    return f"{folder}/shape.py:F"


def size(text):
    """Of the function's values, which are all that the shape is made from."""
    return np.linalg.norm(names.recipe(text, WMAP3, 20, "T").key["values"])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_file_gets_its_own_neighbour_as_it_is_now(tmp_path, layout):
    search_path = list(sys.path)
    first = size(write_shape(tmp_path / "a", 1, layout))
    assert size(write_shape(tmp_path / "b", 7, layout)) == pytest.approx(7 * first)
    assert size(write_shape(tmp_path / "a", 2, layout)) == pytest.approx(2 * first)
    assert sys.path == search_path and not {"params", "model"} & set(sys.modules)


def test_the_callers_module_of_the_same_name_is_neither_used_nor_lost(tmp_path, monkeypatch):
    first = size(write_shape(tmp_path / "a", 1))
    write_shape(tmp_path / "mine", 5)
    monkeypatch.syspath_prepend(tmp_path / "mine")
    mine = importlib.import_module("params")
    try:
        assert size(write_shape(tmp_path / "b", 3)) == pytest.approx(3 * first)
        assert sys.modules["params"] is mine
    finally:
        del sys.modules["params"]


def test_a_folder_with_a_librarys_name_hides_no_library(tmp_path):
    for name in ("numpy", "json", "bispectra"):
        (tmp_path / name).mkdir()
    loaded = [id(np), id(json), id(bs)]
    check = f"import numpy, json, bispectra\nassert [id(numpy), id(json), id(bispectra)] == {loaded}\n"
    (tmp_path / "shape.py").write_text(f"{check}A = 1\n{HEAD}{BODY}")
    assert size(f"{tmp_path}/shape.py:F") > 0


def test_a_comma_belongs_to_a_path_only_if_that_file_exists(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a,b, c.py", "x,y.npz", "local,z.npz", "z.npz"):
        (tmp_path / name).touch()
    for expected in (
        ["local", "a,b, c.py:F:n=2", "x,y.npz", "dbi"],
        ["x,y.npz=3", "local=-5", "a,b, c.py:F=1e3"],
        ["dbi", "z.npz", "absent", "file.npz"],
        ["./local,z.npz"],
    ):
        assert names.split_names(",".join(expected)) == expected
    assert names.split_names("local, z.npz") == ["local", "z.npz"]
    with pytest.raises(bs.InputError, match="could be one file or several shapes"):
        names.split_names("local,z.npz")


def test_the_commands_take_a_file_with_a_comma(tmp_path, capsys):
    path = str(tmp_path / "n=2,m=3.npz")
    (2 * bs.shapes.point_source(None, 8)).save(path)
    common = ["--cosmology", "wmap3", "--lmax", "8", "--json"]
    assert main(["forecast", "--survey", "planck", "--shapes", f"{path},point-source", *common]) == 0
    errors = json.loads(capsys.readouterr().out)["independent"]
    assert errors["point-source"]["sigma"] == pytest.approx(2 * errors[path]["sigma"])
    skies = []
    for amplitudes in (f"{path}=1e7,isw-lensing=1", "point-source=2e7,isw-lensing=1"):
        output = str(tmp_path / f"map{len(skies)}.fits")
        assert main(["simulate", output, "--nside", "4", "--fnl", amplitudes, *common]) == 0
        skies.append(bs.files.read_map(output).values)
    np.testing.assert_allclose(*skies, atol=1e-3)
