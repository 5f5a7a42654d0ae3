"""Each source gives every sample once, however it arrives."""

import contextlib
import http.server
import threading
import time

import fdsn
import numpy as np
import obspy
import pytest
import seedlink

from jaxmse import InputError
from jaxmse._files.live import fdsn as fdsn_feed
from jaxmse._files.live import spool
from jaxmse._files.live.addresses import open_feed
from jaxmse._files.live.coverage import Coverage
from jaxmse._files.live.roster import Roster
from jaxmse._files.live.station_list import FaultyEdit, StationList
from jaxmse._files.stations.lists import read_stations

START, RATE, SAMPLES = obspy.UTCDateTime(2024, 3, 5, 23, 59), 50, 6000
COUNTS = np.random.default_rng(0).integers(-3000, 3000, (4, SAMPLES), dtype=np.int32)
STREAM = obspy.Stream(
    [
        obspy.Trace(
            row,
            {
                "network": "XX",
                "station": f"S{number}",
                "channel": "HDH",
                "sampling_rate": RATE,
                "starttime": START,
            },
        )
        for number, row in enumerate(COUNTS)
    ]
)
PACKETS = seedlink.packets_of(STREAM)


@pytest.fixture
def stations(tmp_path):
    path = tmp_path / "stations.csv"
    path.write_text("station,x_m,z_m\n" + "".join(f"S{number},{100 * number},10\n" for number in range(4)))
    return path


def wait_until(is_true, seconds=120):
    deadline = time.monotonic() + seconds
    while not is_true():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def take_all(feed, coverage, seconds=SAMPLES / RATE):
    def is_whole():
        for interval in feed.poll(START.ns):
            coverage.add(*interval)
        gaps = [coverage.missing(channel, START.ns, (START + seconds).ns) for channel in coverage.intervals]
        return gaps == [[]] * 4

    wait_until(is_whole)


def expect_counts(feed, stations):
    roster = Roster.begun(feed.segments(START.ns, (START + 60).ns), stations, {}, START.ns)
    traces = roster.read(feed, stations, 0, SAMPLES).traces
    assert np.abs(np.diff(traces) - np.diff(COUNTS)).max() < 0.01


