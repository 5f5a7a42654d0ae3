"""Checking what `locate` is given beside the model."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._files.results.shots import read_shots
from .._files.results.terms import read_station_terms
from .._files.waveforms.recording import read_recording
from .._types.errors import InputError
from .._types.events import Events
from .._types.recording import Recording
from .._types.skips import on_traces
from .._types.terms import StationTerms
from .media import Choice

# Samples of a long record that are looked at, here and there, to see that it is not empty.
GLIMPSE = 20_000


def laid_on(recording: Any, fibre: Any) -> Recording:
    """A recording, or a fibre's read along its path."""
    if fibre is not None and not isinstance(recording, Recording):
        return read_recording(recording, fibre=fibre)
    if fibre is not None:
        raise InputError(
            "this recording already has its receivers; give fibre= to read_recording, or give the file here."
        )
    if not isinstance(recording, Recording):
        raise InputError(
            f"locate takes a Recording, not {type(recording).__name__}; make one with read_recording or "
            "Recording(...)."
        )
    return recording


def require_signal(recording: Recording) -> None:
    """Raise unless enough traces vary to locate anything."""
    needed, varying = recording.receivers.shape[1] + 1, np.zeros(len(recording.receivers), bool)
    for first in range(0, recording.traces.shape[1], GLIMPSE):
        varying |= np.ptp(recording.traces[:, max(first - 1, 0) : first + GLIMPSE], axis=1) > 0
        if varying.sum() >= needed:
            return
    raise InputError(
        f"the traces are empty: only {varying.sum()} are not constant, and a location needs {needed}. Check "
        "the export."
    )


def checked_shots(shots: Any, choice: Choice) -> Events | None:
    """Shots that lie in the record and in the region searched."""
    if shots is None:
        return None
    recording, shape, source = choice.recording, choice.shape, ""
    if isinstance(shots, str | os.PathLike):
        source, shots = f"{shots}: ", read_shots(Path(shots), recording)
    if not isinstance(shots, Events) or shots.positions.shape[1] != recording.receivers.shape[1]:
        raise InputError("shots must be a table, or Events with as many coordinates as the receivers.")
    low, high = shape.bounds + shape.model.origin
    for number, shot in enumerate(shots, 1):
        if not ((low <= shot.positions) & (shot.positions <= high)).all():
            raise InputError(
                f"{source}shot {number}, at {shot.positions.round(1).tolist()} m, is outside the region "
                f"searched, {low.round().tolist()} to {high.round().tolist()}; widen --depth or --region."
            )
        if not recording.holds(shot.times):
            raise InputError(
                f"{source}shot {number} is at {shot.times:g} s, and the recording lasts "
                f"{recording.duration:g} s; "
                "correct its time or leave it out."
            )
    return Events(shots.positions, on_traces(recording.skips, shots.times))


def checked_terms(terms: Any, recording: Recording) -> StationTerms | None:
    """Station terms of which some are the recording's."""
    source = ""
    if isinstance(terms, str | os.PathLike):
        source, terms = f"{terms}: ", read_station_terms(Path(terms))
    if terms is not None and not isinstance(terms, StationTerms):
        raise InputError("station_terms must be a result's station_terms, or the path of station_terms.csv.")
    if terms is not None and all(row is None for row in terms.rows(recording.names)):
        raise InputError(
            f"{source}the station terms are for {', '.join(terms.names[:3])}..., and none of the recording's "
            "stations is among them; give those of this array."
        )
    return terms
