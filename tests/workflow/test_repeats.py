"""Weak repeats and lags, on a swarm whose simulation shares no code with the package."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import gradient
import numpy as np
import obspy
import pytest
import records
import swarms
from scoreboard import paired
from scoring import local_errors

import jaxmse
from jaxmse._cli.main import main
from jaxmse._files.results.differences import station_labels
from jaxmse._repeats.excerpts import Excerpt
from jaxmse._repeats.overlaps import without_overlaps
from jaxmse._repeats.whitening import Sampling
from jaxmse._workflow import stretches

pytestmark = pytest.mark.xdist_group("repeats")
NETWORK = records.Network(
    gradient.Earth(4200.0, (0, 0, 0.15)),
    np.pad(gradient.spiral(12, 12e3, np.random.default_rng(0)), ((0, 0), (0, 1))),
)


@pytest.fixture(scope="module")
def swarm():
    record = swarms.record(NETWORK, 40, np.random.default_rng(3))
    start = datetime(2025, 12, 31, 23, 58, tzinfo=UTC)
    return record._replace(recording=dataclasses.replace(record.recording, start=start))


@pytest.fixture(scope="module")
def first(swarm):
    return jaxmse.locate(swarm.recording, swarm.model, **swarm.options | {"repeats": False})


@pytest.fixture(scope="module")
def result(swarm, first):
    return jaxmse.find_repeats(first, swarm.recording)


def against_truth(events, swarm):
    """The true rows, their rows of the truth, and their errors against their neighbours'."""
    rows, errors = paired(events.positions, events.times, swarm)
    true = np.abs(events.times[rows, None] - swarm.truth.times).argmin(axis=1)
    return rows, true, local_errors(events.positions[rows] - errors, errors)


def assert_same(one, other):
    for name, column in vars(one).items():
        np.testing.assert_array_equal(column, getattr(other, name), name)


def test_weak_repeats_are_found_and_no_false_ones(swarm, first, result):
    rows = against_truth(result.events, swarm)[0]
    assert len(rows) >= len(first.events) + 8
    assert len(result.events) - len(rows) <= len(first.events) - len(against_truth(first.events, swarm)[0])
    assert (np.diff(result.events.times) > 0).all() and result.events.probability.min() > 0


def test_lags_halve_the_scatter_and_say_what_is_left(swarm, first, result):
    before, (rows, _, after) = against_truth(first.events, swarm)[2], against_truth(result.events, swarm)
    assert np.median(np.linalg.norm(after, axis=1)) < np.median(np.linalg.norm(before, axis=1)) / 2
    squares = np.einsum("ea,eab,eb->e", after, np.linalg.inv(result.events.relative_covariances[rows]), after)
    # The median of chi-squared with three degrees of freedom is 2.4.
    assert 0.6 < np.median(squares) < 6


def test_onsets_hold_the_cluster_and_keep_their_times(first, result):
    moved = result.events[result.repeats.rows]
    assert np.linalg.norm(np.median(moved.positions - first.events.positions, axis=0)) < 50
    before, after = (
        one.times[:, None, None] + one.traveltimes + one.onset_residuals for one in (first.events, moved)
    )
    np.testing.assert_allclose(after, before, atol=1e-6)


def test_new_rows_are_sized_and_timed_as_the_first_ones_are(swarm, result):
    events, (rows, true, _) = result.events, against_truth(result.events, swarm)
    errors = events.magnitudes[rows] - (np.log10(swarm.truth.amplitudes[true]) - 9.1) / 1.5
    is_new = ~np.isin(rows, result.repeats.rows)
    assert np.median(errors[is_new]) == pytest.approx(np.median(errors[~is_new]), abs=0.12)
    assert np.isfinite(events.local_magnitudes[rows[is_new]]).all()
    due = [
        time + NETWORK.earth.traveltimes(place, NETWORK.stations)
        for place, time in zip(swarm.truth.positions[true], swarm.truth.times[true])
    ]
    late = (events.times[:, None, None] + events.traveltimes + events.onset_residuals)[rows] - due
    # What all events are late by at a station is its delay.
    late -= np.ma.median(np.ma.masked_invalid(late[~is_new]), axis=0).filled(np.nan)
    assert np.isfinite(late[is_new]).sum() > 2 * is_new.sum() and np.nanmedian(np.abs(late[is_new])) < 0.02


