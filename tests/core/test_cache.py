import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest

import bispectra as bs
from bispectra.core.cache import cached, read_archive, write_archive
from bispectra.core.code_digest import code_digest


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BISPECTRA_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def fetch(value, key=1):
    return cached("item", key, lambda: {"x": np.full(1000, value)})["x"][0]


def test_entries_are_kept_by_key(folder):
    assert [fetch(1), fetch(2), fetch(3, key=np.arange(2)), fetch(4, key=np.arange(3))] == [1, 1, 3, 4]


@pytest.mark.parametrize("damage", [lambda d: b"", lambda d: d[:-30], lambda d: d[:3000] + b"x" + d[3001:]])
def test_a_damaged_entry_is_recomputed(folder, damage):
    fetch(1)
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [fetch(2), fetch(3)] == [2, 2]


def test_an_unwritable_cache_only_warns(folder):
    folder.write_text("a file where the folder should be")
    with pytest.warns(bs.BispectraWarning, match="BISPECTRA_CACHE"):
        assert [fetch(1), fetch(2)] == [1, 2]


def test_two_processes_share_a_cache(folder):
    code = """
import numpy as np
from bispectra.core.cache import cached
for key in range(60):
    assert (cached("item", key, lambda: {"x": np.full(50000, key)})["x"] == key).all()
"""
    processes = [subprocess.Popen([sys.executable, "-W", "error", "-c", code]) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    assert len(list(folder.iterdir())) == 60


def test_the_entries_used_longest_ago_go_first(folder, monkeypatch):
    monkeypatch.setenv("BISPECTRA_CACHE_GB", "2e-5")  # two entries
    folder.mkdir()
    (folder / "mine.npz").write_bytes(bytes(50_000))
    for value, key in [(1, "a"), (2, "b"), (0, "a"), (3, "c")]:
        fetch(value, key)
        time.sleep(0.02)
    assert [fetch(0, "a"), fetch(0, "c"), fetch(0, "b")] == [1, 3, 0]
    assert len(list(folder.iterdir())) == 3 and (folder / "mine.npz").exists()
    monkeypatch.setenv("BISPECTRA_CACHE_GB", "5 GB")
    with pytest.raises(bs.InputError, match="number of gigabytes"):
        fetch(1)


def test_an_edited_shape_is_computed_anew_without_camb(folder, tmp_path):
    library = shutil.copytree(Path(bs.__file__).parent, tmp_path / "bispectra")
    code = """
import sys, bispectra as bs
c = bs.Cosmology.preset("wmap3")
print(bs.compressed_shape("point-source", c, 10, c.cl(10)).reduced(4, 4, 4), "camb" in sys.modules)
"""

    def run():
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()

    assert run() == [ANY, "True"]
    with (library / "shapes/paper.py").open("a") as file:
        file.write("\nPOINT_SOURCE_AMPLITUDE = 3e-8\n")
    value, camb_ran = run()
    assert (float(value), camb_ran) == (pytest.approx(3e-8), "False")


def test_the_digest_follows_the_modules_that_a_function_uses(monkeypatch):
    before = [code_digest(f) for f in (bs.forecast, bs.Cosmology.transfer)]
    monkeypatch.setattr(bs.shapes.local, "__code__", bs.shapes.local.__code__.replace(co_names=("other",)))
    assert code_digest(bs.forecast) != before[0] and code_digest(bs.Cosmology.transfer) == before[1]


def test_an_archive_holds_only_its_own_entries(tmp_path):
    write_archive(tmp_path / "a.npz", "kind", 1, {}, {"x": np.ones(2)})
    assert sorted(np.load(tmp_path / "a.npz")) == ["header", "x"]
    np.savez(tmp_path / "b.npz", **np.load(tmp_path / "a.npz"))
    with zipfile.ZipFile(tmp_path / "b.npz", "a") as archive, archive.open("allow_pickle.npy", "w") as entry:
        np.save(entry, False)
    assert list(read_archive(tmp_path / "b.npz", "kind", 1)[1]) == ["x"]
    with pytest.raises(bs.InputError, match="Python objects"):
        write_archive(tmp_path / "c.npz", "kind", 1, {}, {"x": np.array([None])})
