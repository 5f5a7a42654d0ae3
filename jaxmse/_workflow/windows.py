"""Cutting a long recording into overlapping windows, and joining their events again."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from .._measure.uncertainty import relative_covariances
from .._types.events import Events, joined
from .._types.findings import Outcome
from .._types.recording import ACOUSTIC, Recording

# A window's length, in margins. A margin holds one event's arrivals across the whole array. The search from
# coarse to fine costs little for each second, and its windows are longer, so that they overlap less.
WINDOW_MARGINS, ELASTIC_MARGINS = 6, 14
# A stretch of up to so many margins is learnt from whole. One with too few events grows by this factor.
WHOLE_MARGINS, LEARNING_GROWTH = 30, 8
# Events of neighbouring windows within this share of a period, and a wavelength, are the same event.
SAME_TIME = 0.05


class Window(NamedTuple):
    """Samples `first` to `last`. It reports the events with origin times from `begin` to `end`."""

    first: int
    last: int
    begin: float = -math.inf
    end: float = math.inf

    def cut(self, recording: Recording) -> Recording:
        """Its part of a recording. Traces that are still in their files stay there."""
        traces = recording.traces
        part = (
            traces.part(self.first, self.last)
            if hasattr(traces, "part")
            else traces[:, self.first : self.last]
        )
        picks = recording.picks and recording.picks.between(
            self.first * recording.dt, self.last * recording.dt
        )
        return dataclasses.replace(recording, traces=part, skips=(), picks=picks)

    def shots(self, shots: Events | None, dt: float) -> Events | None:
        """The shots in it, on its clock."""
        if shots is None:
            return None
        inside = shots[(shots.times >= self.first * dt) & (shots.times < self.last * dt)]
        return dataclasses.replace(inside, times=inside.times - self.first * dt)


def margin_of(shape: Any, dt: float) -> int:
    """The samples that hold one event, for a medium or an acoustic set-up."""
    return math.ceil((shape.traveltime + max(shape.period / 2, shape.period - shape.span / 2)) / dt)


def is_short(samples: int, recording: Recording, shape: Any) -> bool:
    """Whether so many samples can be learnt from whole."""
    return samples <= WHOLE_MARGINS * margin_of(shape, recording.dt)


def core_of(recording: Recording, shape: Any) -> int:
    """The samples of a window whose events are its own."""
    margins = WINDOW_MARGINS if recording.component in ACOUSTIC else ELASTIC_MARGINS
    return (margins - 2) * margin_of(shape, recording.dt)


def windows_between(edges: list[int], recording: Recording, shape: Any) -> list[Window]:
    """The windows that meet at some samples. Each also fits a margin beyond, but lists none of it."""
    margin, times = (
        margin_of(shape, recording.dt),
        [-math.inf, *(edge * recording.dt for edge in edges), math.inf],
    )
    firsts, lasts = (
        [0, *(edge - margin for edge in edges)],
        [*(edge + margin for edge in edges), recording.traces.shape[1]],
    )
    return list(map(Window, firsts, lasts, times, times[1:]))


def plan_windows(recording: Recording, shape: Any) -> list[Window]:
    """Windows of one length, which meet at its multiples from 1970, or from the start of an undated record.

    So they do not depend on where a record ends, nor on where a dated one begins. A record that is no longer
    than one window is not cut.
    """
    samples, margin, core = (
        recording.traces.shape[1],
        margin_of(shape, recording.dt),
        core_of(recording, shape),
    )
    since_epoch = round(recording.start.timestamp() / recording.dt) if recording.start else 0
    edges = [edge for edge in range(-since_epoch % core, samples - margin, core) if edge > margin]
    return windows_between(edges if samples > core + 2 * margin else [], recording, shape)


def learning_counts(windows: list[Window], recording: Recording, shape: Any) -> list[int]:
    """Counts of first windows, from the most that can be learnt from whole, and then growing, to all."""
    counts = [sum(is_short(window.last, recording, shape) for window in windows)]
    while counts[-1] < len(windows):
        counts.append(min(LEARNING_GROWTH * counts[-1], len(windows)))
    return counts


def join_outcomes(
    windows: list[Window], outcomes: list[Outcome], shape: Any, dt: float
) -> tuple[Events, np.ndarray]:
    """One catalogue on the recording's clock, with an event on the edge of two windows counted once."""
    slack, parts, pulses, shared = SAME_TIME * shape.period, list[Events](), [], []
    for window, outcome in zip(windows, outcomes):
        events = dataclasses.replace(outcome.events, times=outcome.events.times + window.first * dt)
        keep = (events.times >= window.begin - slack) & (events.times < window.end + slack)
        if parts:
            distances = np.linalg.norm(events.positions[:, None] - parts[-1].positions, axis=-1)
            reach = shape.wavelength + 3 * np.sqrt(np.trace(events.covariances, axis1=1, axis2=2))[:, None]
            keep &= ~(
                (distances < reach) & (np.abs(events.times[:, None] - parts[-1].times) < 2 * slack)
            ).any(axis=1)
        parts.append(events[keep])
        pulses.append(outcome.pulses[keep])
        shared += [None if outcome.shared is None else outcome.shared[keep]] * bool(keep.any())
    events = joined(parts)
    relative = events.covariances
    if shared and all(part is not None for part in shared):
        relative = relative_covariances(
            events.positions,
            events.covariances,
            np.concatenate([np.asarray(part) for part in shared]).astype(float),
        )
    order = np.argsort(events.times, kind="stable")
    return dataclasses.replace(events, relative_covariances=relative)[order], np.concatenate(pulses)[order]
