"""Long records on executors, and on a real Dask scheduler with workers on loopback."""

import concurrent.futures
import os
import signal
import subprocess
import sys
import threading
import time

import analytic
import distributed
import numpy as np
import pytest
from fieldfiles import make_stream, write_stations

import jaxmse

TIMES = np.arange(1.0, 30, 3.1)
POSITIONS = np.random.default_rng(0).uniform([150, 130], [450, 270], (len(TIMES), 2))


@pytest.fixture(scope="module")
def record():
    return analytic.recording(POSITIONS, TIMES, np.ones(len(TIMES)), duration=31, noise=0.03)


def wait_for_windows(folder, count):
    deadline = time.monotonic() + 120
    while len(list(folder.glob("window-*"))) < count and time.monotonic() < deadline:
        time.sleep(0.02)


def test_executor_gives_the_catalogue_of_one_process(survey):
    record = analytic.recording(POSITIONS[:3], TIMES[:3], np.ones(3), duration=9, noise=0.03)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        shared = jaxmse.locate(record, survey, executor=pool)
    assert shared.settings["windows"] > 2 and len(shared.events) == 3
    assert shared.table() == jaxmse.locate(record, survey).table()


@pytest.mark.slow
def test_killed_worker_costs_nothing(survey, record, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "n_workers": 2}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        killer = threading.Thread(
            target=lambda: (wait_for_windows(tmp_path, 2), os.kill(victim, signal.SIGKILL))
        )
        killer.start()
        shared = jaxmse.locate(
            record, survey, scheduler=cluster.scheduler_address, checkpoint=tmp_path, solve_station_terms=True
        )
        killer.join()
        assert victim not in client.run(os.getpid).values()
    assert analytic.distances(shared, POSITIONS).max() < 4
    assert (
        analytic.distances(
            shared, jaxmse.locate(record, survey, solve_station_terms=True).events.positions
        ).max()
        < 0.01
    )


@pytest.mark.slow
def test_killed_run_goes_on_from_its_windows(survey, record, tmp_path):
    make_stream(record.traces, record.dt).write(tmp_path / "a.mseed", format="MSEED")
    stations = write_stations(tmp_path / "s.csv", record.receivers)
    survey.save(tmp_path / "survey.npz")
    command = [
        sys.executable,
        "-m",
        "jaxmse",
        *[
            "locate",
            "a.mseed",
            "--stations",
            "s.csv",
            "--prepared",
            "survey.npz",
            "--workers",
            "2",
            "--out",
            "out",
        ],
    ]
    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True) as run:
        wait_for_windows(tmp_path / "out" / ".jaxmse-windows", 2)
        os.killpg(run.pid, signal.SIGKILL)
    assert not (tmp_path / "out" / "events.csv").exists()
    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)
    alone = jaxmse.locate(jaxmse.read_recording(tmp_path / "a.mseed", stations=stations), survey)
    assert analytic.distances(jaxmse.load_result(tmp_path / "out"), alone.events.positions).max() < 0.01
