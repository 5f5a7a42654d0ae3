"""Cutting a long recording into overlapping windows, and joining their events again."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from .._inversion.report import Report
from .._inversion.setup import Setup
from .._types.recording import Recording

# A window's length, in margins. A margin holds one event's arrivals across the whole array.
WINDOW_MARGINS = 6
# Events of neighbouring windows within this share of a period, and a wavelength, are the same event.
SAME_TIME = 0.05


class Window(NamedTuple):
    """Samples `first` to `last`. It reports the events with origin times from `begin` to `end`."""

    first: int
    last: int
    begin: float
    end: float

    def cut(self, recording: Recording) -> Recording:
        return dataclasses.replace(recording, traces=recording.traces[:, self.first : self.last])


def plan_windows(recording: Recording, setup: Setup) -> list[Window]:
    """Equal windows. Each has a margin on both sides, whose events it fits but leaves to a neighbour."""
    samples, dt = recording.traces.shape[1], recording.dt
    tail = max(setup.period / 2, setup.period - setup.span / 2)
    margin = math.ceil((setup.traveltime + tail) / dt)
    count = max(math.ceil((samples - 2 * margin) / ((WINDOW_MARGINS - 2) * margin)), 1)
    edges = np.linspace(margin, samples - margin, count + 1).round().astype(int).tolist()
    times = [-math.inf, *(edge * dt for edge in edges[1:-1]), math.inf]
    return [
        Window(edges[index] - margin, edges[index + 1] + margin, times[index], times[index + 1])
        for index in range(count)
    ]


def join_reports(windows: list[Window], reports: list[Report], setup: Setup, dt: float) -> Report:
    """One catalogue on the recording's clock, with an event on the edge of two windows counted once."""
    slack, kept = SAME_TIME * setup.period, list[Report]()
    for window, (events, pulses) in zip(windows, reports):
        events = dataclasses.replace(events, times=events.times + window.first * dt)
        keep = (events.times >= window.begin - slack) & (events.times < window.end + slack)
        if kept:
            earlier = kept[-1].events
            distances = np.linalg.norm(events.positions[:, None] - earlier.positions, axis=-1)
            keep &= ~(
                (distances < setup.wavelength) & (np.abs(events.times[:, None] - earlier.times) < slack)
            ).any(axis=1)
        kept.append(Report(events[keep], pulses[keep]))
    joined = jax.tree.map(lambda *columns: np.concatenate(columns), *kept)
    order = np.argsort(joined.events.times, kind="stable")
    return Report(joined.events[order], joined.pulses[order])
