"""Picks from elsewhere: a table, or QuakeML."""

import glob
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..._types.picks import Picks
from ..access import extra_module, reading
from ..spreadsheet import SECONDS, Vocabulary, decode, read_table
from ..stations.tables import VOCABULARY as STATIONS
from ..stations.tables import names_with_networks
from .shots import times_of

VOCABULARY: Vocabulary = {
    "station": (("station", "sta", "stn", "receiver", "traceid"), STATIONS["station"][1]),
    "network": STATIONS["network"],
    "phase": (("phase",), {"": 1.0, "hint": 1.0, "type": 1.0, "name": 1.0}),
    "date": (("timeutc", "utc", "datetime", "peaktime", "phasetime", "picktime"), {"": 1.0, "utc": 1.0}),
    "time": (("time",), SECONDS),
    "event": (("event",), {"": 1.0, "id": 1.0, "idx": 1.0, "index": 1.0, "number": 1.0}),
    "probability": (("probability", "prob", "phasescore"), {"": 1.0}),
}
# The names of first arrivals, by their phase.
FIRST_ARRIVALS = {wave + path: phase for phase, wave in enumerate("PS") for path in ("", "G", "N", "B", "1")}


def _picks(stations: Any, phases: Any, times: Any, events: Any, probabilities: Any) -> Picks:
    """From a file's columns. Any phase but a first P or S is -1, and so is an event with no name."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(events))} | {"": -1, "-1": -1}
    kinds = [FIRST_ARRIVALS.get(phase.strip().upper(), -1) for phase in phases]
    return Picks(
        np.array(stations, str),
        np.array(kinds, int),
        np.array(times, float),
        np.array([numbers[name] for name in events], int),
        np.array(probabilities, float),
    )


def _from_table(text: str, start: datetime | None) -> Picks:
    table = read_table(
        text,
        VOCABULARY,
        lambda found: {"station", "phase"} <= found and bool(found & {"time", "date"}),
        "station, phase and time_utc",
    )
    events = table.text("event") if "event" in table else [""] * len(table.rows)
    probabilities = table.numbers("probability", 1.0)
    if (wrong := (probabilities < 0) | (probabilities > 1)).any():
        row = int(wrong.argmax())
        raise InputError(
            f"line {table.rows[row][0]}: the probability is {probabilities[row]:g}; give 0 to 1."
        )
    # A date holds for any cut of the record, so it is preferred.
    times = times_of(table, start, dated="date" in table and (start is not None or "time" not in table))
    return _picks(names_with_networks(table), table.text("phase"), times, events, probabilities)


def catalogue_picks(catalogue: Any, start: datetime | None) -> Picks:
    """Those of an ObsPy `Catalog` that were not rejected. An event with no origin is only a list of picks."""
    if start is None:
        raise InputError("the recording has no date; give a table with time_s, from its first sample.")
    rows = []
    for number, event in enumerate(catalogue):
        origin = event.preferred_origin() or (event.origins or [None])[0]
        phases = {str(arrival.pick_id): arrival.phase for arrival in (origin.arrivals if origin else ())}
        for pick in event.picks:
            if (
                pick.evaluation_status != "rejected"
                and pick.time is not None
                and pick.waveform_id is not None
            ):
                stream, date = pick.waveform_id, pick.time.datetime.replace(tzinfo=UTC)
                name = ".".join(filter(None, [stream.network_code, stream.station_code]))
                phase = phases.get(str(pick.resource_id)) or pick.phase_hint or ""
                rows.append((name, phase, (date - start).total_seconds(), str(number) * bool(origin), 1.0))
    if not rows:
        raise InputError("it holds no picks; export the events with their picks.")
    return _picks(*zip(*rows))


def read_picks(path: Path, start: datetime | None) -> Picks:
    """A file's picks, with its own names of stations, and with times that have elapsed since `start`."""
    with reading(path):
        if not (text := decode(path)).lstrip().startswith("<"):
            return _from_table(text, start)
        if "<!ENTITY" in text:
            raise InputError("it defines XML entities, which QuakeML does not; export it again.")
        obspy = extra_module("obspy")
        try:
            catalogue = obspy.read_events(glob.escape(str(path.resolve())), format="QUAKEML")
        except Exception as error:  # ObsPy raises anything, plain Exception included.
            raise InputError(f"it cannot be read as QuakeML ({error}); export it again.") from error
        return catalogue_picks(catalogue, start)
