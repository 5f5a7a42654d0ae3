"""`jaxmse watch` from end to end, against `jaxmse locate` on the same data."""

import contextlib
import json
import resource
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import fdsn
import live
import numpy as np
import obspy
import psutil
import pytest
import seedlink
from obspy.io.quakeml.core import _validate

import jaxmse
from jaxmse._cli.main import main
from jaxmse._workflow.live import waiting

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("watch")]
START, SECONDS = live.START, 900


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    stream, times, flags = live.network(folder, 9, 0.025, SECONDS, 30)
    flags += ["--band", "2", "14", "--region", *map(str, (495e3, 507e3, 4993e3, 5005e3))]
    stream.write(folder / "all.mseed")
    assert main(["locate", str(folder / "all.mseed"), *flags, "--out", str(folder / "located")]) == 0
    return SimpleNamespace(
        stream=stream, times=times, flags=flags, located=jaxmse.load_result(folder / "located")
    )


def watch(source, network, out, until=SECONDS, *more):
    return main(
        ["watch", str(source), *network.flags, "--out", str(out), "--until", str(START + until), *more]
    )


def wait_until(is_true, process):
    deadline = time.monotonic() + 600
    while not is_true():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.1)


def status(out):
    with contextlib.suppress(FileNotFoundError):
        return json.loads((out / "status.json").read_text())
    return {}


def expect_catalogue(out, times):
    """Nine in ten of either are in the other, and none is there twice."""
    rows, result = live.rows_of(out / "events.csv"), jaxmse.load_result(out)
    assert [row["id"] for row in rows] == list(result.ids) and len(set(result.ids)) == len(rows)
    assert [int(row["event"]) for row in rows] == list(range(1, len(rows) + 1))
    same = np.abs(result.events.times[:, None] - times) < 0.5
    assert (
        len(times) > 5
        and min(same.any(axis=0).mean(), same.any(axis=1).mean()) >= 0.9
        and same.sum(axis=0).max() == 1
    )
    return result


def test_archive_gives_the_catalogue_of_locate_and_a_later_end_extends_it(network, tmp_path, capsys):
    (data := tmp_path / "data").mkdir()
    network.stream.write(data / "all.mseed")
    out = tmp_path / "out"
    assert watch(data, network, out, 650) == 0
    first = expect_catalogue(out, network.located.events.times[network.located.events.times < 650])
    assert watch(data, network, out) == 0
    result = expect_catalogue(out, network.located.events.times)
    assert result.ids[: len(first.ids)] == first.ids
    assert 0 < np.abs(result.station_terms.p_delays - first.station_terms.p_delays).max() < 0.03
    rows = np.abs(network.located.events.times[:, None] - result.events.times).argmin(axis=1)
    assert (
        np.median(np.linalg.norm(result.events.positions[rows] - network.located.events.positions, axis=1))
        < 30
    )
    arrivals = live.rows_of(out / "arrivals.csv")
    assert [row["id"] for row in arrivals] == result.arrivals()["id"]
    assert [int(row["event"]) for row in arrivals] == result.arrivals()["event"]
    (newest,) = out.glob(f"quakeml/20240306/{result.ids[-1]}.xml")
    assert _validate(str(newest)) and str(obspy.read_events(newest)[0].resource_id).endswith(result.ids[-1])
    assert status(out)["done_until"] == "2024-03-06T00:10:00.000Z" and len(status(out)["live_stations"]) == 9
    assert main(["report", str(out)]) == 0 and "no traces" not in capsys.readouterr().err
    assert f"{result.ids[0]},confirmed" in (out / "report.html").read_text("utf-8")
    assert (
        watch(data, network, out, SECONDS, "--velocity", "5000") == 2
        and "another component, velocity" in capsys.readouterr().err
    )
    assert main(["locate", str(data), *network.flags, "--out", str(out), "--overwrite"]) == 2


