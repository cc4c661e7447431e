"""Runs that are killed, resumed or spread over processes give the answer of one unbroken, serial run."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import bispectra as bs
from bispectra.estimation.checkpoint import saved_sims
from bispectra.estimation.montecarlo import Sampler

psutil = pytest.importorskip("psutil")
PATIENCE = 300
"""Seconds after which a process counts as hung."""


@pytest.fixture(scope="module")
def serial(estimate):
    return cache(lambda sims: pytest.approx(estimate(f"--sims {sims} --json").local, rel=1e-6))


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def mpiexec(ranks):
    pytest.importorskip("mpi4py")
    path = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    return [path or pytest.skip("there is no mpiexec"), "-n", str(ranks)]


@pytest.fixture
def start(small_map, model, tmp_path):
    """Start `estimate` in a process group of its own. An endless run is returned once it has saved."""
    started = []

    def start(options="", launcher=(), *, endless=False):
        command = [*launcher, sys.executable, "-m", "bispectra", "estimate", small_map, *model.split()]
        command += (
            f"--shapes local --json --checkpoint state --sims {10**6 if endless else 12} {options}".split()
        )
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        # A background job ignores Ctrl-C, and so would its children unless it has a handler for the moment.
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        started.append(run := psutil.Popen(command, cwd=tmp_path, text=True, start_new_session=True, **pipes))
        signal.signal(signal.SIGINT, handler)
        if endless:
            wait_for(lambda: run.poll() is not None or saved_sims(tmp_path / "state") >= 6)
            assert run.poll() is None, run.communicate()
            run.family = run.children(recursive=True)
            started.extend(run.family)
        return run

    yield start
    for process in filter(alive, started):
        process.kill()


@pytest.fixture
def resumes(estimate, serial, tmp_path):
    """Check that a stopped run left no process, and goes on to the serial answer. Returns its messages."""

    def check(run, status):
        out, err = run.communicate(timeout=PATIENCE)
        assert (run.returncode, out) == (status, ""), err
        assert "Traceback" not in err
        wait_for(lambda: not any(map(alive, run.family)))
        saved = saved_sims(tmp_path / "state")
        assert saved >= 6
        assert estimate(f"--sims {saved + 3} --json --checkpoint", tmp_path / "state").local == serial(
            saved + 3
        )
        return err.replace(f"{saved} simulations", "all simulations")

    return check


def test_sigkill_leaves_a_state_to_resume_and_no_orphans(start, resumes):
    run = start("--workers 2", endless=True)
    assert len(run.family) >= 2
    run.kill()
    resumes(run, -signal.SIGKILL)


@pytest.mark.parametrize(("stop", "options"), [(signal.SIGINT, "--workers 2"), (signal.SIGTERM, "")])
def test_ctrl_c_or_a_batch_systems_stop_saves_and_exits(start, resumes, stop, options):
    run = start(options, endless=True)
    os.killpg(run.pid, stop)
    assert "all simulations are saved in state" in resumes(run, 130)


def test_a_killed_worker_loses_no_saved_simulation(start, resumes, tmp_path):
    run = start("--workers 2", endless=True)
    before = saved_sims(tmp_path / "state")
    next(child for child in run.family if "spawn_main" in " ".join(child.cmdline())).kill()
    assert "a worker died" in resumes(run, 1)
    assert saved_sims(tmp_path / "state") >= before + 3


def test_a_stop_reaches_every_mpi_rank_and_the_first_saves(start, resumes):
    run = start("--mpi", mpiexec(2), endless=True)
    ranks = [child for child in run.family if "estimate" in child.cmdline()]
    assert len(ranks) == 2
    for rank in ranks:
        rank.terminate()
    assert "all simulations are saved in state" in resumes(run, 130)


@pytest.mark.parametrize("ranks", [2, 3])
def test_mpi_ranks_give_the_serial_answer(start, serial, ranks):
    run = start("--mpi", mpiexec(ranks))
    out, err = run.communicate(timeout=PATIENCE)
    assert run.returncode == 0, err
    assert json.loads(out)["independent"]["local"] == serial(12)


@pytest.mark.parametrize(
    ("ranks", "options", "message"),
    [(1, "", "mpiexec -n 2 or more"), (2, "--mask absent.fits", "absent.fits"), (2, "--sim 5", "--sims")],
)
def test_bad_input_under_mpi_gets_one_message(start, ranks, options, message):
    run = start(f"--mpi {options}", mpiexec(ranks))
    err = run.communicate(timeout=PATIENCE)[1]
    assert (run.returncode, err.count("bispectra: error"), message in err) == (2, 1, True), err


def test_local_workers_give_the_serial_answer(estimate, serial, monkeypatch):
    expected = serial(12)
    monkeypatch.setattr(Sampler, "__call__", None)  # in this process only
    assert estimate("--sims 12 --workers 2 --json").local == expected


def test_more_sims_extend_a_state_that_then_serves_other_maps(
    cli, model, estimate, serial, tmp_path, monkeypatch
):
    other, state = tmp_path / "other.fits", ("--json --checkpoint", tmp_path / "state")
    cli("simulate", other, "--nside 16 --seed 1", model)
    expected, simulated, simulate = estimate("--sims 12 --json", map=other).local, [], Sampler.__call__
    short, long = serial(5), serial(12)
    monkeypatch.setattr(Sampler, "__call__", lambda self, i: simulated.append(i) or simulate(self, i))
    assert estimate("--sims 5", *state).local == short
    assert estimate("--sims 12", *state).local == long
    assert estimate("--sims 12", *state, map=other).local == pytest.approx(expected, rel=1e-6)
    assert estimate("--sims 5", *state).json["settings"]["sims"] == 12
    assert simulated == list(range(12))


def test_a_failed_start_leaves_nothing_that_binds_the_next(estimate, serial, tmp_path):
    assert estimate("--noise-rms 20 --force --max-iterations 1 --checkpoint", tmp_path).status == 1
    assert estimate("--sims 5 --json --checkpoint", tmp_path).local == serial(5)


@pytest.fixture(scope="module")
def finished(cli, model, estimate, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    assert estimate("--checkpoint", folder / "state").status == 0
    cli("simulate", folder / "fine.fits", "--nside 32", model)
    cli("simulate", folder / "iqu.fits", "--nside 16 --fields TE", model)
    bs.files.write_map(folder / "mask.fits", 1.0 * (np.arange(3072) > 40), settings={})
    cl = 1.02 * bs.Cosmology.preset("wmap3").cl(400)
    np.savetxt(folder / "cl.txt", np.c_[np.arange(401), cl], header="l TT")
    return folder


@pytest.mark.parametrize(
    ("map", "options", "name"),
    [
        ("iqu", "--seed 1", "seed (0 then, 1 now)"),
        ("iqu", "--lmax 20", "lmax (32 then, 20 now)"),
        ("iqu", "--fields TE", "fields"),
        ("fine", "", "nside"),
        ("iqu", "--mask mask.fits", "mask"),
        ("iqu", "--noise-rms 10.1", "noise"),
        ("iqu", "--beam-fwhm 301", "beam"),
        ("iqu", "--no-pixel-window", "beam or pixel window"),
        ("iqu", "--cl cl.txt", "spectra"),
        ("iqu", "--shapes local,point-source", "list of shapes"),
        ("iqu", "--filter isotropic", "filter"),
        ("iqu", "--tolerance 0.001", "tolerance"),
    ],
)
def test_another_setting_is_refused_by_name(estimate, finished, monkeypatch, map, options, name):
    monkeypatch.chdir(finished)
    before = {path: path.read_bytes() for path in Path("state").rglob("*.*")}
    assert f"in its {name}" in estimate("--checkpoint state", options, map=f"{map}.fits").refusal
    assert {path: path.read_bytes() for path in Path("state").rglob("*.*")} == before
