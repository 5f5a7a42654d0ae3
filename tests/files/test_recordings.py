import io
import pickle
import sys
import zipfile

import analytic
import numpy as np
import obspy
import pytest
from analytic import DT, relative
from fieldfiles import START, make_stream, write_segy, write_stations

import jaxmse
from jaxmse._files.waveforms import clock, segments, sources

RECEIVERS = np.array([[100.0, 10], [200, 10], [300, 20], [400, 20]])
TIMES = DT * np.arange(300)


def signal(times):
    return analytic.ricker(times - 0.5 - 0.05 * np.arange(4)[:, None], 12)


TRACES = signal(TIMES)


@pytest.fixture
def stations(tmp_path):
    return write_stations(tmp_path / "stations.csv", RECEIVERS)


def in_order(recording):
    return np.asarray(recording.traces)[np.argsort(recording.receivers[:, 0])]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.sgy", {}),
        ("a.SEGY", {"sample_format": 1, "scalar": 10}),
        ("a.sgy", {"endian": "little", "scalar": 0}),
        ("a.sgy", {"feet": True, "scalar": -1000}),
        ("a.su", {}),
        ("a.su", {"endian": "little"}),
    ],
)
def test_segy_and_su_variants_read_alike(tmp_path, name, options):
    found = jaxmse.read_recording(write_segy(tmp_path / name, TRACES, DT, RECEIVERS, **options))
    assert found.dt == DT and found.receivers == pytest.approx(RECEIVERS, abs=1e-3)
    assert relative(found.traces, TRACES) < 1e-5


def test_segy_delays_dates_and_trace_codes(tmp_path):
    def headers(row):
        return {109: 8 * row, 157: 2024, 159: 65, 161: 10, 29: (12, 12, 2, 8)[row]}

    found = jaxmse.read_recording(write_segy(tmp_path / "a.sgy", TRACES, DT, RECEIVERS, headers=headers))
    assert found.start.isoformat() == "2024-03-05T10:00:00+00:00"
    assert len(found.traces) == 3 and not found.traces[2].any()
    assert relative(found.traces[1, 2:302], TRACES[1]) < 1e-5


def test_truncated_segy_is_refused(tmp_path):
    path = write_segy(tmp_path / "a.sgy", TRACES, DT, RECEIVERS)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(jaxmse.InputError, match=r"a\.sgy.*cut short"):
        jaxmse.read_recording(path)


def test_rates_offsets_and_fractional_starts_share_one_clock(stations):
    stream = make_stream(TRACES, DT)
    stream[1].data, stream[1].stats.delta = signal(np.arange(600) * DT / 2)[1], DT / 2
    stream[2].data, stream[2].stats.starttime = signal(TIMES[:280] + 0.0213)[2] + 500, START + 0.0213
    found = jaxmse.read_recording(stream, stations=stations)
    assert found.start.timestamp() == START.timestamp
    assert relative(in_order(found), TRACES) < 0.005
    assert any("Resampled" in note and "S001" in note for note in found.notes)


def test_gaps_overlaps_duplicates_and_components_are_repaired_and_named(stations):
    stream = make_stream(TRACES, DT, "HHZ") + make_stream(-TRACES, DT, "HHN")
    gapped, overlapped = stream.pop(0), stream.pop(0)
    stream.extend([gapped.slice(None, START + 0.2), gapped.slice(START + 0.224), stream[0].copy()])
    stream.extend([overlapped.slice(None, START + 0.6), overlapped.slice(START + 0.5)])
    stream.append(obspy.Trace(np.ones(300), {"station": "STRAY", "delta": DT, "starttime": START}))
    found = jaxmse.read_recording(stream, stations=stations)
    assert relative(in_order(found), TRACES) < 1e-4
    for words in "gap in: XX.S000", "duplicate samples", "horizontal", "STRAY":
        assert words in " ".join(found.notes)


