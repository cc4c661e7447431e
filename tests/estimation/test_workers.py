import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count, islice
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import bispectra as bs
from bispectra.cli import main
from bispectra.core.resources import thread_count


def answer(workers=None):
    ell = np.arange(24.0)
    cl = 6000 / np.maximum(ell * (ell + 1), 1) * (ell >= 2)
    observation = bs.Observation(8, {"TT": cl}, 16, noise_variance=100, mask=np.arange(768) >= 100)
    estimator = bs.Estimator([bs.shapes.point_source(None, 16)], bs.ConjugateGradientFilter(observation))
    fit = estimator.run(14, workers=workers).estimate(50 * np.sin(np.arange(768.0) ** 2)).independent
    return [fit.value[0], fit.sigma[0], fit.mc_error[0]]


class Census:
    """A job that logs each arrival in a process, and holds its tasks until it has reached `count` of them."""

    def __init__(self, log, count):
        self.log, self.count = log, count

    def __setstate__(self, state):
        vars(self).update(state, sent=True)

    def __call__(self, index):
        if vars(self).pop("sent", False):
            with self.log.open("a") as file:
                print(os.getpid(), file=file)
        deadline = time.monotonic() + 120
        while len(set(self.log.read_text().split())) < self.count and time.monotonic() < deadline:
            time.sleep(0.01)
        # On macOS 14 and later BLAS is Apple's Accelerate, which has no pool that could be listed or limited.
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        blas = max((pool["num_threads"] for pool in pools), default=1)
        return index, thread_count(), blas


def check_census(workers, log):
    """The job reaches each worker once, results come in order, and each task has one thread."""
    assert list(workers.map(Census(log, workers.count), range(20))) == [(i, 1, 1) for i in range(20)]
    arrivals = log.read_text().split()
    assert len(arrivals) == len(set(arrivals)) == workers.count


def test_the_census_runs_where_blas_has_no_pool(tmp_path, monkeypatch):
    monkeypatch.setitem(globals(), "threadpool_info", list)
    (tmp_path / "log").touch()
    assert Census(tmp_path / "log", 0)(7) == (7, thread_count(), 1)


def die(index):
    os.kill(os.getpid(), signal.SIGKILL)


