"""The check of a real notebook against the committed results notices a change in the physics."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CHANGES = {
    "sign": "local = bs.shapes.local\nbs.shapes.local = lambda *a, **k: -1 * local(*a, **k)",
    "spectrum": "cl = bs.Cosmology.cl\nbs.Cosmology.cl = lambda *a, **k: 1.05 * cl(*a, **k)",
}


@pytest.mark.parametrize("change", CHANGES)
def test_check_fails_with_the_figures_name(change, tmp_path):
    (tmp_path / "change.py").write_text(f"import bispectra as bs\n{CHANGES[change]}\n")
    environment = {
        **os.environ,
        "PYTHONSTARTUP": str(tmp_path / "change.py"),
    }  # the notebook's kernel runs it
    command = [sys.executable, "run_all.py", "09", "--check"]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 1 and "Figure 5" in done.stdout + done.stderr
