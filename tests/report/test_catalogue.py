"""The report's map, table and filters, on one screen."""

import dataclasses

import browsing
import month
import numpy as np
import pytest

from jaxmse._files.stations.geometry import from_geographic
from jaxmse._types.recording import Frame

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("report")]


def is_inside(inner, outer):
    return all(
        outer[at] - 1 <= inner[at] and inner[at] + inner[size] <= outer[at] + outer[size] + 1
        for at, size in (("x", "width"), ("y", "height"))
    )


def test_map_table_and_traces_share_one_screen_and_all_mark_the_chosen_event(report, written, swarm):
    table, row = swarm.table(), 150
    page = report.open(written, f"event={swarm.ids[row - 2]}").press("ArrowDown", "ArrowDown").page
    screen = {"x": 0, "y": 0, "width": 1280, "height": 720}
    for selector, height in ("#map", 240), ("#event-list", 180), ("#section", 450), ("#event-facts", 10):
        box = page.locator(selector).bounding_box()
        assert is_inside(box, screen) and box["height"] > height
    assert is_inside(*(page.locator(one).bounding_box() for one in ("tr.chosen", "#event-list")))
    assert page.eval_on_selector("#event-list", "(list) => list.scrollWidth <= list.clientWidth")
    facts = report.text("#event-facts")
    for name, column, digits in (
        ("Mw", "mw", 2),
        ("probability", "probability", 3),
        ("gap", "gap_deg", 0),
        ("rms", "rms_s", 4),
    ):
        assert f"{name} {round(table[column][row], digits):g}" in facts
    for plot, columns in ("map", ("longitude", "latitude")), ("xz", ("x_m", "z_m")), ("yz", ("y_m", "z_m")):
        assert np.ravel(report.trace(plot, "chosen")) == pytest.approx(
            [table[one][row] for one in columns], rel=1e-3, abs=1e-5 if plot == "map" else 1
        )
    assert abs(
        np.datetime64(report.trace("timeline", "chosen")[0][0]) - np.datetime64(table["time_utc"][row][:-1])
    ) < np.timedelta64(1, "ms")
    magnitudes = np.round(table["mw"], 2)
    assert report.trace("frequency", "chosen") == [[magnitudes[row]], [np.sum(magnitudes >= magnitudes[row])]]


def test_click_on_a_mark_takes_the_table_to_its_event(report, written, swarm):
    page = report.open(written).fill("stations", "0").page
    # Of the events beyond the first page, the largest has no other mark near it.
    row = 100 + int(swarm.events.magnitudes[100:].argmax())
    position = report.marks("timeline")["customdata"].index(row)
    box = page.locator("#timeline .trace").first.locator(".point").nth(position).bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, delay=100)
    assert report.drawn().chosen() == row + 1 and report.text("tr.chosen").split()[0] == str(row + 1)
    assert report.press("ArrowDown").chosen() == row + 2


def test_filter_keeps_the_ellipse_and_the_next_click(report, written, swarm):
    page = report.open(written).page
    page.type("input[name=magnitude]", "1.2")
    # Its longitudes and latitudes go back to metres by another way than they came.
    longitudes, latitudes = map(np.array, report.drawn().trace("map", "90% ellipse"))
    offsets = from_geographic(swarm.frame, longitudes, latitudes) - swarm.events.positions[1, :2]
    squares = np.einsum("pa,ab,pb->p", offsets, np.linalg.inv(swarm.events.covariances[1, :2, :2]), offsets)
    assert squares == pytest.approx(4.605, rel=0.02) and "outside the filters" in report.text("#event-facts")
    wanted = report.listed()[2]
    page.click("#event-table tbody tr:nth-child(3)", delay=200)
    assert report.drawn().chosen() == wanted


