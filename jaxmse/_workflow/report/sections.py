"""Each event's record section, small enough that hundreds fit in one page."""

import base64
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._types.findings import Findings
from ..._types.pytree import Array
from .traces import Traces

# A section shows at most so many stations, with so many samples to the shortest period.
MOST_STATIONS, SAMPLES_PER_PERIOD = 30, 4
# It reaches this share of its arrivals' spread, and so many pulse widths, before them, and twice that after.
ROOM, PULSES = 0.15, 12


def _listed(values: Array) -> list[Any]:
    """An array as nested lists, with five digits, and None for NaN."""
    if values.ndim > 1:
        return [_listed(row) for row in values]
    return [None if np.isnan(value) else float(f"{value:.5g}") for value in values.tolist()]


def _some_stations(by_distance: np.ndarray) -> np.ndarray:
    """The nearest stations, which show a weak event best, and as many of the rest, evenly by distance."""
    near = MOST_STATIONS // 2
    if len(by_distance) <= MOST_STATIONS:
        return by_distance
    ranks = np.linspace(near, len(by_distance) - 1, MOST_STATIONS - near).round().astype(int)
    return np.append(by_distance[:near], by_distance[ranks])


def _packed(values: np.ndarray) -> str:
    """Samples between -1 and 1, a byte each. It holds the cube root, so that a gain finds small ones."""
    return base64.b64encode(np.round(127 * np.cbrt(values)).astype(np.int8).tobytes()).decode()


def _neighbours(result: Findings, row: int, stations: np.ndarray, times: np.ndarray) -> list[dict[str, Any]]:
    """The other events that have arrivals among some `times` after this one's origin, and those arrivals."""
    events = result.events
    if events.traveltimes is None:
        return []
    lags = events.times - events.times[row]
    # Twice the length of this event's section leaves room for one that is much farther away.
    near = np.flatnonzero((lags < times[-1]) & (lags > times[0] - 2 * times[-1]))
    found = []
    for other in near[near != row]:
        arrivals = lags[other] + events.traveltimes[other][:, stations]
        is_shown = (arrivals > times[0]) & (arrivals < times[-1])
        if is_shown.any():
            found.append({"row": int(other), "arrivals": _listed(np.where(is_shown, arrivals, np.nan))})
    return found


def _due(predicted: Array, straight: np.ndarray) -> np.ndarray:
    """The traveltimes (phase, station) that a section must span. `straight` are rough ones for P.

    A result of an earlier release predicts none, and a watch has none for a station that joined later.
    """
    if not len(predicted):
        return np.outer([0.9, 2], straight)
    return np.where(np.isfinite(predicted), predicted, straight)


def _section(
    result: Findings, traces: Traces, places: np.ndarray, row: int, *, whole: bool
) -> dict[str, Any]:
    """An event's traces and arrivals, on all stations if it is `whole`. Times count from its origin."""
    event = result.events[row]
    distances = np.linalg.norm(places - event.positions, axis=1)
    stations = np.argsort(distances)
    stations = stations[traces.has_station[stations]]
    stations = stations if whole else _some_stations(stations)
    predicted = np.zeros((0, len(stations))) if event.traveltimes is None else event.traveltimes[:, stations]
    due = _due(predicted, distances[stations] / np.mean(result.model.velocity_range))
    room = ROOM * np.ptp(due) + PULSES * traces.pulse_width
    times, values = traces.around(float(event.times), due.min() - room, due.max() + 2 * room, stations)
    step = max(int(1 / (SAMPLES_PER_PERIOD * traces.band[1] * result.dt)), 1)
    times, values = times[::step], values[..., ::step]
    # Each trace is scaled to this event's own waves, so that a strong neighbour does not hide them.
    begins, ends = due.min(axis=0) - traces.pulse_width, due.max(axis=0) + room
    is_own = (times > begins[:, None]) & (times < ends[:, None])
    peaks, own_peaks = np.abs(values).max(axis=-1), np.abs(values * is_own).max(axis=-1)
    scales = np.divide(peaks, own_peaks, out=np.ones_like(peaks), where=own_peaks > 0) * (peaks > 0)
    residuals = event.onset_residuals
    return {
        "stations": stations.tolist(),
        "distances": _listed(distances[stations]),
        "begin": float(times[0]),
        "dt": step * result.dt,
        "traces": [_packed(component) for component in values / np.where(peaks > 0, peaks, 1)[..., None]],
        "scales": _listed(scales),
        "predicted": _listed(predicted),
        "residuals": None if residuals is None else _listed(residuals[:, stations]),
        "neighbours": _neighbours(result, row, stations, times),
    }


def sections_of(
    result: Findings, traces: Traces, places: np.ndarray, wanted: Sequence[int], budget: int
) -> dict[int, str]:
    """Sections as JSON, by the event's row.

    The `wanted` rows have all their stations. Then come as many as fit in `budget` characters: the strongest
    and the least probable, in turn.
    """
    events = result.events

    def text_of(row: int) -> str:
        return json.dumps(_section(result, traces, places, row, whole=row in wanted), separators=(",", ":"))

    sections = {row: text_of(row) for row in wanted}
    trust = events.snr if events.probability is None else events.probability
    in_turn = np.column_stack([np.argsort(-events.snr), np.argsort(trust, kind="stable")]).ravel()
    for row in in_turn.tolist():
        if row not in sections:
            text = text_of(row)
            if (budget := budget - len(text)) < 0:
                break
            sections[row] = text
    return sections
