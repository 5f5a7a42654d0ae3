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
import fullspace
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


def with_a_worker_killed(folder, *inputs, **options):
    """`locate` on two workers, one of which is killed once two windows are done."""
    layout = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "n_workers": 2}
    with distributed.LocalCluster(**layout) as cluster, distributed.Client(cluster) as client:
        victim, done_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for_windows(folder, 2)
            os.kill(victim, signal.SIGKILL)
            done_at_kill.append(len(list(folder.glob("window-*"))))

        killer = threading.Thread(target=kill)
        killer.start()
        result = jaxmse.locate(*inputs, scheduler=cluster.scheduler_address, checkpoint=folder, **options)
        killer.join()
        assert victim not in client.run(os.getpid).values()
    assert done_at_kill[0] < result.settings["windows"]
    return result


@pytest.mark.slow
def test_killed_worker_costs_nothing(survey, record, tmp_path):
    shared = with_a_worker_killed(tmp_path, record, survey, solve_station_terms=True)
    alone = jaxmse.locate(record, survey, solve_station_terms=True)
    assert analytic.distances(shared, POSITIONS).max() < 4
    assert analytic.distances(shared, alone.events.positions).max() < 0.01


@pytest.mark.slow
def test_killed_worker_leaves_an_elastic_catalogue_as_it_is(tmp_path):
    inputs = fullspace.long_recording(), fullspace.PROFILE
    shared = with_a_worker_killed(tmp_path, *inputs, **fullspace.BOX)
    assert len(shared.events) == len(fullspace.SCATTERED)
    assert shared.table() == jaxmse.locate(*inputs, **fullspace.BOX).table()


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
