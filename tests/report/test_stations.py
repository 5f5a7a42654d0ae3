"""Faulty stations, from the traces to the notes and the report."""

import browsing
import gradient
import numpy as np
import pytest

import jaxmse

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("faulty stations")]

EARTH, DT = gradient.Earth(4200.0, (0, 0, 0.15)), 0.02
PLACES = np.pad(gradient.spiral(12, 12e3, np.random.default_rng(0)), ((0, 0), (0, 1)))
HALF_DEAD, DEAD, LATE, DEAF = 1, 3, 6, 9


@pytest.fixture(scope="module")
def located():
    random = np.random.default_rng(3)
    events = jaxmse.Events(
        random.uniform([-3e3, -3e3, 4e3], [3e3, 3e3, 8e3], (5, 3)),
        np.array([2.0, 11, 23, 33, 47]),
        np.full(5, 3e10),
        tensors=jaxmse.double_couple(*random.uniform([0, 40, -180], [360, 90, 180], (5, 3)).T),
    )
    traces, _ = gradient.traces(
        EARTH, PLACES, events, dt=DT, samples=3000, corner=9.0, scattered=30, random=random
    )
    traces[DEAF] = 0
    traces += 2e-8 * gradient.noise(random, traces.shape, DT, microseism=100)
    traces[LATE] = np.roll(traces[LATE], round(1.5 / DT), axis=-1)
    traces[DEAD], traces[HALF_DEAD, 0] = 0, 0
    names = tuple(f"S{number}" for number in range(12))
    recording = jaxmse.Recording(traces, DT, PLACES, component="all", calibrated=True, names=names)
    return jaxmse.locate(recording, EARTH.profile(0, 20e3), band=(2, 16), depth=(0, 12e3)), recording


def test_notes_tell_a_dead_station_from_a_dead_channel_and_time_a_late_clock(located, tmp_path):
    result, notes = located[0], " ".join(located[0].notes)
    assert "Stations S3 were dead, and were left out" in notes and "Stations S1 have dead channels" in notes
    assert np.isfinite(result.events.onset_residuals[..., HALF_DEAD]).any() and "clocks of S6 (+1." in notes
    errors = [result.station_health[name].clock_error for name in result.station_names]
    assert errors == pytest.approx(1.5 * (np.arange(12) == LATE), abs=0.15)
    result.save(tmp_path)
    assert jaxmse.load_result(tmp_path).station_health == result.station_health


def test_station_that_recorded_briefly_is_sound_and_one_that_the_files_lack_is_not(swarm, report, tmp_path):
    whole = browsing.recording(swarm)
    whole.traces[3:6, :3000] = whole.traces[3:6, 4000:] = 0
    recording = jaxmse.Recording(
        whole.traces[:-3].reshape(browsing.STATIONS - 1, 3, -1),
        whole.dt,
        swarm.station_places[:-1],
        component="all",
        names=swarm.station_names[:-1],
        start=swarm.start,
    )
    swarm.report(tmp_path / "report.html", recording=recording)
    page = report.open(tmp_path / "report.html", "tab=stations").page
    faulty = [line.split("\t")[:2] for line in page.locator("#station-table .fault").all_inner_texts()]
    assert faulty == [["XX.S33", "no traces"]]


def test_each_station_has_a_status_a_name_on_the_map_and_explained_columns(located, report, tmp_path):
    result, recording = located
    result.report(tmp_path / "report.html", recording=recording)
    page = report.open(tmp_path / "report.html", "tab=stations").page
    lines = [line.split("\t") for line in page.locator("#station-table tbody tr").all_inner_texts()]
    statuses = {name: status for name, status, *_ in lines if status != "ok"}
    assert statuses.pop("S6").startswith("clock 1.") and "events barely show" in statuses.pop("S9")
    assert statuses == {"S3": "dead", "S1": "1 of 3 channels dead"}
    assert report.text("[data-tab=stations]") == "Stations (4 to check)"
    assert page.locator("#station-map .textpoint").all_text_contents() == list(result.station_names)
    assert (
        page.locator("#station-columns dt").all_inner_texts()
        == page.locator("#station-table th").all_inner_texts()
    )
    assert "in m/s" in report.text("#station-columns")
    assert report.select("stationColour", "P delay s").page.is_visible("#station-map .colorbar")