def test_differential_times_are_the_true_ones_in_the_form_that_hypodd_reads(swarm, result, tmp_path):
    result.save(tmp_path)
    origins, stations = {}, [line.split()[0] for line in (tmp_path / "station.dat").read_text().splitlines()]
    for line, other in zip(
        *((tmp_path / name).read_text().splitlines() for name in ("event.dat", "evlist.txt"))
    ):
        date, clock, *rest = line.split()
        time = datetime.strptime(" ".join(other.split()[:6]) + "+0000", "%Y %m %d %H %M %S.%f%z")
        assert rest == other.split()[6:] and len(rest) == 8
        assert date + clock == f"{time:%Y%m%d%H%M%S%f}"[:16]
        origins[rest[-1]] = (time - result.start).total_seconds()

    def true_traveltimes(number):
        event = swarm.truth[np.abs(swarm.truth.times - origins[number]).argmin()]
        return event.times + NETWORK.earth.traveltimes(event.positions, NETWORK.stations) - origins[number]

    errors, sizes, pairs = [], [], []
    for words in map(str.split, (tmp_path / "dt.cc").read_text().splitlines()):
        if words[0] == "#":
            pairs.append(frozenset(words[1:3]))
            expected = true_traveltimes(words[1]) - true_traveltimes(words[2])
        else:
            sizes.append(expected["PS".index(words[3]), stations.index(words[0])])
            errors.append(float(words[1]) - sizes[-1])
            assert 0 < float(words[2]) <= 1
    assert len(set(pairs)) == len(pairs) > len(origins)
    assert np.median(np.abs(errors)) < min(NETWORK.dt / 4, np.median(np.abs(sizes)) / 4)


def test_a_saved_result_opens_whole_and_goes_on_from_its_first_catalogue(swarm, first, result, tmp_path):
    result.save(tmp_path)
    loaded = jaxmse.load_result(tmp_path)
    assert_same(loaded.repeats.first, first.events)
    assert loaded.table()["cluster"] == result.events.clusters.tolist()
    again = jaxmse.find_repeats(loaded, swarm.recording)
    assert_same(again.events, result.events)
    assert again.notes == result.notes


def test_a_scan_resumes_and_runs_on_an_executor(swarm, first, result, tmp_path, monkeypatch):
    monkeypatch.setattr(stretches, "TEMPLATES", 20)
    monkeypatch.setattr(stretches, "MARGINS", 3)
    with ThreadPoolExecutor(2) as pool:
        whole = jaxmse.find_repeats(first, swarm.recording, checkpoint=tmp_path, executor=pool)
    assert len(whole.events) == pytest.approx(len(result.events), abs=2)
    saved, scans, scanned = sorted(tmp_path.iterdir()), [], stretches.scanned
    saved[0].write_bytes(b"cut off")
    monkeypatch.setattr(stretches, "scanned", lambda *given: scans.append(1) or scanned(*given))
    assert_same(jaxmse.find_repeats(first, swarm.recording, checkpoint=tmp_path).events, whole.events)
    assert len(saved) > 2 and len(scans) == 1


def test_knocks_gaps_and_one_station_that_repeats_an_event_make_no_rows(swarm, first):
    traces, random = swarm.recording.traces.copy(), np.random.default_rng(0)
    size, strongest = traces.shape[1], first.events[first.events.snr.argmax()]
    quiet = NETWORK.noise * random.normal(size=traces.shape)
    origin, length = round(strongest.times / NETWORK.dt), round(8 / NETWORK.dt)
    for start in range(0, size - length, 2 * length):
        station = 3 * random.integers(12)
        waves = traces[station : station + 3, origin : origin + length]
        quiet[station : station + 3, start : start + length] += np.diff(waves, prepend=waves[:, :1]) * 3
        quiet[3 * random.integers(12), start + length + 50 : start + length + 55] += 1e3 * NETWORK.noise
    quiet += 1e3 * NETWORK.noise
    quiet[:, 3000:3200] = quiet[:9, 6000:9000] = 0
    recording = dataclasses.replace(swarm.recording, traces=np.hstack([traces, quiet]))
    found = jaxmse.find_repeats(dataclasses.replace(first, samples=2 * size), recording)
    assert len(first.events) < len(found.events) and found.events.times.max() < swarm.truth.times.max() + 1


def test_the_codas_of_strong_events_make_no_rows():
    """Each station's has echoes of the direct wave, and some trial place lines a few of them up."""
    random = np.random.default_rng(1)
    events = swarms.on_a_fault(12, random)
    events.amplitudes[:] = 1e11
    traces = swarms.traces(NETWORK.earth, NETWORK.stations, events, NETWORK.dt, random)
    traces += NETWORK.noise * gradient.noise(random, traces.shape, NETWORK.dt)
    recording = jaxmse.Recording(traces, NETWORK.dt, NETWORK.stations, component="all", calibrated=True)
    options = {"band": NETWORK.band, "depth": (0, 15e3), "repeats": True}
    found = jaxmse.locate(recording, NETWORK.earth.profile(0, 20e3), **options)
    assert found.events.times == pytest.approx(events.times, abs=0.1)


