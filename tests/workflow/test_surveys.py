"""Files that are far apart in time as one survey, and picks from elsewhere."""

import csv
from datetime import UTC, datetime, timedelta

import fullspace
import numpy as np
import obspy
import pytest
from fullspace import BOX, DT, POSITIONS, PROFILE, STATIONS, TIMES
from obspy.core import event as quakeml

import jaxmse
from jaxmse._cli.main import main
from jaxmse._detect.association import associate
from jaxmse._files.results.picks import read_picks
from jaxmse._signal.onsets import find_onsets
from jaxmse._signal.picks import with_picks
from jaxmse._types.picks import Picks

START = datetime(2021, 3, 5, tzinfo=UTC)
# Seconds from the first file: an hour, and three years and a fraction of a sample.
LATER = np.array([0, 3600, 9.5e7 + 0.0012])


@pytest.fixture
def stations(tmp_path):
    rows = [f"S{row},{x},{y},{z}" for row, (x, y, z) in enumerate(STATIONS)]
    (tmp_path / "s.csv").write_text("\n".join(["station,x_m,y_m,z_m", *rows]))
    return tmp_path / "s.csv"


def stream_of(traces, later=0.0, rows=range(9)):
    header = {"network": "XX", "delta": DT, "starttime": obspy.UTCDateTime(START) + later}
    return obspy.Stream(
        [
            obspy.Trace(
                traces[3 * row + axis], header | {"station": f"S{row}", "channel": "DP" + "ENZ"[axis]}
            )
            for row in rows
            for axis in range(3)
        ]
    )


def test_the_time_between_files_takes_no_samples(stations):
    traces = fullspace.recording().traces
    stream = stream_of(traces) + stream_of(2 * traces, LATER[1], range(5)) + stream_of(3 * traces, LATER[2])
    recording = jaxmse.read_recording(stream, stations=stations, component="all")
    assert recording.duration < 25 and recording.start == START
    for factor, later in enumerate(LATER, 1):
        first = np.abs(recording.times - later).argmin()
        assert recording.times[first] == pytest.approx(later, abs=1e-6)
        own = traces[2] - traces[2].mean()
        assert recording.traces[0, first + 50 : first + 650] == pytest.approx(factor * own[50:650], rel=1e-4)


@pytest.mark.parametrize("wrong", [1, 4])
def test_stations_with_a_wrong_date_are_not_taken_for_another_file(wrong, stations):
    traces = fullspace.recording().traces
    stream = stream_of(traces, 0, range(wrong, 9)) + stream_of(traces, LATER[2], range(wrong))
    with pytest.raises(jaxmse.InputError, match="wrong clock"):
        jaxmse.read_recording(stream, stations=stations, component="all")


@pytest.mark.slow
def test_files_years_apart_give_one_catalogue_with_their_own_dates(stations, tmp_path):
    for number, (later, rows) in enumerate(zip(LATER, (range(9), range(7), range(2, 9)))):
        traces = fullspace.noisy(fullspace.motion(STATIONS) * [[1], [1], [-1]], 0.005, number)
        stream_of(traces.reshape(27, -1), later, rows).write(tmp_path / f"{number}.mseed")
    (tmp_path / "v.csv").write_text("top_m,vp_m_s,vs_m_s,qp,qs\n0,3500,2000,1e5,1e5\n")
    files, out = [str(tmp_path / f"{number}.mseed") for number in (2, 0, 1)], str(tmp_path / "out")
    options = f"--stations {stations} --velocity {tmp_path / 'v.csv'} --top absorbing --depth 400 900"
    assert main(["locate", *files, *options.split(), "--out", out]) == 0
    result, expected = jaxmse.load_result(out), np.add.outer(LATER, TIMES).ravel()
    dates = [(datetime.fromisoformat(text) - START).total_seconds() for text in result.table()["time_utc"]]
    assert dates == pytest.approx(expected, abs=3e-3)
    assert np.linalg.norm(result.events.positions - np.tile(POSITIONS, (3, 1)), axis=1).max() < 10
    assert result.times[np.abs(result.signatures).argmax(axis=1)] == pytest.approx(expected, abs=0.03)
    assert max(result.arrivals()["time_s"]) == pytest.approx(expected[-1], abs=1)
    recording = jaxmse.read_recording(files, stations=stations, component="all")
    assert np.mean(jaxmse.plot_fit(result, recording, 5).axes[0].get_xlim()) == pytest.approx(
        expected[-1], abs=1
    )
    assert main(["report", out]) == 0


def arrivals(position, time):
    seconds = time + np.linalg.norm(STATIONS - position, axis=1) / [[fullspace.VP], [fullspace.VS]]
    return [
        (f"S{row}", "PS"[phase], START + timedelta(seconds=seconds[phase, row]))
        for phase, row in np.ndindex(2, 9)
    ]