def test_large_files_go_through_disk_with_the_same_values(tmp_path, stations, monkeypatch):
    stream = make_stream(TRACES, DT)
    stream.slice(None, START + 0.6).write(str(tmp_path / "a[1].mseed"))
    stream.slice(START + 0.604).write(str(tmp_path / "b.mseed"))
    np.savez_compressed(tmp_path / "c.npz", traces=TRACES, dt=DT, receivers=RECEIVERS)
    for module in clock, segments, sources:
        monkeypatch.setattr(module, "MOST_MEMORY_BYTES", 100)
    for found in (
        jaxmse.read_recording([tmp_path / "b.mseed", tmp_path / "a[1].mseed"], stations=stations),
        jaxmse.read_recording(tmp_path / "c.npz"),
    ):
        assert not isinstance(found.traces, np.ndarray)
        assert relative(in_order(found), TRACES) < 1e-5


def test_sac_files_carry_their_own_positions(tmp_path):
    for row, trace in enumerate(make_stream(TRACES, DT)):
        trace.stats.sac = {"stla": 10.0, "stlo": 20 + row / 512, "stel": 100.0 + row, "stdp": 5.0}
        trace.write(str(tmp_path / f"{row}.sac"), format="SAC")
    found = jaxmse.read_recording(sorted(tmp_path.iterdir()))
    assert np.diff(found.receivers[:, 0]) == pytest.approx(109_639 / 512, rel=1e-3)
    assert found.heights == pytest.approx([-1.5, -0.5, 0.5, 1.5])


def test_seg2_sample_from_obspy_keeps_its_delay_and_position():
    path = obspy.core.util.get_example_file("20180307_031245000.0.seg2")
    with pytest.warns(UserWarning):
        trace = obspy.read(path)[0]
    found = jaxmse.read_recording(path)
    assert found.receivers[0, 0] == float(trace.stats.seg2.RECEIVER_LOCATION)
    assert found.start.timestamp() == pytest.approx(
        trace.stats.starttime.timestamp + float(trace.stats.seg2.DELAY), abs=1e-5
    )


def test_wrong_clock_is_refused(stations):
    stream = make_stream(TRACES, DT)
    stream[2].stats.starttime += 86400 * 365
    with pytest.raises(jaxmse.InputError, match=r"S002.*clock"):
        jaxmse.read_recording(stream, stations=stations)


def test_two_undated_records_are_not_mixed(tmp_path):
    paths = [write_segy(tmp_path / f"{sign}.sgy", sign * TRACES, DT, RECEIVERS) for sign in (1, -1)]
    with pytest.raises(jaxmse.InputError, match="--each"):
        jaxmse.read_recording(paths)


def test_pickles_are_never_loaded(tmp_path, monkeypatch):
    make_stream(TRACES, DT).write(str(tmp_path / "a.mseed"), format="PICKLE")
    np.savez(tmp_path / "a.npz", traces=np.array([{}]), dt=DT, receivers=RECEIVERS)
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    for name in "a.mseed", "a.npz":
        with pytest.raises(jaxmse.InputError, match="pickled"):
            jaxmse.read_recording(tmp_path / name)


def test_header_that_claims_a_huge_array_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**7)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("traces.npy", header.getvalue())
    with pytest.raises(jaxmse.InputError, match="limit is 200 GB"):
        jaxmse.read_recording(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("traces", "message"), [(TRACES * np.nan, "NaN"), (TRACES.T, "transpose"), (TRACES[:, :0], "empty")]
)
def test_bad_arrays_name_the_file_and_the_cause(tmp_path, traces, message):
    np.savez(tmp_path / "a.npz", traces=traces, dt=DT, receivers=RECEIVERS)
    with pytest.raises(jaxmse.InputError, match=rf"a\.npz.*{message}"):
        jaxmse.read_recording(tmp_path / "a.npz")


def test_missing_extra_names_the_install_command(tmp_path, monkeypatch):
    path = write_segy(tmp_path / "a.sgy", TRACES, DT, RECEIVERS, sample_format=1)
    monkeypatch.setitem(sys.modules, "segyio._segyio", None)
    with pytest.raises(jaxmse.InputError, match=r'pip install ".\[field\]"'):
        jaxmse.read_recording(path)
