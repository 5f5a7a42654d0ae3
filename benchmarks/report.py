"""How fast the report opens and answers in Chromium, for an hour's catalogue and for a month's."""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from common import print_row
from month import made_up
from playwright.sync_api import sync_playwright

import jaxmse
from jaxmse._types.recording import Unread

STATIONS = 20
DRAWN = "body[aria-busy=false]"


class Noise(Unread):
    """Traces of any length, which are made up as they are read."""

    def __init__(self, channels, samples):
        self.shape = channels, samples

    def __getitem__(self, index):
        shape = np.broadcast_to(0, self.shape)[index].shape
        return np.random.default_rng(0).standard_normal(shape, np.float32)


def write(path, count, seconds):
    """Write the report of so many events, and return the seconds that it took."""
    result = made_up(count, STATIONS, seconds)
    recording = jaxmse.Recording(
        Noise(3 * STATIONS, result.samples),
        result.dt,
        result.station_places.repeat(3, axis=0),
        component="all",
        directions=np.tile(np.diag([1.0, 1, -1]), (STATIONS, 1)),
        names=np.repeat(result.station_names, 3).tolist(),
        start=result.start,
    )
    start = time.perf_counter()
    result.report(path, recording=recording)
    return time.perf_counter() - start


def seconds_until_drawn(page, action, *arguments):
    start = time.perf_counter()
    action(*arguments)
    page.wait_for_selector(DRAWN)
    return time.perf_counter() - start


def browse(browser, path):
    """The seconds to open a page, to go to the next event, and to apply a filter."""
    page = browser.new_page(viewport={"width": 1280, "height": 720}, offline=True)
    times = [
        seconds_until_drawn(page, page.goto, path.as_uri()),
        seconds_until_drawn(page, page.keyboard.press, "ArrowDown"),
        seconds_until_drawn(page, page.fill, "[name=magnitude]", "0.1"),
    ]
    page.close()
    return times


def main():
    print_row("events | MB | written, s | opens, s | next event, s | a filter, s", heading=True)
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as driver:
        program = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = driver.chromium.launch(executable_path=program, args=["--disable-gpu"])
        for count, seconds in (70, 3600), (50_000, 30 * 86400):
            path = Path(scratch, f"{count}.html")
            writing = write(path, count, seconds)
            medians = np.median([browse(browser, path) for _ in range(5)], axis=0)
            size = path.stat().st_size / 1e6
            print_row(count, f"{size:.0f}", f"{writing:.0f}", *(f"{one:.2f}" for one in medians))


if __name__ == "__main__":
    main()