@pytest.mark.slow
def test_picks_add_an_event_that_the_traces_hide_and_list_none_twice(stations, tmp_path):
    traces = fullspace.recording(duration=6).traces
    recording = jaxmse.read_recording(stream_of(traces), stations=stations, component="all")
    hidden = np.array([20.0, 150, 550])
    rows = [(*pick, "known") for pick in arrivals(POSITIONS[0], TIMES[0])]
    rows += [(*pick, "hidden") for pick in arrivals(hidden, 4.5)[::2]]
    rows += [("T9", "P", START, ""), ("S1", "P", START + timedelta(days=1), ""), ("S2", "pP", START, "")]
    with (tmp_path / "p.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("station", "phase", "time_utc", "event"), *rows])
    result = jaxmse.locate(recording, PROFILE, picks=tmp_path / "p.csv", **BOX)
    assert result.events.times == pytest.approx([*TIMES, 4.5], abs=0.01)
    sigmas = np.sqrt(np.diag(result.events.covariances[2]))
    # The shortest wavelength is 40 m.
    assert (np.abs(result.events.positions[2] - hidden) < np.minimum(2 * sigmas, 40)).all()
    left_out = [note for note in result.notes if note.startswith("Left out 1 of the picks")]
    assert [note.split(": ")[1] for note in left_out] == ["T9.", "S2.", "S1."]


def test_quakeml_and_a_table_give_the_same_picks(tmp_path):
    rows = arrivals(POSITIONS[0], 1.0)
    picks = [
        quakeml.Pick(
            time=obspy.UTCDateTime(date),
            phase_hint=phase + "g",
            waveform_id=quakeml.WaveformStreamID("XX", name),
        )
        for name, phase, date in rows
    ]
    picks[-1].evaluation_status = "rejected"
    origin = quakeml.Origin(time=picks[0].time, latitude=0, longitude=0)
    events = [quakeml.Event(picks=picks[:9], origins=[origin]), quakeml.Event(picks=picks[9:])]
    obspy.Catalog(events).write(tmp_path / "p.xml", "QUAKEML")
    lines = [
        f"XX;{name};{phase.lower()};{date:%Y-%m-%d %H:%M:%S.%f};{'a' * (phase == 'P')}"
        for name, phase, date in rows[:-1]
    ]
    (tmp_path / "p.csv").write_text(
        "\n".join(["Network;Station;Phase;Time (UTC);Event ID", *lines]), "utf-16"
    )
    for found in read_picks(tmp_path / "p.xml", START), read_picks(tmp_path / "p.csv", START):
        assert found.stations.tolist() == [f"XX.{name}" for name, *_ in rows[:-1]]
        assert found.phases.tolist() == [0] * 9 + [1] * 8 and found.events.tolist() == [0] * 9 + [-1] * 8
        assert found.times == pytest.approx([(date - START).total_seconds() for *_, date in rows[:-1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("station,phase\nS1,P", "no header row"),
        ("station,phase,time_utc\nS1,P,noon", "line 2: the time is 'noon'"),
        ("station,phase,time_s,probability\nS1,P,1,85", "give 0 to 1"),
        ("<html></html>", "cannot be read as QuakeML"),
    ],
)
def test_bad_picks_name_their_file_and_fault(text, message, tmp_path):
    (tmp_path / "picks").write_text(text)
    with pytest.raises(jaxmse.InputError, match=f"picks: .*{message}"):
        read_picks(tmp_path / "picks", START)


def test_a_pick_takes_the_place_of_the_onset_under_it_once():
    samples = np.random.default_rng(0).normal(size=(1, 2000)) * np.where(np.arange(2000) < 1000, 1, 30)
    own = find_onsets(samples, DT, (8, 50), np.zeros(1, int), np.ones(1))
    picks = Picks(
        np.array(["A", "A"]), np.zeros(2, int), np.array([4.97, 4.98]), -np.ones(2, int), np.array([1, 0.4])
    )
    joined = with_picks(own, picks, ["A"], 1 / 42)
    near = np.abs(joined.times[0, 0] - 5) < 0.09
    assert joined.times[0, 0, near].tolist() == [4.97] and joined.phases[0, near].tolist() == [0]
    assert joined.times.shape == own.times.shape and joined.strength.argmax() == near.argmax()


def picked_event(stations, position):
    """The result of exact picks of one event, in a record of noise."""
    seconds = 1 + np.linalg.norm(stations - position, axis=1) / [[fullspace.VP], [fullspace.VS]]
    picks = [
        quakeml.Pick(
            time=obspy.UTCDateTime(START) + seconds[phase, row],
            phase_hint="PS"[phase],
            waveform_id=quakeml.WaveformStreamID("", str(row + 1)),
        )
        for phase, row in np.ndindex(seconds.shape)
    ]
    catalogue = obspy.Catalog([quakeml.Event(picks=picks, origins=[quakeml.Origin()])])
    noise = np.random.default_rng(0).normal(size=(len(stations), 3, 1200))
    recording = jaxmse.Recording(noise, DT, stations, component="all", start=START)
    return jaxmse.locate(
        recording, PROFILE, picks=catalogue, solve_station_terms=False, **BOX | {"depth": (0, 900)}
    )


@pytest.mark.slow
def test_a_depth_that_far_stations_leave_open_is_not_put_at_the_top():
    angles = np.linspace(0, 2 * np.pi, 9, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) * np.linspace(2000, 3000, 9)[:, None]
    (event,) = picked_event(ring, np.array([0, 0, 30.0])).events
    assert event.positions[2] > 100 and not event.on_edge
    assert event.positions[2] - 30 < 2 * np.sqrt(event.covariances[2, 2])


@pytest.mark.slow
def test_stations_that_are_absent_from_a_file_cost_no_event():
    places = np.vstack(
        [STATIONS[:5], np.random.default_rng(1).uniform([-600, -600, 0], [600, 600, 60], (35, 3))]
    )
    traces = fullspace.recording(places, duration=20, times=[0.6, 14.5]).traces
    traces[15:, 600:] = 0
    recording = jaxmse.Recording(traces.reshape(40, 3, -1), DT, places, component="all")
    problem = jaxmse.Problem(jaxmse.prepare(PROFILE, recording, **BOX), recording)
    found, _ = associate(problem.onset_model(jaxmse.init(problem)))
    assert sorted(source.time for source in found) == pytest.approx([0.6, 14.5], abs=0.05)
