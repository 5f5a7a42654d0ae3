"""The record section, by which a weak event is judged."""

import browsing
import numpy as np
import pytest

import jaxmse
from jaxmse._workflow.report import content

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("report")]


def nearest_trace(report):
    """The times and the heights of the lowest trace."""
    times, heights = report.trace("section", "traces")
    return np.array(times[: times.index(None)]), np.array(heights[: times.index(None)])


def test_weak_event_stands_clear_of_swell_and_of_its_strong_neighbour(report, written, swarm):
    events = swarm.events
    times, heights = nearest_trace(report.open(written, f"event={swarm.ids[browsing.WEAK]}"))
    due, next_due = events.traveltimes[:2, 0, events.traveltimes[0, 0].argmin()] + [0, 2]
    assert np.abs(heights[(times > due) & (times < due + 0.3)]).max() > 0.5
    assert np.abs(heights[times < due]).max() < 0.05
    louder = nearest_trace(report.press("+", "+"))[1]
    assert report.text("#gain") == "gain 4" and louder[times < due] == pytest.approx(4 * heights[times < due])
    marked, levels = report.trace("section", "other events")
    assert marked[levels.index(0)] == pytest.approx(next_due, abs=1e-3)
    assert "3\N{EN DASH}20 Hz" in report.page.text_content("#section .xtitle")


def test_stations_show_their_distances_and_picks_their_residuals(report, written, swarm):
    page, event = report.open(written).page, swarm.events[browsing.STRONG]
    distances = np.linalg.norm(swarm.station_places - event.positions, axis=1)
    nearest = distances.argmin()
    assert (
        page.text_content("#section .ytick")
        == f"{swarm.station_names[nearest]}  {distances[nearest] / 1e3:.1f} km"
    )
    residuals = 1000 * event.onset_residuals[:, nearest]
    assert page.text_content("#section .y2tick").replace("\N{MINUS SIGN}", "-").split() == [
        f"{one:+.0f}" for one in residuals
    ]
    assert report.trace("section", "S pick")[0][0] == pytest.approx(
        event.traveltimes[1, nearest] + residuals[1] / 1e3, abs=1e-3
    )


def test_zoom_survives_another_component_and_gain_but_not_another_event(report, written):
    whole = report.open(written).ranges("section")
    zoomed, vertical = report.drag("section", (0.2, 0.3), (0.6, 0.7)).ranges("section"), nearest_trace(report)
    assert np.ptp(zoomed[0]) < np.ptp(whole[0]) / 2 and np.ptp(zoomed[1]) < np.ptp(whole[1]) / 2
    assert report.click("#components >> text=N or 1").ranges("section") == zoomed
    assert (nearest_trace(report)[1] != vertical[1]).any()
    assert report.press("c", "+").ranges("section") == zoomed
    assert report.press("ArrowUp", "ArrowDown").press("ArrowUp").press("ArrowDown").ranges("section") == whole


def test_page_says_which_stations_and_events_it_left_out_and_how_to_get_them(
    report, written, swarm, tmp_path, monkeypatch
):
    note = report.open(written).text("#left-out")
    assert (
        note == f"30 of 34 stations are shown. For all, run: jaxmse report FOLDER --traces-of {swarm.ids[1]}"
    )
    labels = report.press("ArrowDown").page.locator("#section .ytick").all_text_contents()
    assert report.text("#left-out") == "" and len(labels) == 34
    assert any(label.startswith(browsing.HOSTILE) for label in labels)

    monkeypatch.setattr(content, "BUDGET", 0)
    monkeypatch.setattr(content, "LEAST_FOR_SECTIONS", 200_000)
    recording, middling = (
        browsing.recording(swarm),
        int(np.argsort(swarm.events.snr * swarm.events.probability)[120]),
    )
    recording.traces[3 * 5 + 2] = 0
    swarm.report(tmp_path / "report.html", recording=recording, traces_of=[10])
    assert (tmp_path / "report.html").stat().st_size < written.stat().st_size / 2
    note = report.open(tmp_path / "report.html", f"event={swarm.ids[middling]}").text("#left-out")
    assert "of the 240 events" in note and note.endswith(f"--traces-of {swarm.ids[middling]}")
    assert (
        report.open(tmp_path / "report.html", f"event={swarm.ids[9]}").text("#left-out")
        == "No data on this component at XX.S05."
    )
    with pytest.raises(jaxmse.InputError, match="no event '241'; give an id"):
        swarm.report(tmp_path / "report.html", recording=recording, traces_of=[241])
