"""The Wood-Anderson amplitudes and the stations' magnitudes, as columns."""

from typing import Any

import numpy as np

from ..._types.findings import Findings
from .arrivals import dated


def amplitude_columns(result: Findings, block: slice = slice(0, None)) -> dict[str, list[Any]]:
    """The columns of amplitudes.csv for a `block` of events, by event and then by station."""
    events = result.events[block]
    rows, stations = cells = np.nonzero(np.isfinite(events.wood_anderson))
    times = events.times[rows] + events.wood_anderson_lags[cells]
    return {
        "event": (block.start + rows + 1).tolist(),
        "station": [result.station_names[station] for station in stations],
        "time_s": times.tolist(),
        "time_utc": dated(result.start, times),
        "distance_m": np.linalg.norm(
            events.positions[rows] - result.station_places[stations], axis=1
        ).tolist(),
        "amplitude_nm": events.wood_anderson[cells].tolist(),
        "ml": events.station_magnitudes[cells].tolist(),
        "id": [result.ids[row] for row in block.start + rows],
    }
