"""`find_repeats`: from a first catalogue and its recording to a fuller and sharper one."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._files.results.checkpoint import Scans
from .._physics.layout import Layout
from .._repeats.families import Families, in_band
from .._repeats.rows import MEASURED, moved, with_new_rows
from .._repeats.search import MOST_SCANNED, Reader, Scanner, search
from .._repeats.whitening import Sampling
from .._solvers.threads import one_blas_thread
from .._types.errors import InputError
from .._types.events import Events
from .._types.ids import new_serials
from .._types.progress import Progress
from .._types.recording import Recording
from .._types.repeats import Repeats
from .._types.skips import on_traces
from .assembling import on_elapsed_time
from .identities import with_serials
from .listing import Listing
from .notes import event_notes
from .progress import progress_bars
from .result import Result
from .scheduling import checked_cluster, cluster
from .stretches import Stretches

NEEDS_PHASES = (
    "repeats are timed on P and S waves, so they need a model with Vs; give one, or leave out --repeats."
)
NOTE = "Repeats: "


def _layout(result: Result, recording: Recording) -> Layout:
    """The recording's channels, by the result's stations."""
    is_same = recording.traces.shape == (len(result.receivers), result.samples) and recording.dt == result.dt
    if not (
        is_same and recording.start == result.start and set(recording.names) == set(result.station_names)
    ):
        raise InputError(
            "this is not the recording that the result was made from: its channels, stations or times "
            "differ. Read it as that run did."
        )
    distances = np.linalg.norm(result.receivers[:, None] - result.station_places, axis=-1)
    is_named = np.array(recording.names)[:, None] == np.array(result.station_names)
    layout = Layout.of_single_channels(len(result.receivers))
    return dataclasses.replace(layout, station=np.where(is_named, distances, np.inf).argmin(axis=1))


def _as_first_found(result: Result) -> Result:
    """The result without what an earlier search for repeats did."""
    if result.repeats is None:
        return result
    first = result.repeats.first
    notes = [
        note for note in result.notes if not note.startswith(NOTE) and note not in event_notes(result.events)
    ]
    pulses = result.pulses[result.repeats.rows]
    return dataclasses.replace(
        result, events=first, pulses=pulses, notes=(*notes, *event_notes(first)), repeats=None
    )


def _confined(result: Result, families: Families) -> tuple[Families, np.ndarray]:
    """The families within the region that was searched, and which of their events its edge holds."""
    low, high = np.reshape([*result.settings["region"], *result.settings["depth"]], (-1, 2)).T
    origins = families.origins.copy()
    origins[:, :-1] = origins[:, :-1].clip(low, high)
    return families._replace(origins=origins), (origins != families.origins).any(axis=1)


def _notes(events: Events, added: int, groups: int) -> list[str]:
    notes = [
        f"{NOTE}{added} more events were found with {min(groups, MOST_SCANNED)} templates. Lags place "
        f"{np.count_nonzero(events.clusters)} events. Clusters: {events.clusters.max(initial=0):.0f}."
    ]
    if groups > MOST_SCANNED:
        notes.append(
            f"{NOTE}only the largest {MOST_SCANNED} of {groups} groups were scanned with. To scan with the "
            "others, give a smaller --region or a shorter record."
        )
    return notes


def _assembled(result: Result, events: Events, seeds: list[int], families: Families) -> Result:
    """The result with some events: its own, and then new ones, which take their `seeds`' signatures."""
    first, sources = result.events, np.array([*range(len(result.events)), *seeds], int)
    kept = Listing(result.given.get("min_stations") or 0).kept(events)
    order = np.flatnonzero(kept)[np.argsort(events.times[kept], kind="stable")]
    rows = np.full(len(events), -1)
    rows[order] = np.arange(len(order))
    ties = [tie for tie in families.ties if kept[tie.event]]
    timed = [
        np.where(tie.lags.significance > MEASURED, tie.lags.arrivals - events.times[tie.event], np.nan)
        for tie in ties
    ]
    shape = len(ties), *first.traveltimes.shape[1:]
    repeats = Repeats(
        first,
        rows[: len(first)],
        np.array([(rows[tie.event], tie.group) for tie in ties], int).reshape(-1, 2),
        np.reshape(timed, shape),
        np.reshape([tie.lags.correlations for tie in ties], shape),
    )
    pulses = result.pulses[sources] * (events.amplitudes / first.amplitudes[sources])[:, None]
    events = on_elapsed_time(events[order], result.skips)
    serials = new_serials(first.times, result.start) if first.serials is None else np.asarray(first.serials)
    named = with_serials(
        dataclasses.replace(result, events=events), np.where(order < len(first), order, -1), serials
    )
    notes = [note for note in result.notes if note not in event_notes(first)]
    notes += [
        *event_notes(events),
        *_notes(events, len(events) - len(first), len(in_band(families.groups, lowered=False))),
    ]
    given = result.given | {"repeats": True}
    return dataclasses.replace(named, pulses=pulses[order], notes=tuple(notes), given=given, repeats=repeats)


def stretches_of(result: Result, recording: Recording, executor: Any, progress: Progress) -> Stretches:
    """A result's recording, as a search for repeats goes through it."""
    if result.events.onset_residuals is None:
        raise InputError(NEEDS_PHASES)
    if result.events.slowness is None:
        raise InputError("an earlier release made this result, which holds no rays; locate it again.")
    sampling = Sampling(tuple(result.settings["band"]), result.dt, recording.gauge_length is not None)
    traveltime = float(result.events.traveltimes.max(initial=0))
    return Stretches.of(recording, _layout(result, recording), sampling, traveltime, executor, progress)


def searched_for_repeats(result: Result, sampling: Sampling, read: Reader, scan: Scanner) -> Result:
    """A first catalogue with its repeats. `read` and `scan` go through its recording."""
    first = dataclasses.replace(result.events, times=on_traces(result.skips, result.events.times))
    stations = np.asarray(result.station_places)
    families, found = search(first, stations, sampling, read, scan)
    families, is_held = _confined(result, families)
    events = moved(with_new_rows(first, families, found), first, families, stations)
    events = dataclasses.replace(events, on_edge=np.maximum(events.on_edge, is_held * (events.clusters > 0)))
    return _assembled(result, events, [families.groups[one.group].seed for one in found.values()], families)


@one_blas_thread()
def with_repeats(
    result: Result, recording: Recording, checkpoint: str | Path | None, executor: Any, progress: Progress
) -> Result:
    """`find_repeats`, on an executor that is already open."""
    result = _as_first_found(result)
    stretches = stretches_of(result, recording, executor, progress)
    scan = partial(stretches.peaks, saved=None if checkpoint is None else Scans(Path(checkpoint)))
    return searched_for_repeats(result, stretches.whitener.sampling, stretches.excerpts, scan)


def find_repeats(
    result: Result,
    recording: Recording,
    *,
    checkpoint: str | Path | None = None,
    progress: bool = False,
    executor: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Find weak repeats of a result's events in its recording, and place neighbours by their waveforms' lags.

    This is what `locate(..., repeats=True)` ends with, and its keywords are those of `locate`. The first
    catalogue is kept in the new result, as `repeats.first`.
    """
    checked_cluster(executor, workers, scheduler)
    with progress_bars(progress) as bars, cluster(executor, workers, scheduler) as pool:
        return with_repeats(result, recording, checkpoint, pool, bars)
