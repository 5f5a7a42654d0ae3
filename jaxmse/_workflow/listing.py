"""The choices that shape the catalogue once the search is done. They name no saved window."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._files.stations.corrections import read_corrections
from .._measure.local_magnitude import IASPEI, LocalScale
from .._types.errors import InputError, positive
from .._types.events import Events
from .._types.names import match_names
from .media import Choice


class Listing(NamedTuple):
    """The fewest stations with arrivals that a listed event has, the local scale, and notes on that."""

    min_stations: int = 0
    scale: LocalScale = LocalScale()
    notes: tuple[str, ...] = ()

    def kept(self, events: Events) -> np.ndarray:
        """Whether each event is listed. A shot always is."""
        if not self.min_stations:
            return np.ones(len(events), bool)
        if events.onset_residuals is None:
            raise InputError("the saved windows hold no arrivals; leave out --min-stations, or delete them.")
        stations = np.isfinite(events.onset_residuals).any(axis=1).sum(axis=1)
        return (stations >= self.min_stations) | (events.shots > 0)


def _corrections(given: Any, stations: list[str]) -> tuple[dict[str, float], list[str]]:
    """Corrections by the recording's names, and the given names that match none."""
    source = f"{given}: " if isinstance(given, str | os.PathLike) else ""
    listed = read_corrections(Path(given)) if source else given
    try:
        values = np.array(list(listed.values()), float) if isinstance(listed, Mapping) else np.full(1, np.nan)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError("ml_corrections must be a table's path, or a mapping from stations to numbers.")
    names = list(map(str, listed))
    rows = match_names(stations, names)
    if all(row is None for row in rows):
        raise InputError(
            f"{source}the corrections are for {', '.join(names[:3])}..., and none of the recording's "
            "stations is among them; give those of this network."
        )
    found = {station: float(values[row]) for station, row in zip(stations, rows) if row is not None}
    return found, [name for row, name in enumerate(names) if row not in rows]


def checked_listing(choice: Choice, min_stations: Any, ml_scale: Any, ml_corrections: Any) -> Listing:
    """What the keywords of `locate` ask for, if this run can give it."""
    recording = choice.recording
    stations, has_arrivals = (
        list(dict.fromkeys(recording.names)),
        getattr(choice.shape, "upward", None) is not None,
    )
    if min_stations is not None:
        if positive(min_stations, "min_stations") % 1 or min_stations > len(stations):
            raise InputError(f"min_stations is {min_stations}; give a whole number, up to {len(stations)}.")
        if not has_arrivals:
            raise InputError("only a run with P and S waves measures arrivals; leave out --min-stations.")
    if ml_scale is None and ml_corrections is None:
        return Listing(int(min_stations or 0))
    if not (getattr(choice.shape, "hears_motion", False) and recording.calibrated):
        raise InputError(
            "a local magnitude needs P and S waves on sensors of known sensitivity; give StationXML or "
            "sensitivities, or leave out --ml-scale and --ml-corrections."
        )
    terms = np.asarray(IASPEI if ml_scale is None else ml_scale)
    if terms.shape != (3,) or terms.dtype.kind not in "fiu" or not np.isfinite(terms).all():
        raise InputError(f"ml_scale is {ml_scale!r}; give the numbers a, b and c, such as {IASPEI}.")
    corrections, unused = ({}, []) if ml_corrections is None else _corrections(ml_corrections, stations)
    notes = [f"No station recorded for the corrections of {', '.join(unused)}."] * bool(unused)
    return Listing(int(min_stations or 0), LocalScale(tuple(terms.tolist()), corrections), tuple(notes))