def test_file_that_is_still_being_written_gives_its_whole_records(tmp_path, stations):
    (folder := tmp_path / "data").mkdir()
    feed, data = open_feed(folder, stations, folder / "out"), b"".join(packet.record for packet in PACKETS)
    (folder / "notes.txt").write_text("no waveforms " * 50)
    for size in 100, 700, 20_001:
        (folder / "all.mseed").write_bytes(data[:size])
        arrived = list(feed.poll(None))
        assert max((end for *_, end in arrived), default=0) == pytest.approx(
            1e9 * PACKETS[size // 512 - 1].end * (size > 512), abs=1e6
        )
    with (folder / "all.mseed").open("ab") as file:
        file.write(data[size:])
    assert min(begin for _, begin, _ in feed.poll(None)) > (START + 30).ns
    expect_counts(feed, stations)


def test_file_that_is_rewritten_or_damaged_is_not_misread(tmp_path, stations):
    (folder := tmp_path / "data").mkdir()
    feed = open_feed(folder, stations, tmp_path / "out")
    STREAM.slice(None, START + 50).write(folder / "all.mseed")
    feed.poll(None)
    STREAM.write(folder / "all.mseed")
    with pytest.raises(BlockingIOError):
        feed.segments(START.ns, (START + 40).ns)
    records = [packet.record for packet in PACKETS]
    (folder / "all.mseed").write_bytes(
        b"".join([*records[:9], b"?" * 512, records[9][:64] + bytes(448), *records[9:]])
    )
    take_all(feed, Coverage())
    expect_counts(feed, stations)


def test_archive_is_followed_over_midnight_and_other_formats_too(tmp_path, stations):
    (tmp_path / "sds").mkdir()
    feed = open_feed(tmp_path / "sds", stations, tmp_path / "out")
    for day, part in (65, STREAM.slice(None, START + 59.99)), (66, STREAM.slice(START + 60)):
        for trace in part[1:]:
            (folder := tmp_path / f"sds/2024/XX/{trace.stats.station}/HDH.D").mkdir(
                parents=True, exist_ok=True
            )
            trace.write(str(folder / f"{trace.id}.D.2024.{day:03d}"), format="MSEED")
        part[0].write(str(tmp_path / f"sds/{day}.sac"), format="SAC")
        assert len(feed.poll(START.ns).intervals) == 4
    expect_counts(feed, stations)


def test_seedlink_bears_disorder_doubles_and_a_server_that_goes_down(tmp_path, stations, monkeypatch):
    monkeypatch.setattr(spool, "MOST_BYTES", 20_000)
    random, half = np.random.default_rng(1), len(PACKETS) // 2
    jumbled = [
        PACKETS[row] for row in np.argsort(np.arange(len(PACKETS)) + random.uniform(0, 20, len(PACKETS)))
    ]
    with (
        contextlib.closing(seedlink.Server({packet[:2] for packet in PACKETS})) as server,
        contextlib.closing(open_feed(server.address, stations, tmp_path)) as feed,
    ):
        server.ring += jumbled[:half] + jumbled[half - 9 : half]
        take_all(feed, coverage := Coverage(), 30)
        server.close()
        wait_until(lambda: feed.trouble)
        server.ring += jumbled[half:]
        server.start()
        take_all(feed, coverage)
        expect_counts(feed, stations)
        assert not feed.trouble and ["STATION", "S3", "XX"] in server.commands
        assert sum(one.samples for one in feed.segments(0, 2**62)) == COUNTS.size


def test_seedlink_passes_over_damaged_packets_and_logs_of_text(tmp_path, stations):
    first, text = PACKETS[9], np.frombuffer(b"GPS lock lost", "S1").copy()
    note = obspy.Trace(text, {"network": "XX", "station": "S0", "channel": "LOG", "starttime": START})
    note.stats.sampling_rate = 0
    damaged = [b"?" * 512, first.record[:64] + bytes(448), first.record[:200] + b"?" * 312]
    strays = [
        first._replace(record=record) for record in damaged + seedlink.records_of(note, encoding="ASCII")
    ]
    with (
        contextlib.closing(seedlink.Server({packet[:2] for packet in PACKETS})) as server,
        contextlib.closing(open_feed(server.address, stations, tmp_path)) as feed,
    ):
        server.ring += PACKETS[:9] + strays + PACKETS[9:]
        take_all(feed, Coverage())
        expect_counts(feed, stations)


def test_fdsn_service_is_asked_again_for_what_came_back_short(tmp_path, stations, monkeypatch):
    monkeypatch.setattr(fdsn_feed, "PAUSE", 0.1)
    with (
        contextlib.closing(fdsn.Server(tmp_path / "server")) as server,
        contextlib.closing(open_feed(f"{server.address}/fdsnws/dataselect/1/", stations, tmp_path)) as feed,
    ):
        server.add(STREAM.slice(None, START + 39.99) + STREAM[1:].slice(START + 80))
        feed.poll(START.ns)
        wait_until(lambda: feed.trouble)
        server.start()
        take_all(feed, coverage := Coverage(), 40)
        server.add(STREAM[:1].slice(START + 40) + STREAM[1:].slice(START + 40, START + 79.99))
        take_all(feed, coverage)
        expect_counts(feed, stations)


def test_no_redirection_and_no_proxy_is_followed(tmp_path, stations, monkeypatch):
    asked = []

    class Redirecting(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            asked.append(self.server)
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(307)
            self.send_header("Location", f"http://127.0.0.1:{other.server_port}/")
            self.end_headers()

    given, other = (http.server.HTTPServer(("127.0.0.1", 0), Redirecting) for _ in range(2))
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{other.server_port}")
    monkeypatch.setenv("no_proxy", "")
    for server in given, other:
        threading.Thread(target=server.serve_forever, daemon=True).start()
    with contextlib.closing(open_feed(f"http://127.0.0.1:{given.server_port}", stations, tmp_path)) as feed:
        feed.poll(START.ns)
        wait_until(lambda: feed.trouble)
    for server in given, other:
        server.shutdown()
    assert "redirects" in feed.trouble and set(asked) == {given}


def test_bad_list_is_an_error_unless_it_is_an_edit_of_one_that_served(stations):
    table, listed = stations.read_text(), StationList(stations)

    def read():
        with listed.in_use() as source:
            return read_stations(source).names

    stations.write_text("")
    with pytest.raises(InputError, match="empty"):
        read()
    stations.write_text(table)
    assert len(read()) == 4
    with pytest.raises(InputError, match="data"), listed.in_use():
        raise InputError("a fault of the data")
    stations.unlink()
    with pytest.raises(FaultyEdit, match="no such file"):
        read()


@pytest.mark.parametrize(
    ("source", "said"),
    [("missing", "not a folder"), ("ftp://127.0.0.1", "no server's address"), ("seedlink://", "no server's")],
)
def test_bad_source_is_named(source, said, tmp_path, stations):
    with pytest.raises(InputError, match=said):
        open_feed(source, stations, tmp_path)
