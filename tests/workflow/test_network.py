"""A local network, whose waveforms are scattered: onsets, arrivals, the datum and waves from afar."""

import csv
import dataclasses
from datetime import UTC, datetime
from types import SimpleNamespace

import gradient
import numpy as np
import obspy
import pytest

import jaxmse
from jaxmse._cli.main import main
from jaxmse._likelihood import rivals
from jaxmse._types.recording import Frame
from jaxmse._workflow.notes import distant_notes
from jaxmse._workflow.windows import Window

EARTH, DT, START = gradient.Earth(4200.0, (0, 0, 0.15)), 0.02, datetime(2024, 3, 5, tzinfo=UTC)
PLACES = np.pad(gradient.spiral(12, 12e3, np.random.default_rng(0)), ((0, 0), (0, 1)))
# One in the first seconds, and a weak one shortly before a strong one.
TRUTH = jaxmse.Events(
    [[1500.0, -2000, 6000], [-3000, 1000, 4000], [2500, 3000, 8000]],
    [0.8, 18.0, 22.5],
    [1e10, 4e9, 1e11],
    tensors=jaxmse.double_couple([20, 100, 200], [80, 50, 70], [10, 90, -160]),
)
OPTIONS, DEAD = {"band": (2, 16), "depth": (0, 12e3)}, 5


def simulated(places=PLACES, events=TRUTH, samples=3000):
    random = np.random.default_rng(1)
    traces, onsets = gradient.traces(
        EARTH, places, events, dt=DT, samples=samples, corner=9.0, scattered=30, random=random
    )
    return traces + 2e-8 * gradient.noise(random, traces.shape, DT, microseism=100), onsets


@pytest.fixture(scope="module")
def located():
    traces, onsets = simulated()
    times, random = DT * np.arange(traces.shape[-1]), np.random.default_rng(2)
    burst = 3e-6 * random.normal(size=len(times)) * (times > 45) * np.exp((45 - times) / 2)
    # A distant earthquake, from the south-west at 12 km/s.
    traces[:, 2] += [np.interp(times - delay, times, burst) for delay in PLACES[:, :2] @ [0.6, 0.8] / 12e3]
    traces[DEAD] = 0
    limit = np.abs(traces[0]).max() / 3
    traces[0] = np.clip(traces[0], -limit, limit)
    frame = Frame("+proj=aeqd +lat_0=64 +lon_0=-21 +datum=WGS84")
    names = tuple(f"XX.S{number}" for number in range(12))
    recording = jaxmse.Recording(
        traces, DT, PLACES, component="all", calibrated=True, start=START, frame=frame, names=names
    )
    return jaxmse.locate(recording, EARTH.profile(0, 20e3), **OPTIONS), onsets


def test_onsets_place_the_events_and_a_distant_earthquake_is_only_noted(located):
    result, events = located[0], located[0].events
    assert result.settings["placed_by"] == "onsets" and len(events) == len(TRUTH)
    errors = events.positions - TRUTH.positions
    assert np.linalg.norm(errors, axis=1).max() < 1000 and events.times == pytest.approx(TRUTH.times, abs=0.1)
    assert np.einsum("ea,eab,eb->e", errors, np.linalg.inv(events.covariances), errors).max() < 12
    (note,) = [note for note in result.notes if "beyond the region" in note]
    assert "at 45." in note and "azimuth 21" in note


def test_arrivals_are_the_true_onsets_and_a_dead_station_has_none(located, tmp_path):
    result, onsets = located
    result.save(tmp_path)
    with (tmp_path / "arrivals.csv").open() as file:
        rows = list(csv.DictReader(file))
    errors = [
        float(row["time_s"])
        - onsets[int(row["event"]) - 1, "PS".index(row["phase"]), int(row["station"][4:])]
        for row in rows
    ]
    assert len(rows) > 50 and np.median(np.abs(errors)) < 0.06
    assert f"XX.S{DEAD}" not in {row["station"] for row in rows}

    first, mine = obspy.read_events(tmp_path / "events.xml")[0], [row for row in rows if row["event"] == "1"]
    picks = {(pick.waveform_id.station_code, pick.phase_hint): pick.time for pick in first.picks}
    assert all(
        abs(picks[row["station"][3:], row["phase"]] - obspy.UTCDateTime(row["time_utc"])) < 1e-3
        for row in mine
    )
    quality, azimuths = (
        first.origins[0].quality,
        sorted(arrival.azimuth for arrival in first.origins[0].arrivals),
    )
    assert (quality.used_phase_count, quality.used_station_count) == (
        len(mine),
        len({row["station"] for row in mine}),
    )
    assert quality.azimuthal_gap == pytest.approx(np.diff(azimuths, append=azimuths[0] + 360).max(), abs=0.1)
    assert quality.standard_error == pytest.approx(
        np.sqrt(np.mean([float(row["residual_s"]) ** 2 for row in mine])), abs=1e-3
    )


