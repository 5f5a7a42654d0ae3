"""A made-up swarm whose traces and catalogue are known exactly, and a driver for its report."""

import dataclasses

import month
import numpy as np

import jaxmse

HOSTILE = "</script><img src=x onerror=window.ran=1>"
COUNT, STATIONS, SECONDS, DT = 240, 34, 1200, 0.01
# The second event follows the first so closely that their arrivals mingle, and is 100 times as strong.
WEAK, STRONG = 0, 1


def result():
    random, made = np.random.default_rng(1), month.made_up(COUNT, STATIONS, SECONDS)
    times = np.append([5.0, 7.0], np.linspace(30, SECONDS - 10, COUNT - 2))
    residuals = made.events.onset_residuals.copy()
    residuals[2:][random.random((COUNT - 2, 2, STATIONS)) > random.uniform(0.1, 1, (COUNT - 2, 1, 1))] = (
        np.nan
    )
    events = dataclasses.replace(
        made.events,
        times=times,
        probability=random.uniform(0.3, 1, COUNT),
        snr=np.append([1e4, 1e5], random.uniform(10, 1e3, COUNT - 2)),
        clusters=random.integers(0, 3, COUNT),
        covariances=np.tile([[9e4, 3e4, 0], [3e4, 4e4, 0], [0, 0, 1e4]], (COUNT, 1, 1)),
        onset_residuals=residuals,
    )
    names = (HOSTILE, *made.station_names[1:])
    return dataclasses.replace(
        made, events=events, station_names=names, notes=(HOSTILE,), settings={"band": [3, 20]}
    )


def recording(result, swell=0.0):
    """A wavelet on each P arrival of the first two events, in slight noise, on `swell` of 0.25 Hz."""
    times = DT * np.arange(round(SECONDS / DT))
    traces = 1e-3 * np.random.default_rng(2).standard_normal((STATIONS, 3, len(times)), np.float32)
    for row, size in (WEAK, 1), (STRONG, 100):
        due = result.events.times[row] + result.events.traveltimes[row, 0]
        lags = np.maximum(times[:2000] - due[:, None, None], 0)
        traces[..., :2000] += size * np.sin(2 * np.pi * 8 * lags) * np.exp(-12 * lags)
    traces += swell * np.sin(2 * np.pi * 0.25 * times)
    return jaxmse.Recording(
        traces, DT, result.station_places, component="all", names=result.station_names, start=result.start
    )


class Report:
    """A browser's page. Each action returns once the plots are drawn."""

    def __init__(self, page):
        self.page = page

    def drawn(self):
        self.page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        self.page.wait_for_selector("body[aria-busy=false]")
        return self

    def open(self, path, address=""):
        self.page.goto(f"{path.as_uri()}#{address}")
        return self.drawn()

    def click(self, selector):
        self.page.click(selector)
        return self.drawn()

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
        return self.drawn()

    def fill(self, name, text):
        self.page.fill(f"input[name={name}]", text)
        return self.drawn()

    def select(self, name, label):
        self.page.select_option(f"select[name={name}]", label=label)
        return self.drawn()

    def text(self, selector):
        return self.page.inner_text(selector)

    def listed(self):
        """The numbers of the events on the table's page."""
        return [int(text) for text in self.page.locator("#event-table td:first-child").all_inner_texts()]

    def chosen(self):
        return int(self.text("#event-title").split()[1].rstrip(","))

    def trace(self, plot, name):
        """The x and y of a plot's trace."""
        return self.page.evaluate(
            "([plot, name]) => document.getElementById(plot).data.filter((one) => one.name === name)"
            ".flatMap((one) => [one.x, one.y])",
            [plot, name],
        )

    def marks(self, plot):
        """The trace of a plot's events."""
        return self.page.evaluate(
            "(plot) => document.getElementById(plot).data.find((one) => one.customdata)", plot
        )

    def ranges(self, plot):
        script = (
            "(plot) => ['xaxis', 'yaxis'].map((axis) => document.getElementById(plot).layout[axis].range)"
        )
        return self.page.evaluate(script, plot)

    def drag(self, plot, begin, end):
        """Zoom with the mouse, between two points given as shares of the plot's width and height."""
        box = self.page.locator(f"#{plot} .nsewdrag").first.bounding_box()
        for (across, down), then in (begin, self.page.mouse.down), (end, self.page.mouse.up):
            self.page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"], steps=3)
            then()
        return self.drawn()

    def download(self, selector, folder):
        with self.page.expect_download() as download:
            self.page.click(selector)
        download.value.save_as(path := folder / download.value.suggested_filename)
        return path
