"""The check of a real notebook against the committed results notices an altered figure or shape."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PANEL = "right.plot(r[near], squeezed[near],"
POINTS = "ax.plot(r[t > 0] - origin, t[t > 0],"
LABELS = ['shape_style(\\"isw-lensing\\"', 'shape_style(\\"local\\"']
EDITS = {
    "03": ([(PANEL, PANEL.replace("squeezed", "-5 * squeezed"))], ["Figure 1: panel 1, line"]),
    "05": ([(POINTS, "ax.plot(r[t > 0] / 10 - origin, 1000 * t[t > 0],")], ["Figure 2: panel 0, line"]),
    "09": (
        [
            (LABELS[0], "SWAPPED"),
            (LABELS[1], LABELS[0]),
            ("SWAPPED", LABELS[1]),
            ('ell_2$\\", xlim', 'ell_3$\\", xlim'),
            ("xlim=(0, run.lmax)", "xlim=(0, run.lmax / 2)"),
        ],
        ["Figure 5", "legend was", "x label was", "x_to was"],
    ),
}


def copy_of(number, folder):
    """A project that holds one real notebook and its quick results."""
    source = next((ROOT / "notebooks").glob(f"{number}_*.ipynb"))
    shutil.copytree(ROOT / "results/quick" / source.stem, folder / "results/quick" / source.stem)
    (folder / "notebooks").mkdir()
    return Path(shutil.copy(source, folder / "notebooks"))


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert text.count(old) == 1, old
    path.write_text(text.replace(old, new), encoding="utf-8")


def check(number, folder):
    command = [sys.executable, ROOT / "run_all.py", number, "--check", "--root", folder]
    done = subprocess.run(command, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@pytest.mark.parametrize("number", EDITS)
def test_an_altered_figure_fails_the_check(number, tmp_path):
    notebook = copy_of(number, tmp_path)
    edits, words = EDITS[number]
    for old, new in edits:
        edit(notebook, old, new)
    code, said = check(number, tmp_path)
    assert code == 1 and all(word in said for word in ["DIFFERS", *words]), said


def test_an_edited_shape_fails_the_check_with_a_warm_cache(tmp_path, monkeypatch):
    copy_of("13", tmp_path)
    library = shutil.copytree(ROOT / "lib/bispectra", tmp_path / "lib/bispectra")
    monkeypatch.setenv("PYTHONPATH", str(library.parent))
    code, said = check("13", tmp_path)
    assert code == 0, said
    edit(library / "shapes/paper.py", "-3, -2, 6)", "-3, -2, 60)")
    code, said = check("13", tmp_path)
    assert code == 1 and "Figure 7: panel 3" in said, said