def test_mechanisms_are_as_good_as_they_claim_or_left_empty(located):
    table, events = located[0].table(), located[0].events
    angles = np.degrees(np.arccos((events.tensors * TRUTH.tensors) @ [1, 1, 1, 2, 2, 2]))
    assert (angles < 2.5 * np.array(table["sigma_mechanism_deg"])).all()
    assert np.isnan(table["strike"]).tolist() == [sigma >= 35 for sigma in table["sigma_mechanism_deg"]]
    assert np.isnan(table["non_double_couple"]).all()


@pytest.mark.slow
def test_files_of_verticals_with_different_stations_share_one_datum(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    elevations = np.linspace(200, 1300, 12)
    traces = simulated(
        PLACES - np.outer(elevations, [0, 0, 1]), dataclasses.replace(TRUTH[:1], times=[5.0]), 1000
    )[0]
    for name, rows in ("low", range(10)), ("high", range(2, 12)):
        header = {"channel": "HHZ", "delta": DT}
        obspy.Stream([obspy.Trace(traces[row, 2], header | {"station": f"S{row}"}) for row in rows]).write(
            f"{name}.mseed"
        )
    lines = [f"S{row},{x},{y},{height}" for row, ((x, y, _), height) in enumerate(zip(PLACES, elevations))]
    (tmp_path / "s.csv").write_text("\n".join(["station,x_m,y_m,elevation_m", *lines]))
    (tmp_path / "v.csv").write_text("depth_m,vp_m_s\n-2000,3900\n20000,7200\n")
    command = (
        "locate low.mseed high.mseed --each --stations s.csv --velocity v.csv --depth 0 12000 --band 2 16"
    )
    assert main([*command.split(), "--out", "mean"]) == 0
    said = capsys.readouterr().err
    assert "--datum 0" in said and "P and S rays" in said
    assert [jaxmse.load_result(f"mean/{name}").frame.datum for name in ("low", "high")] == [750, 750]
    assert main([*command.split(), "--datum", "0", "--out", "sea"]) == 0
    for name, heights in ("low", elevations[:10]), ("high", elevations[2:]):
        result = jaxmse.load_result(f"sea/{name}")
        assert result.frame.datum == 0 and result.station_places[:, 2] == pytest.approx(-heights)
        (event,) = result.events
        assert (np.abs(event.positions - TRUTH.positions[0]) < 2 * np.sqrt(np.diag(event.covariances))).all()


@pytest.mark.slow
def test_each_event_is_placed_by_the_term_that_can_predict_it():
    random, options = np.random.default_rng(1), {"dt": DT, "samples": 3000, "corner": 9.0}
    events = dataclasses.replace(
        TRUTH, times=np.array([5.0, 22, 40]), amplitudes=np.array([1e11, 5e10, 2e10])
    )
    clear = gradient.traces(EARTH, PLACES, events[:2], scattered=0.05, random=random, **options)[0]
    scattered = gradient.traces(EARTH, PLACES, events[2:], scattered=300, random=random, **options)[0]
    traces = clear + scattered + 2e-8 * gradient.noise(random, clear.shape, DT, microseism=100)
    recording = jaxmse.Recording(traces, DT, PLACES, component="all", calibrated=True)
    found = jaxmse.locate(recording, EARTH.profile(0, 20e3), **OPTIONS).events
    assert found.by_onsets.tolist() == [0, 0, 1]
    assert (np.linalg.norm(found.positions - events.positions, axis=1) < [150, 150, 1000]).all()


def test_distant_earthquake_finds_its_s_wave_from_the_strongest_onsets_alone(monkeypatch):
    monkeypatch.setattr(rivals, "MOST_TRIALS", 2)
    traces = simulated(events=TRUTH[2:])[0]
    times, random = DT * np.arange(traces.shape[-1]), np.random.default_rng(2)
    for component, begin, speed in (2, 42.0, 7e3), (0, 49.0, 4e3):
        burst = 3e-6 * random.normal(size=len(times)) * (times > begin) * np.exp((begin - times) / 2)
        delays = PLACES[:, :2] @ [0.6, 0.8] / speed
        traces[:, component] += [np.interp(times - delay, times, burst) for delay in delays]
    # Weak knocks give onsets that belong to neither phase.
    traces[range(12), 1, random.integers(45 / DT, 55 / DT, 12)] += 3e-6
    recording, states = jaxmse.Recording(traces, DT, PLACES, component="all"), []
    result = jaxmse.locate(recording, EARTH.profile(0, 20e3), callback=states.append, **OPTIONS)
    assert result.events.times == pytest.approx(TRUTH.times[2:], abs=0.2)
    assert [len(rival.phases) for rival in states[-1].foreign] == [2]


def test_plane_wave_among_an_events_own_arrivals_is_not_called_distant():
    events = jaxmse.Events([[0.0, 0, 900]], [5.0], traveltimes=[[[0.5, 0.7], [0.9, 1.3]]])
    part = SimpleNamespace(events=events, distant=[[6.0, 1e-4, 0], [9.0, 1e-4, 0]])
    (note,) = distant_notes([(Window(0, 1000), part)], DT, 0.4)
    assert "at 9.0 s (from azimuth 270, at 10.0 km/s)," in note