def test_local_workers(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")  # two cores to share, and workers that would each take both
    before = set(multiprocessing.active_children())
    with bs.local_workers(2) as workers:
        check_census(workers, tmp_path / "log")
        assert answer(workers) == pytest.approx(answer(), rel=1e-6)
        with pytest.raises(bs.WorkerError, match="a worker died"):
            list(workers.map(die, range(4)))
    assert set(multiprocessing.active_children()) <= before


def die_while_answering(index):
    def send_half(connection, message):
        os.write(connection.fileno(), message[: len(message) // 2])
        die(index)

    Connection._send = send_half


def test_a_worker_that_dies_with_its_answer_half_sent_ends_the_run():
    with ThreadPoolExecutor(1) as waiter, bs.local_workers(2) as workers:
        outcome = waiter.submit(list, workers.map(die_while_answering, range(4)))
        with pytest.raises(bs.WorkerError, match="a worker died"):
            outcome.result(timeout=120)


def test_leaving_ends_the_workers_in_mid_task():
    before = set(multiprocessing.active_children())
    with bs.local_workers(2) as workers:
        assert len(next(workers.map(bytes, count(30_000_000)))) == 30_000_000
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.parametrize(("kind", "cancelled"), [(ThreadPoolExecutor, True), (ProcessPoolExecutor, False)])
def test_leaving_cancels_waiting_tasks_except_in_a_process_pool(kind, cancelled, monkeypatch):
    done, waiting = Future(), Future()
    done.set_result(("first",))
    futures = iter([done, waiting])
    with kind(2) as executor:
        monkeypatch.setattr(executor, "submit", lambda *arguments: next(futures))
        results = bs.Workers(executor, 2).map(str, range(2))
        assert next(results) == "first"
        results.close()
    assert waiting.cancelled() == cancelled


def test_any_executor_serves_and_runs_only_a_little_ahead():
    begun = []
    with ThreadPoolExecutor(3) as executor:
        workers = bs.Workers(executor, 3)
        assert list(islice(workers.map(begun.append, count()), 50)) == [None] * 50
        assert answer(workers) == pytest.approx(answer(), rel=1e-6)
        with pytest.raises(ZeroDivisionError):
            list(workers.map(lambda i: 1 / i, range(3)))
    assert 50 <= len(begun) <= 50 + 3 * 3


def test_bad_counts_are_refused():
    with pytest.raises(bs.InputError, match="1 or more"), bs.local_workers(0):
        pass
    with pytest.raises(bs.InputError, match="1 or more"):
        bs.Workers(ThreadPoolExecutor(), 2, threads=0)


def test_mpi_ranks(tmp_path):
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    command = [
        mpiexec or pytest.skip("there is no mpiexec"),
        "-n",
        "3",
        sys.executable,
        __file__,
        tmp_path / "log",
    ]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(answer(), rel=1e-6)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    options["scheduler_kwargs"] = {
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",
        "allowed_failures": 0,
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


def test_dask_from_the_library(cluster, tmp_path):
    with bs.dask_workers(cluster.scheduler_address) as workers:
        assert workers.count == 2
        assert answer(workers) == pytest.approx(answer(), rel=1e-6)
        check_census(workers, tmp_path / "log")


def test_dask_from_the_command_line(cluster, tmp_path, capsys, monkeypatch):
    def run(command):
        status = main(f"{command} --cosmology wmap3 --lmax 32 --beam-fwhm 300 --noise-rms 10 --json".split())
        out, err = capsys.readouterr()
        return json.loads(out).get("independent") if status == 0 else err

    monkeypatch.chdir(tmp_path)
    Path("scheduler.json").write_text(json.dumps({"address": cluster.scheduler_address}))
    run("simulate sky.fits --nside 16")
    command = "estimate sky.fits --shapes local --sims 12"
    serial = run(command)["local"]
    monkeypatch.setattr("bispectra.estimation.montecarlo.gaussian_map", None)  # in this process only
    for scheduler in (cluster.scheduler_address, "scheduler.json"):
        assert run(f"{command} --dask {scheduler}")["local"] == pytest.approx(serial, rel=1e-6)
    assert "neither an address nor a file" in run(f"{command} --dask absent.json")


def test_a_task_that_kills_dask_workers_is_a_worker_error(cluster):
    with (
        pytest.raises(bs.WorkerError, match="a worker died"),
        bs.dask_workers(cluster.scheduler_address) as workers,
    ):
        list(workers.map(die, [0]))


def test_a_dask_cluster_that_loses_its_last_worker_says_so_and_goes_on_with_a_new_one(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("bispectra.estimation.workers._POLL_SECONDS", 0.05, raising=False)
    options = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0, "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    messages = []
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster,
        bs.dask_workers(cluster.scheduler_address) as workers,
        warnings.catch_warnings(action="always"),
    ):

        def start_a_worker(message, *_):
            messages.append(str(message))
            cluster.scale(1)

        cluster.scale(0)
        while workers.recount():
            time.sleep(0.01)
        warnings.showwarning = start_a_worker
        rescue = threading.Timer(20, cluster.scale, [1])  # so that silence is a failure, and not a hang
        rescue.start()
        assert list(workers.map(str, range(2))) == ["0", "1"]
        rescue.cancel()
    assert any("last worker has gone" in message for message in messages)


def test_a_growing_cluster_is_given_more_tasks():
    sizes, barrier = iter([1]), multiprocessing.Barrier(3)
    with ThreadPoolExecutor(3) as executor:
        workers = bs.Workers(executor, 1, recount=lambda: next(sizes, 3))
        assert sorted(workers.map(lambda i: barrier.wait(120) if i else -1, range(4))) == [-1, 0, 1, 2]


if __name__ == "__main__":  # each rank of test_mpi_ranks
    with bs.mpi_workers() as ranks:
        if ranks:
            check_census(ranks, Path(sys.argv[1]))
            print(json.dumps(answer(ranks)))
