"""The data that the report's scripts show."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._files.results.table import event_columns, rounded
from ..._files.spreadsheet import table_text
from ..._types.errors import InputError
from ..._types.findings import Findings
from ..._types.recording import Recording
from .ground import degrees_of, globe_of, north_of
from .sections import sections_of
from .stations import station_columns, stations_of
from .traces import Traces

# The characters that the catalogue and the sections share, so that a month's page opens like an hour's.
# However long the catalogue is, the sections keep the second number.
BUDGET, LEAST_FOR_SECTIONS = 20_000_000, 4_000_000


class Content(NamedTuple):
    """The page reads its `data` as it opens, and each of its `sections` of JSON when that row is chosen."""

    data: dict[str, Any]
    sections: dict[int, str]


def _plain(values: Any) -> list[Any]:
    """A column as a list for JSON, with None for NaN."""
    return [None if value != value else value for value in np.asarray(values).tolist()]


def _rows_named(result: Findings, events: Iterable[int | str] | int | str) -> list[int]:
    """The rows of events that are given by their ids or their numbers."""
    rows = {name: row for row, name in enumerate(result.ids)}
    rows |= {str(row + 1): row for row in range(len(result.events))}
    names = [str(event) for event in ([events] if isinstance(events, int | str) else events)]
    if unknown := [name for name in names if name not in rows]:
        raise InputError(
            f"the result has no event {unknown[0]!r}; give an id from events.csv, or a number from 1 to "
            f"{len(result.events)}."
        )
    return [rows[name] for name in names]


def _noise_unit(recording: Recording | None) -> str:
    if recording is None or not recording.calibrated:
        return "the traces' unit"
    return {"pressure": "Pa", "strain": "strain", "strain_rate": "1/s"}.get(recording.component, "m/s")


def content_of(
    result: Findings,
    recording: Recording | None,
    traces_of: Iterable[int | str],
    statuses: Mapping[str, str],
) -> Content:
    """All that a page shows. `statuses` are those of a watch's events, by id."""
    wanted = _rows_named(result, traces_of)
    if wanted and recording is None:
        raise InputError("traces were asked for, but there is no recording; give the one that was located.")
    columns = rounded(event_columns(result), result.dt)
    if statuses:
        columns["status"] = [statuses.get(name, "") for name in result.ids]
    catalogue = table_text(columns)
    names, places = stations_of(result, recording)
    traces = None if recording is None else Traces.of(result, recording, names)
    stations = station_columns(result, names, places, traces) | degrees_of(result.frame, places)
    budget = max(BUDGET - len(catalogue), LEAST_FOR_SECTIONS)
    sections = {} if traces is None else sections_of(result, traces, places, wanted, budget)
    data = {
        "start": result.start and result.start.timestamp(),
        "seconds": result.elapsed,
        "axes": "xz" if result.model.ndim == 2 else "xyz",
        "band": traces.band if traces else None,
        "globe": globe_of(result.frame, places),
        "north_deg": north_of(result.frame, places),
        "datum": result.frame and result.frame.datum,
        "catalogue": catalogue,
        "stations": {name: _plain(values) for name, values in stations.items()},
        "noise_unit": _noise_unit(recording),
        "components": traces.components if traces else (),
        "recorded_stations": int(traces.has_station.sum()) if traces else 0,
        "notes": result.notes,
        "settings": {name: json.dumps(value) for name, value in result.settings.items()},
    }
    return Content(data, sections)