def test_stations_leave_and_join_and_late_data_are_logged(network, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE", 1.0)
    (data := tmp_path / "data").mkdir()
    joining, leaving = network.stream[:3], network.stream[3:6]
    (network.stream[3:].slice(None, START + 640)).write(data / "first.mseed")
    out = tmp_path / "out"
    assert watch(data, network, out, 640) == 0
    (joining + network.stream[6:]).slice(START + 640.01).write(data / "second.mseed")
    joining.slice(START + 100, START + 200).write(data / "late.mseed")
    assert watch(data, network, out) == 0
    result = expect_catalogue(out, network.located.events.times)
    assert (
        "Data of XX.S00 between 2024-03-05T23:56:40.000Z and 2024-03-05T23:58:20.025Z came too late"
        in capsys.readouterr().err
    )
    heard = np.isfinite(result.events.onset_residuals).any(axis=1)
    is_later, columns = (
        result.events.times > 640,
        [result.station_names.index(one[0].stats.station) for one in (joining, leaving)],
    )
    assert heard[is_later][:, columns].any(axis=0).tolist() == [True, False]
    assert heard[result.events.times < 630][:, columns].any(axis=0).tolist() == [False, True]
    assert main(["report", str(out)]) == 0


def test_faulty_edit_of_the_station_list_is_waited_out(network, tmp_path):
    (data := tmp_path / "data").mkdir()
    out, listed = tmp_path / "out", tmp_path / "stations.csv"
    table = Path(network.flags[1]).read_text()
    listed.write_text(table)
    network.stream.slice(None, START + 99.99).write(data / "first.mseed")
    process = live.watching(data, [*network.flags, "--stations", listed], out, "--until", START + 300)
    try:
        wait_until(lambda: status(out).get("events"), process)
        listed.write_text(table.replace("S03,", "S03,x"))
        network.stream.slice(START + 100, START + 400).write(data / "second.mseed")
        wait_until(lambda: status(out)["state"] == "waiting for the station list", process)
        assert "stations.csv" in status(out)["trouble"]
        # The mended list drops a station that has recorded.
        listed.write_text("\n".join(line for line in table.splitlines() if not line.startswith("S03")))
        assert process.wait() == 0
    finally:
        process.kill()
    expect_catalogue(out, network.located.events.times[network.located.events.times < 300])


def test_seedlink_with_kills_an_outage_and_a_full_disk_lists_and_announces_each_event_once(network, tmp_path):
    packets, out, alerts = seedlink.packets_of(network.stream), tmp_path / "out", tmp_path / "alerts"
    hook = f"{sys.executable} -c 'import sys; open(sys.argv[1], \"a\").write(sys.stdin.read())' {alerts}"
    flags = [*network.flags, "--start", START, "--until", START + SECONDS, "--on-event", hook]

    def serve(seconds):
        server.ring += [
            packet for packet in packets[len(server.ring) :] if packet.end <= START.timestamp + seconds
        ]

    def announced():
        return [json.loads(line)["id"] for line in alerts.read_text().splitlines()] if alerts.exists() else []

    with (
        contextlib.closing(seedlink.Server({packet[:2] for packet in packets})) as server,
        contextlib.ExitStack() as stack,
    ):

        def started():
            stack.callback((process := live.watching(server.address, flags, out)).kill)
            wait_until(lambda: status(out).get("process") == process.pid, process)
            return process

        serve(100)
        process = started()
        wait_until(lambda: len(announced()) >= 2, process)
        assert {row["status"] for row in live.rows_of(out / "events.csv")} == {"preliminary"}
        assert main(["watch", server.address, *network.flags, "--out", str(out)]) == 2
        server.close()
        wait_until(lambda: status(out)["trouble"], process)
        serve(620)
        server.start()
        wait_until(lambda: (status(out)["newest_data"] or "") > "2024-03-06T00:04", process)
        process.kill()
        process.wait()
        process = started()
        wait_until(lambda: status(out)["confirmed_until"] > "2024-03-05T23:56", process)
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0 and status(out)["state"] == "stopped"
        process = started()
        psutil.Process(process.pid).rlimit(
            resource.RLIMIT_FSIZE, (out.with_suffix(".log").stat().st_size + 3000, -1)
        )
        serve(SECONDS + 1)
        wait_until(lambda: status(out)["state"] == "waiting for the disk", process)
        assert len(live.rows_of(out / "events.csv")) == len(jaxmse.load_result(out).events)
        psutil.Process(process.pid).rlimit(resource.RLIMIT_FSIZE, (-1, -1))
        assert process.wait() == 0
    assert sorted(announced()) == sorted(expect_catalogue(out, network.located.events.times).ids)


def test_fdsn_service_with_repeats(network, tmp_path):
    with contextlib.closing(fdsn.Server(tmp_path / "server")) as server:
        server.add(network.stream)
        server.start()
        for until in 650, SECONDS - 20:
            assert (
                watch(server.address, network, tmp_path / "out", until, "--start", str(START), "--repeats")
                == 0
            )
    result = expect_catalogue(
        tmp_path / "out", network.located.events.times[network.located.events.times < until]
    )
    assert result.events.clusters is not None
