"""Which traces belong to which sensor, and to which epoch of its description."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..._types.errors import InputError
from ..._types.names import match_names
from ..waveforms.segments import Log, Segment
from .listed import Entry, Stations


def from_headers(segments: list[Segment]) -> tuple[Stations, list[list[Segment]]]:
    """Stations from the positions in the files. Traces at one position are one receiver's."""
    groups: dict[str, list[Segment]] = defaultdict(list)
    for segment in segments:
        if segment.place is None:
            raise InputError(
                f"trace {segment.name} has no position; give a station table (--stations, stations=)."
            )
        groups[repr(segment.place)].append(segment)
    values = np.array([group[0].place for group in groups.values()], dtype=float)
    if len(groups) == 1 < len(segments):
        raise InputError(
            "every trace header gives the same position; give a station table (--stations, stations=)."
        )
    if np.ptp(values[:, 4]) or np.ptp(np.isnan(values[:, 3]).astype(int)):
        raise InputError(
            "the headers give positions in different ways; give a station table (--stations, stations=)."
        )
    names, elevations = (
        [group[0].name for group in groups.values()],
        None if np.isnan(values[0, 3]) else values[:, 3],
    )
    return Stations(names, values[:, :2], bool(values[0, 4]), values[:, 2], elevations), list(groups.values())


def _rows_by_name(segments: list[Segment], stations: Stations) -> dict[tuple[str, str], list[int]]:
    """For each trace name and location code, the rows that bear it. A table may list NET.STA.LOC or
    STA.LOC.
    """
    rows = defaultdict(list)
    for row, name in enumerate(stations.names):
        rows[name.casefold()].append(row)
    listed, names = (
        [stations.names[group[0]] for group in rows.values()],
        sorted({segment.name for segment in segments}),
    )
    matched = dict(zip(names, match_names(names, listed)))
    taken = [row for row in matched.values() if row is not None]
    if len(set(taken)) < len(taken):
        shared = max(taken, key=taken.count)
        raise InputError(
            f"the traces {', '.join(name for name in names if matched[name] == shared)} all match station "
            f"{listed[shared]}; list each by its full name."
        )
    found = {}
    for name, location in {(segment.name, segment.location) for segment in segments}:
        full, index = f"{name}.{location}".casefold(), matched[name]
        found[name, location] = (
            rows.get(full)
            or rows.get(full.split(".", 1)[1] if "." in name else "")
            or ([] if index is None else rows[listed[index].casefold()])
        )
    if not any(found.values()):
        raise InputError(
            f"no station has the name of a trace: the traces are {', '.join(names[:3])}... and the stations "
            f"{', '.join(listed[:3])}... Make them agree."
        )
    return found


def _describes(entry: Entry, segment: Segment, *, anywhere: bool = False) -> bool:
    """Whether an entry is of a segment's channel. Its location code must agree, unless `anywhere` will do."""
    stated = (entry.instrument if entry.channel is None else entry.channel).upper()
    own = segment.channel.upper()
    if anywhere:
        stated, own = stated.rpartition(".")[2], own.rpartition(".")[2]
    return own.startswith(stated) if entry.channel is None else own == stated


def _described(segment: Segment, entry: Entry) -> Segment:
    known = {
        name: value
        for name in ("azimuth", "dip", "sensitivity")
        if math.isfinite(value := getattr(entry, name))
    }
    if entry.channel is None:
        known |= {"first_azimuth": known.pop("azimuth", math.nan), "polarity": entry.polarity}
    in_si = entry.order is not None or not math.isfinite(entry.sensitivity) or segment.kind == "pressure"
    return segment._replace(
        in_si=in_si,
        order=segment.order if entry.order is None else entry.order,
        response=entry.response,
        **known,
    )


def _by_epoch(
    segment: Segment, epochs: list[tuple[int, Entry]], log: Log
) -> Iterator[tuple[Segment, int, Entry]]:
    """A segment's parts, each with the row and the epoch that describe it.

    Where epochs overlap, one with the segment's sampling rate holds, and else the one that began last.
    Samples that have no epoch take the nearest.
    """
    if not epochs:
        return
    ends = {time for _, entry in epochs for time in (entry.start, entry.end) if segment.dated}
    edges = sorted(
        {segment.start, segment.end} | {time for time in ends if segment.start < time < segment.end}
    )
    for begin, end in itertools.pairwise(edges):
        outside = [segment.dated * max(entry.start - begin, end - entry.end, 0) for _, entry in epochs]
        ranks = [
            (away, abs(entry.rate * segment.dt - 1) > 0.01, -entry.start)
            for away, (_, entry) in zip(outside, epochs)
        ]
        part = segment.between(begin, end)
        if part.samples and min(outside):
            log.add("Described samples that lie outside every epoch by the nearest, for", segment.name)
        if part.samples:
            yield part, *epochs[ranks.index(min(ranks))]


def from_list(segments: list[Segment], stations: Stations, source: str, log: Log) -> list[list[Segment]]:
    """For each row of a list, its segments, each cut to an epoch and described by its own channel's entry."""
    rows, groups = _rows_by_name(segments, stations), [list[Segment]() for _ in stations.names]
    for segment in segments:
        listed = [
            (row, entry) for row in rows[segment.name, segment.location] for entry in stations.entries[row]
        ]
        own = [(row, entry) for row, entry in listed if _describes(entry, segment)]
        if listed and not own and len({row for row, _ in listed}) == 1:
            # A list may give the location code otherwise, or lack the channel. The place is still known.
            own = [(row, entry) for row, entry in listed if _describes(entry, segment, anywhere=True)]
            if len({(entry.channel, entry.instrument) for _, entry in own}) != 1:
                own = [(listed[0][0], Entry())]
            log.add(
                f"Found the station but not the very channel in {source}, for",
                f"{segment.name} {segment.channel}",
            )
        if not own:
            log.add(
                f"Dropped, not being listed in {source}",
                f"{segment.name} {segment.channel}" if listed else segment.name,
            )
        if not segment.dated and len({row for row, _ in own}) > 1:
            raise InputError(
                f"station {segment.name} is listed at several places, and its traces have no date; keep one."
            )
        for part, row, entry in _by_epoch(segment, own, log):
            groups[row].append(_described(part, entry))
    recorded = {name for name, group in zip(stations.names, groups) if group}
    for name in stations.names:
        if name not in recorded:
            log.add("Found no trace for", name)
    return groups
