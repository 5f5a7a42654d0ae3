"""The report, in a real browser."""

import dataclasses
import shutil

import fullspace
import jax
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import jaxmse
from jaxmse._cli.main import main

pytestmark = pytest.mark.slow

HOSTILE = "</script><img src=x onerror=window.ran=1>"
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def located():
    recording = fullspace.recording()
    recording = dataclasses.replace(recording, names=(HOSTILE,) * 3 + recording.names[3:], notes=(HOSTILE,))
    return jaxmse.locate(recording, fullspace.PROFILE, **fullspace.BOX), recording


@pytest.fixture
def page():
    """A page that may raise no error, and ask for nothing but its own file."""
    if (browser := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not on the PATH")
    faults = []
    with sync_playwright() as driver:
        opened = driver.chromium.launch(executable_path=browser, args=OFFLINE).new_page(offline=True)
        opened.on("pageerror", faults.append)
        opened.on("request", lambda asked: asked.url.endswith("report.html") or faults.append(asked.url))
        yield opened
    assert not faults


def first_cells(page):
    return page.locator("#event-table tr td:first-child").all_inner_texts()


def test_events_can_be_sorted_filtered_and_looked_at(located, page, tmp_path):
    result, recording = located
    result.report(tmp_path / "report.html", recording=recording)
    page.goto((tmp_path / "report.html").as_uri())
    page.click("#event-table th:has-text('mw')")
    assert first_cells(page) == ["2", "1"]
    page.click("#event-table tr:nth-child(2)")
    assert page.inner_text("#event-title").startswith("Event 2") and page.is_visible("#mechanism")
    marks = page.evaluate(
        "Object.fromEntries(document.getElementById('section').data.map(one => [one.name, one.x]))"
    )
    distances = np.sort(np.linalg.norm(fullspace.STATIONS - fullspace.POSITIONS[1], axis=1))
    assert marks["S predicted"] == pytest.approx(distances / fullspace.VS, abs=0.003)
    assert np.nanmedian(np.abs(np.array(marks["S picked"], float) - distances / fullspace.VS)) < 0.01
    assert page.locator("#xz .shapelayer path").count() == 1
    page.fill("#least-magnitude", "-0.65")
    page.press("#least-magnitude", "Enter")
    assert first_cells(page) == ["1"]
    assert HOSTILE in page.locator("#section .ytick text").all_text_contents()
    page.click("nav >> text=Stations")
    assert HOSTILE in page.inner_text("#station-table") and page.evaluate("window.ran") is None


def test_five_thousand_events_fit_and_the_page_says_what_it_left_out(located, page, tmp_path):
    result, recording = located
    many = jax.tree.map(lambda column: np.repeat(column, 2500, axis=0), result.events)
    dataclasses.replace(result, events=many).report(tmp_path / "report.html", recording=recording)
    assert (tmp_path / "report.html").stat().st_size < 30e6
    page.goto((tmp_path / "report.html").as_uri())
    assert page.inner_text("#shown") == "5000 of 5000 events shown" and len(first_cells(page)) == 200
    page.evaluate("choose(events.event.findIndex((_, row) => !data.sections[row]))")
    assert "of the 5000 events" in page.inner_text("#no-traces")


def test_command_replaces_only_its_own_page_and_refuses_another_recording(located, tmp_path, capsys):
    result, recording = located
    result.save(tmp_path)
    assert main(["report", str(tmp_path)]) == main(["report", str(tmp_path)]) == 0
    assert "no traces" in capsys.readouterr().err
    with pytest.raises(jaxmse.InputError, match="give the files that were located"):
        result.report(
            tmp_path / "other.html", recording=dataclasses.replace(recording, traces=recording.traces[:, 1:])
        )
    result.save(tmp_path, overwrite=True)
    assert not (tmp_path / "report.html").exists()
    (tmp_path / "report.html").write_text("mine")
    result.save(tmp_path, overwrite=True)
    assert main(["report", str(tmp_path)]) == 2 and (tmp_path / "report.html").read_text() == "mine"


def test_printed_table_fits_a_terminal(located):
    far = dataclasses.replace(
        located[0].events, positions=located[0].events.positions + np.array([5e5, 6e6, 0])
    )
    lines = repr(dataclasses.replace(located[0], events=far)).splitlines()
    assert max(map(len, lines)) <= 100 and "mw" in lines[1] and len(lines) == 4
