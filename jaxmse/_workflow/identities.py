"""Telling which events of two catalogues are the same, so that they keep their ids."""

import dataclasses
from typing import TypeVar

import numpy as np

from .._signal.onsets import APART
from .._signal.traces import PULSE_WIDTHS
from .._types.events import Events, on_stations
from .._types.findings import Findings
from .._types.ids import new_serials, prefix_of, recounted
from .._types.recording import Recording

# So many first samples tell undated records apart.
FIRST_SAMPLES = 2000

Found = TypeVar("Found", bound=Findings)


def id_prefix(recording: Recording) -> str:
    """The prefix of the ids of a recording's events."""
    traces = () if recording.start else np.asarray(recording.traces[:, :FIRST_SAMPLES], float)
    return prefix_of(recording.receivers, recording.frame, traces)


def _apart(one: Events, others: Events, width: float, speed: float) -> np.ndarray:
    """How far the arrivals of some `others` are from those of `one` event, over what one event's may be.

    Arrivals are compared, and not origins, since place and origin time trade off. `width` is a pulse's, in s.
    """
    lags, span = others.times - one.times, PULSE_WIDTHS * width
    if one.traveltimes is None or others.traveltimes is None:
        return (np.abs(lags) + np.linalg.norm(others.positions - one.positions, axis=1) / speed) / span
    differences = np.abs(lags[:, None, None] + others.traveltimes - one.traveltimes).reshape(len(others), -1)
    by_prediction = np.ma.median(np.ma.masked_invalid(differences), axis=1).filled(np.inf) / span
    if one.onset_residuals is None or others.onset_residuals is None:
        return by_prediction
    # Two rows that share most of their onsets are one event, even if one of them took its P for S.
    own = one.traveltimes + one.onset_residuals
    theirs = lags[:, None, None] + others.traveltimes + others.onset_residuals
    shared = (np.abs(theirs[:, :, None] - own) < APART * width).any(axis=2).sum(axis=(1, 2))
    fewer = np.minimum(np.isfinite(theirs).sum(axis=(1, 2)), np.isfinite(own).sum())
    return np.minimum(by_prediction, 2 * (1 - shared / np.maximum(fewer, 1)) + by_prediction / PULSE_WIDTHS)


def same_events(result: Findings, earlier: Events, stations: tuple[str, ...]) -> np.ndarray:
    """For each of a result's events, its row among some `earlier` ones on the same clock, or -1.

    `stations` name the earlier events' columns. No row is given twice.
    """
    events, rows = result.events, np.full(len(result.events), -1)
    columns = {name: column for column, name in enumerate(stations)}
    earlier = on_stations(earlier, [columns.get(name, -1) for name in result.station_names])
    width, speed = 1 / float(np.ptp(result.settings["band"])), float(np.mean(result.model.velocity_range))
    order, pairs = np.argsort(earlier.times), list[tuple[float, int, int]]()
    for row, event in enumerate(events):
        reach = PULSE_WIDTHS * width + (0 if event.traveltimes is None else np.nanmax(event.traveltimes))
        first, last = np.searchsorted(earlier.times, [event.times - reach, event.times + reach], sorter=order)
        if len(near := order[first:last]):
            pairs += zip(_apart(event, earlier[near], width, speed), [row] * len(near), near)
    matched = set()
    for apart, row, other in sorted(pairs):
        if apart < 1 and rows[row] < 0 and other not in matched:
            rows[row] = other
            matched.add(other)
    return rows


def with_serials(result: Found, rows: np.ndarray, serials: np.ndarray) -> Found:
    """A result whose events have those `rows` of some `serials`. At row -1, an event gets a new one."""
    own = np.append(serials, np.nan)[rows]
    own[rows < 0] = new_serials(result.events.times[rows < 0], result.start, serials)
    return dataclasses.replace(result, events=dataclasses.replace(result.events, serials=own))


def with_ids_of(result: Found, earlier: Findings) -> Found:
    """A result whose events keep their ids from an `earlier` one, if that is of the same record."""
    is_same_record = result.start is not None or result.given.get("recordings") == earlier.given.get(
        "recordings"
    )
    shares_stations = not set(result.station_names).isdisjoint(earlier.station_names)
    is_alike = result.model.ndim == earlier.model.ndim and (result.start is None) == (earlier.start is None)
    if earlier.events.serials is None or not (is_same_record and shares_stations and is_alike):
        return result
    shift = (earlier.start - result.start).total_seconds() if earlier.start and result.start else 0.0
    events = dataclasses.replace(earlier.events, times=earlier.events.times + shift)
    rows = same_events(result, events, earlier.station_names)
    if (rows < 0).all():
        return result
    named = dataclasses.replace(
        with_serials(result, rows, recounted(events.serials, earlier.start, result.start)),
        id_prefix=earlier.id_prefix,
    )
    if result.repeats is None:
        return named
    first = dataclasses.replace(result.repeats.first, serials=named.events.serials[result.repeats.rows])
    return dataclasses.replace(named, repeats=result.repeats._replace(first=first))
