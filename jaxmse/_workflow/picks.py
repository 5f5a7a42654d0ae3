"""Laying a user's picks on a recording."""

import dataclasses
import os
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from .._files.results.picks import catalogue_picks, read_picks
from .._files.waveforms.segments import Log
from .._inversion.by_onsets import times_can_place
from .._types.errors import InputError
from .._types.names import match_names
from .._types.skips import on_traces
from .media import Choice


def _stations(picked: list[str], recorded: list[str]) -> list[str]:
    """The recording's name for each picked one, or "". A trace's full code stands for its station."""
    short = {name: name if name in recorded else ".".join(name.split(".")[:2]) for name in set(picked)}
    rows = dict(zip(short, match_names(list(short.values()), recorded)))
    return ["" if (row := rows[name]) is None else recorded[row] for name in picked]


def with_picks(choice: Choice, given: Any, has_shots: bool, zero: datetime | None = None) -> Choice:
    """The choice with those picks in its recording that lie on it, and with notes on the rest.

    Picks without a date count from `zero`, which by default is the recording's start.
    """
    if given is None:
        return choice
    recording, source = choice.recording, f"{given}: " if isinstance(given, str | os.PathLike) else ""
    if not (source or hasattr(given, "events")):
        raise InputError("picks must be the path of a table or of QuakeML, or an ObsPy Catalog.")
    if has_shots or not times_can_place(choice.shape):
        raise InputError(
            "picks need P and S waves under stations that are not in one line or one upright plane, and no "
            "shots; leave out --picks."
        )
    zero = zero or recording.start
    picks = read_picks(Path(given), zero) if source else catalogue_picks(given, zero)
    lead = (recording.start - zero).total_seconds() if zero and recording.start else 0.0
    stations = np.array(_stations(picks.stations.tolist(), list(dict.fromkeys(recording.names))))
    times = on_traces(recording.skips, picks.times - lead)
    faults = {
        "at stations that did not record": stations == "",
        "that are not of a first P or S": picks.phases < 0,
        "at times that were not recorded": ~recording.holds(picks.times - lead),
    }
    log, used = Log(), np.ones(len(times), bool)
    for cause, rows in faults.items():
        for name in picks.stations[rows & used]:
            log.add(f"Left out {np.sum(rows & used)} of the picks, {cause}", str(name))
        used &= ~rows
    picks = dataclasses.replace(picks, stations=stations, times=times)[used & (picks.probabilities > 0)]
    return choice._replace(
        recording=dataclasses.replace(recording, picks=picks), notes=[*choice.notes, *log.notes()]
    )
