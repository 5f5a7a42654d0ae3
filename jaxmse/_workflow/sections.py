"""Each event's traces, small enough that hundreds fit in one page."""

import base64
from typing import Any

import numpy as np

from .._signal.causal import band_passed
from .._signal.onsets import UPRIGHT
from .._types.errors import InputError
from .._types.findings import Findings
from .._types.pytree import Array
from .._types.recording import Recording
from .._types.skips import on_traces

# A section shows at most so many stations, evenly by distance, with so many samples to the shortest period.
MOST_STATIONS, SAMPLES_PER_PERIOD = 30, 4
# It reaches this share of its arrivals' spread, and so many pulse widths, before and after them.
ROOM, PULSES = 0.15, 8
# The characters that all sections together may take.
BUDGET = 18_000_000


def require_same(result: Findings, recording: Recording) -> None:
    """Raise unless a result was found in this recording."""
    theirs = recording.traces.shape[1], recording.start
    if theirs != (result.samples, result.start) or not np.isclose(recording.dt, result.dt):
        raise InputError(
            f"the recording has {theirs[0]} samples from {theirs[1] or 'no date'}, and the result's had "
            f"{result.samples} from {result.start or 'no date'}; give the files that were located."
        )


def channels_of(recording: Recording, stations: tuple[str, ...]) -> dict[str, np.ndarray]:
    """For each component's name, each station's row of the recording, or -1."""
    table = np.full((3, len(stations)), -1)
    numbers = {name: number for number, name in enumerate(stations)}
    three = recording.component == "all"
    for row in np.argsort(-np.abs(recording.directions[:, 0])) if three else range(len(recording.names)):
        if (station := numbers.get(recording.names[row])) is not None:
            upright = not three or abs(recording.directions[row, -1]) > UPRIGHT
            table[0 if upright else 1 + int(table[1, station] >= 0), station] = row
    names = ("vertical", "east or first", "north or second") if three else (recording.component,)
    return {name: rows for name, rows in zip(names, table) if (rows >= 0).any()}


def _filtered(recording: Recording, band: list[float], first: int, last: int) -> np.ndarray:
    """Some samples in the band. The filter is causal, so that onsets stand where they were picked."""
    lead = min(first, round(2 / band[0] / recording.dt))
    traces = np.asarray(recording.traces[:, first - lead : last], float)
    return band_passed(traces - traces[:, :1], (band[0], band[1]), recording.dt)[:, lead:]


def _listed(times: Array) -> list[list[float | None]]:
    return [[None if np.isnan(time) else float(f"{time:.5g}") for time in row] for row in times.tolist()]


def _section(
    result: Findings, recording: Recording, places: np.ndarray, channels: list[np.ndarray], row: int
) -> dict[str, Any]:
    event, band, dt = result.events[row], result.settings["band"], result.dt
    distances = np.linalg.norm(places - event.positions, axis=1)
    ranks = np.unique(np.linspace(0, len(places) - 1, MOST_STATIONS).round().astype(int))
    stations = np.argsort(distances)[ranks]
    # A result of an earlier release has no traveltimes, so the section spans any that its model allows.
    predicted = np.zeros((0, len(stations))) if event.traveltimes is None else event.traveltimes[:, stations]
    due = (
        predicted if len(predicted) else np.outer([0.9, 2], distances) / np.mean(result.model.velocity_range)
    )
    # A station that joined a watch later has no traveltimes for the earlier events.
    due = due[np.isfinite(due)]
    room = ROOM * np.ptp(due) + PULSES / (band[1] - band[0])
    origin = float(on_traces(result.skips, event.times))
    ends = (origin + np.array([due.min() - room, due.max() + 2 * room])) / dt
    first = int(np.clip(ends[0], 0, result.samples - 2))
    skip = max(int(1 / (SAMPLES_PER_PERIOD * band[1] * dt)), 1)
    traces = _filtered(recording, band, first, int(np.clip(ends[1], first + 2, result.samples)))[:, ::skip]
    shown = np.array([traces[rows[stations]] * (rows[stations, None] >= 0) for rows in channels])
    scaled = np.round(127 * shown / (np.abs(shown).max(axis=-1, keepdims=True) + 1e-300)).astype(np.int8)
    picked = (
        None if event.onset_residuals is None else _listed(predicted + event.onset_residuals[:, stations])
    )
    return {
        "stations": stations.tolist(),
        "begin": first * dt - origin,
        "dt": skip * dt,
        "traces": [base64.b64encode(component.tobytes()).decode() for component in scaled],
        "predicted": _listed(predicted),
        "picked": picked,
    }


def sections_of(
    result: Findings, recording: Recording, places: np.ndarray, channels: list[np.ndarray]
) -> dict[int, dict[str, Any]]:
    """The sections of as many events as fit, by row: the strongest and the most doubtful, in turn."""
    events, sections, spent = result.events, {}, 0
    doubt = events.snr if events.probability is None else events.probability
    in_turn = np.column_stack([np.argsort(-events.snr), np.argsort(doubt, kind="stable")]).ravel()
    for row in dict.fromkeys(in_turn.tolist()):
        section = _section(result, recording, places, channels, row)
        if (spent := spent + len(str(section))) > BUDGET:
            break
        sections[row] = section
    return sections


def noise_levels(recording: Recording, band: list[float], rows: np.ndarray) -> np.ndarray:
    """The median amplitude in the band of some rows, over a stretch in the middle of the record."""
    middle, half = recording.traces.shape[1] // 2, round(500 / band[1] / recording.dt)
    sizes = np.abs(_filtered(recording, band, max(middle - half, 0), middle + half))
    return np.where(rows >= 0, np.median(sizes[rows], axis=1), np.nan)