def test_filters_keep_the_rows_of_the_catalogue_that_pass(report, written, swarm):
    table = {name: np.array(values) for name, values in swarm.table().items()}
    filters = [
        ("gap", "60.5", table["gap_deg"] < 60.5),
        ("rms", "0,02105", table["rms_s"] < 0.02105),
        ("stations", "25", table["stations"] >= 25),
        ("from", "2024-03-01 00:03", table["time_s"] >= 180),
        ("before", "2024-03-01T00:12:30Z", table["time_s"] < 750),
    ]
    report.open(written)
    passing = np.ones(len(swarm.events), bool)
    for name, text, passes in filters:
        assert (passing & ~passes).any()
        passing &= passes
        assert report.fill(name, text).text("#shown").startswith(f"{passing.sum()} of")
    assert report.listed() == table["event"][passing].tolist()
    assert sorted(report.marks("map")["customdata"]) == np.flatnonzero(passing).tolist()
    edges, counts = report.trace("frequency", "at least")
    assert counts == [np.sum(np.round(table["mw"][passing], 2) >= edge - 1e-9) for edge in edges]
    assert report.click("#clear-filters").text("#shown").startswith("240 of")


def test_legend_explains_colour_and_size_and_times_are_in_utc(report, written, swarm):
    page = report.open(written).page
    marks = report.marks("map")
    pairs = set(zip(swarm.events.clusters[marks["customdata"]], marks["marker"]["color"]))
    assert len(pairs) == len({colour for _, colour in pairs}) == 3
    legend = page.locator("#map .legendtext").all_text_contents()
    assert {"cluster", "1", "2", "none", "Mw", f"{swarm.events.magnitudes.max():.1f}"} <= set(legend)
    assert "00:20:00" in report.select("colour", "time").page.locator("#map .legendtext").all_text_contents()
    assert "00:10" in "".join(page.locator("#timeline .xtick").all_text_contents())
    assert "46°" in page.locator("#map .ytick").all_text_contents()
    report.click("[data-tab=notes]")
    assert browsing.HOSTILE in report.text("#note-list") and page.evaluate("window.ran") is None


def test_north_is_true_north_and_the_antimeridian_splits_nothing(report, swarm, tmp_path):
    # A transverse Mercator map, 3 degrees east of its central meridian at 60 degrees north.
    frame = Frame("+proj=tmerc +lon_0=177 +lat_0=60 +x_0=-167400 +y_0=-3800 +datum=WGS84", 0.0)
    dataclasses.replace(swarm, frame=frame, settings={}).report(tmp_path / "report.html")
    longitudes, _ = report.open(tmp_path / "report.html").trace("map", "station")
    assert np.ptp(longitudes) < 0.5 and np.abs(longitudes).min() < 180 < np.abs(longitudes).max()
    arrow = report.select("axes", "metres").page.evaluate(
        "document.getElementById('map').layout.annotations[0]"
    )
    west_of_y = np.degrees(np.arctan2(arrow["ax"], arrow["ay"]))
    assert arrow["text"] == "N" and west_of_y == pytest.approx(3 * np.sin(np.radians(60)), abs=0.05)


def test_month_draws_a_bounded_number_of_marks_and_a_zoom_draws_more(report, tmp_path):
    result = month.made_up(20_000, 6, 30 * 86400)
    result.report(tmp_path / "report.html")
    report.open(tmp_path / "report.html")
    rows = report.marks("map")["customdata"]
    assert report.text("#shown") == "20000 of 20000 events shown" and len(report.listed()) == 100
    assert report.page.locator(".point").count() < 2500 and "Zoom for more" in report.text("#crowding")
    assert {result.events.magnitudes.argmax(), result.events.positions[:, 0].argmax()} <= set(rows) | set(
        report.marks("xz")["customdata"]
    )
    before = set(report.marks("timeline")["customdata"])
    report.drag("timeline", (0.5, 0.01), (0.6, 0.99)).drawn()
    after = report.marks("timeline")["customdata"]
    assert len(set(after) - before) > 50 and np.ptp(result.events.times[after]) < 4 * 86400


def test_result_without_events_opens(report, swarm, tmp_path):
    empty = dataclasses.replace(swarm, events=swarm.events[:0], pulses=swarm.pulses[:0])
    empty.report(tmp_path / "report.html", recording=browsing.recording(swarm))
    assert (
        report.open(tmp_path / "report.html").press("a", "ArrowDown").text("#event-title")
        == "No event was found"
    )
    assert (
        report.click("[data-tab=stations]").page.locator("#station-table tbody tr").count()
        == browsing.STATIONS
    )
