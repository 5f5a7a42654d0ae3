"""The measured onsets as columns, and what they say of each event's quality."""

from datetime import datetime
from typing import Any

import numpy as np

from ..._types.findings import Findings
from ..._types.pytree import Array

PHASES = ("P", "S")


def dated(start: datetime | None, times: Array) -> list[str]:
    """Times from a recording's start in ISO 8601, or empty where it has no date."""
    if start is None:
        return [""] * len(times)
    lags = np.round(1e6 * np.asarray(times, float)).astype(np.int64).astype("timedelta64[us]")
    moments = np.datetime64(start.replace(tzinfo=None), "us") + lags
    return np.datetime_as_string(moments, timezone="UTC").tolist()


def arrival_columns(result: Findings, block: slice = slice(0, None)) -> dict[str, list[Any]]:
    """The columns of arrivals.csv for a `block` of events, by event and then by time."""
    events = result.events[block]
    none = np.zeros((len(events), 0, 0))
    residuals, sigmas, traveltimes = (
        (none,) * 3
        if events.onset_residuals is None
        else (events.onset_residuals, events.onset_sigmas, events.traveltimes)
    )
    times = events.times[:, None, None] + traveltimes + residuals
    picked = np.argwhere(np.isfinite(times))
    rows, phases, stations = cells = tuple(picked[np.lexsort((times[*picked.T], picked[:, 0]))].T)
    return {
        "event": (block.start + rows + 1).tolist(),
        "station": [result.station_names[station] for station in stations],
        "phase": [PHASES[phase] for phase in phases],
        "time_s": times[cells].tolist(),
        "time_utc": dated(result.start, times[cells]),
        "sigma_s": sigmas[cells].tolist(),
        "residual_s": residuals[cells].tolist(),
        "id": [result.ids[row] for row in block.start + rows],
    }


def _gap(offsets: np.ndarray) -> float:
    """The widest angle, in degrees, in which none of some offsets points."""
    azimuths = np.sort(np.degrees(np.arctan2(offsets[:, 0], offsets[:, 1])))
    return float(np.diff(azimuths, append=azimuths[0] + 360).max()) if len(azimuths) else 360.0


def quality_columns(result: Findings) -> dict[str, Any]:
    """For each event: its stations and arrivals, their azimuthal gap and their root-mean-square residual."""
    events = result.events
    picked = np.isfinite(events.onset_residuals)
    heard, counts = picked.any(axis=1), picked.sum(axis=(1, 2))
    squares = np.nansum(events.onset_residuals**2, axis=(1, 2))
    return {
        "stations": heard.sum(axis=1),
        "arrivals": counts,
        "gap_deg": [
            _gap(result.station_places[own] - place)
            for own, place in zip(np.asarray(heard), events.positions)
        ],
        "rms_s": np.sqrt(squares / np.where(counts, counts, np.nan)),
    }