def test_a_template_holds_no_waves_of_a_stronger_event():
    """Else every repeat of that event would bring a false one beside it. A template lasts two seconds."""
    sampling = Sampling((2.0, 16.0), 0.02)
    arrivals = [np.array([[10.0, 11], [13, 15]]), np.array([[14.0, 20], [17, 24]])]
    excerpts = {
        event: Excerpt(np.ones((2, 2, 3, 200)), own, np.ones(2), sampling)
        for event, own in enumerate(arrivals)
    }
    cleared = without_overlaps(excerpts, arrivals, np.array([1.0, 100.0]), sampling)
    assert cleared[0].samples.any(axis=(2, 3)).tolist() == [[True, True], [False, True]]
    assert cleared[1].samples.all()


@pytest.mark.parametrize("count", [0, 1])
def test_lone_events_stay_as_they_were(swarm, first, count, tmp_path):
    rows = np.argsort(-first.events.snr)[:count]
    traces = NETWORK.noise * np.random.default_rng(0).normal(size=swarm.recording.traces.shape)
    for time in first.events.times[rows]:
        during = slice(round(time / NETWORK.dt), round((time + 4) / NETWORK.dt))
        waves = swarm.recording.traces[:, during]
        traces[:, during] += np.diff(waves, prepend=waves[:, :1])
    lone = dataclasses.replace(first, events=first.events[rows], pulses=first.pulses[rows])
    found = jaxmse.find_repeats(lone, dataclasses.replace(swarm.recording, traces=traces))
    assert_same(dataclasses.replace(lone.events, clusters=np.zeros(count)), found.events)
    found.save(tmp_path)
    assert (tmp_path / "dt.cc").read_text() == "" and len(jaxmse.load_result(tmp_path).repeats.first) == count


def test_what_repeats_cannot_work_on_is_named(swarm, first, survey):
    shorter = dataclasses.replace(swarm.recording, traces=swarm.recording.traces[:, 1:])
    with pytest.raises(jaxmse.InputError, match="not the recording"):
        jaxmse.find_repeats(first, shorter)
    older = dataclasses.replace(first, events=dataclasses.replace(first.events, slowness=None))
    with pytest.raises(jaxmse.InputError, match="locate it again"):
        jaxmse.find_repeats(older, swarm.recording)
    receivers = survey.setup.receivers
    pressure = jaxmse.Recording(np.random.default_rng(0).normal(size=(len(receivers), 999)), 0.002, receivers)
    with pytest.raises(jaxmse.InputError, match="P and S"):
        jaxmse.locate(pressure, survey, repeats=True)


def test_names_that_fortran_would_misread_become_numbers():
    assert station_labels(("XX.ABC", "YY.S01.00")) == ["ABC", "S01"]
    for names in ("XX.ABC", "YY.ABC"), ("ABC", "A/B"), ("ABC", "S1"), ("ABC", "LONGER"), ("ABC", "a b"):
        assert station_labels(names) == ["00001", "00002"]


@pytest.mark.slow
def test_the_command_goes_on_from_a_finished_folder_on_dask_workers(swarm, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    header = {"delta": NETWORK.dt, "starttime": obspy.UTCDateTime(swarm.recording.start)}
    obspy.Stream(
        obspy.Trace(
            np.float32(trace), header | {"station": f"S{row // 3:02d}", "channel": "HH" + "ENZ"[row % 3]}
        )
        for row, trace in enumerate(swarm.recording.traces)
    ).write("swarm.mseed")
    rows = [f"S{row:02d},{46 + y / 111e3},{8 + x / 77e3},0" for row, (x, y, _) in enumerate(NETWORK.stations)]
    (tmp_path / "stations.csv").write_text("\n".join(["station,latitude,longitude,elevation_m", *rows]))
    (tmp_path / "model.csv").write_text("depth_m,vp_m_s,vs_m_s\n0,4200,2400\n20000,7200,4114\n")
    flags = [
        "swarm.mseed",
        "--stations",
        "stations.csv",
        "--velocity",
        "model.csv",
        "--out",
        "out",
        "--quiet",
    ]
    command = ["locate", *flags, "--band", "2", "16", "--depth", "0", "15000"]
    assert main(command) == 0
    before = jaxmse.load_result("out")
    assert main([*command[:-1], "14000", "--repeats"]) == 2 and "--overwrite" in capsys.readouterr().err
    table = tmp_path / "out/events.csv"
    written = table.read_bytes()
    table.write_bytes(written + b"a remark\n")
    assert main([*command, "--repeats"]) == 2 and table.read_bytes() != written
    table.write_bytes(written)

    monkeypatch.setattr("jaxmse._cli.main.locate", None)
    assert main([*command, "--repeats", "--workers", "2"]) == 0
    after = jaxmse.load_result("out")
    assert_same(after.repeats.first, before.events)
    assert len(obspy.read_events("out/events.xml")) == len(after.events) > len(before.events)
    assert "repeats = true" in (tmp_path / "out/settings.toml").read_text()
    assert not list((tmp_path / "out").glob(".*")) and main(["report", "out"]) == 0
