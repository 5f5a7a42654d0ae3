"""Which traces belong to which sensor, which of them are used, and which way they point."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._types.errors import InputError
from .._types.names import match_names
from .segments import Log, Segment
from .stations import Entry, Stations

# A channel within this many degrees of the plumb line is vertical.
UPRIGHT = 10.0
# SEED's instrument codes: those of acceleration, and of what is no motion of the ground.
ACCELERATION, OTHER = "NG", "ABCEFIJKMOQRSTUVW"
# Horizontals in the order in which they follow one another clockwise.
CLOCKWISE = "NE123YXRT"


class Channel(NamedTuple):
    """The segments of one trace, its direction (x east, y north, z down), and whether that is known."""

    segments: list[Segment]
    direction: tuple[float, ...] = (0.0, 0.0, -1.0)
    oriented: bool = True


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


def _described(segment: Segment, entry: Entry) -> Segment:
    known = {
        name: value
        for name in ("azimuth", "dip", "sensitivity")
        if math.isfinite(value := getattr(entry, name))
    }
    if entry.channel is None:
        known |= {"first_azimuth": known.pop("azimuth", math.nan), "polarity": entry.polarity}
    return segment._replace(
        order=segment.order if entry.order is None else entry.order, response=entry.response, **known
    )


def from_list(segments: list[Segment], stations: Stations, source: str, log: Log) -> list[list[Segment]]:
    """For each row of a list, its segments, each cut to an epoch and described by its own channel's entry."""
    rows, groups = _rows_by_name(segments, stations), [list[Segment]() for _ in stations.names]
    for segment in segments:
        listed = [
            (row, entry) for row in rows[segment.name, segment.location] for entry in stations.entries[row]
        ]
        own = [
            (row, entry)
            for row, entry in listed
            if entry.channel is None or entry.channel.upper() == segment.channel.upper()
        ]
        if listed and not own and len({row for row, _ in listed}) == 1:
            # A list may give the location code otherwise, or lack the channel. The place is still known.
            own = [(row, entry) for row, entry in listed if entry.channel.split(".")[-1] == segment.code]
            if len({entry.channel for _, entry in own}) != 1:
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
        later = math.inf
        # Where epochs overlap, the one that began last holds.
        for row, entry in sorted(own, key=lambda pair: -pair[1].start):
            part = segment.between(entry.start, min(entry.end, later)) if segment.dated else segment
            groups[row] += [_described(part, entry)] * (part.samples > 0)
            later = entry.start
            if not segment.dated:
                break
    recorded = {name for name, group in zip(stations.names, groups) if group}
    for name in stations.names:
        if name not in recorded:
            log.add("Found no trace for", name)
    return groups


def _kinds(segments: list[Segment], log: Log) -> list[Segment]:
    """One instrument's segments with their kinds settled: by the dip, and else by the codes beside them."""
    has_z = any(segment.code.upper().endswith("Z") or abs(segment.dip) > 90 - UPRIGHT for segment in segments)
    settled = []
    for segment in segments:
        kind = segment.kind
        if kind != "pressure" and math.isfinite(segment.dip):
            # Writers that know no dip put zero, which no vertical has.
            unset = (
                segment.dip == 0
                and segment.code.upper().endswith("Z")
                and not any(other.dip for other in segments)
            )
            kind = "vertical" if unset or abs(segment.dip) > 90 - UPRIGHT else "horizontal"
            segment = segment._replace(dip=math.nan) if unset else segment
        elif kind == "vertical" and segment.code.endswith("3"):
            kind = "horizontal" if has_z else kind
            if not has_z and len({other.code for other in segments}) > 1:
                log.add("With no dip given, took channel 3 for the vertical of", segment.name)
        if segment.order is None and len(segment.code) == 3 and segment.code[1].upper() in ACCELERATION:
            segment = segment._replace(order=1)
        settled.append(segment._replace(kind=kind))
    return settled


def _instruments(segments: list[Segment], log: Log) -> list[list[Segment]]:
    instruments = defaultdict(list)
    for segment in segments:
        if (
            not (len(segment.code) == 3 and segment.code[1].upper() in OTHER and segment.kind != "pressure")
            or len({one.code[:2] for one in segments}) == 1
        ):
            instruments[segment.channel[:-1]].append(segment)
    return [_kinds(group, log) for _, group in sorted(instruments.items())]


def _rank(segments: list[Segment], kind: str) -> tuple[float, ...]:
    first = segments[0]
    return (
        any(segment.kind == kind for segment in segments),
        any(segment.kind for segment in segments),
        not first.order,
        len({segment.channel for segment in segments}),
        sum(segment.samples for segment in segments),
    )


def _upward(segments: list[Segment]) -> list[Segment]:
    return [
        one._replace(scale=one.scale * one.polarity * (-1 if one.dip > 0 else 1))
        if one.kind != "pressure"
        else one
        for one in segments
    ]


def _by_channel(segments: list[Segment]) -> list[list[Segment]]:
    return [
        [one for one in segments if one.channel == channel]
        for channel in sorted({one.channel for one in segments})
    ]


def one_channel(segments: list[Segment], component: str, log: Log) -> list[Channel]:
    """Of one sensor's segments, those of its vertical or its pressure."""
    name, segments = segments[0].name, [segment for group in _instruments(segments, log) for segment in group]
    usable = [segment for segment in segments if segment.kind != "horizontal"]
    if not usable:
        log.add("Dropped, having only horizontal or oblique channels", name)
        return []
    if len(usable) < len(segments):
        log.add("Left out the horizontal channels of", name)
    channels = _by_channel(usable)
    best = max(channels, key=lambda group: _rank(group, component))
    if len(channels) > 1:
        log.add("Of several channels, used", f"{name} {best[0].channel}")
    return [Channel(_upward(best))]


def _direction(azimuth: float, dip: float) -> tuple[float, ...]:
    azimuth, dip = math.radians(azimuth), math.radians(dip)
    return tuple(
        round(value, 12)
        for value in (math.sin(azimuth) * math.cos(dip), math.cos(azimuth) * math.cos(dip), math.sin(dip))
    )


def all_channels(segments: list[Segment], log: Log) -> list[Channel]:
    """Of one sensor's segments, every component of its best instrument of ground motion."""
    name = segments[0].name
    instruments = [
        moving
        for group in _instruments(segments, log)
        if (moving := [one for one in group if one.kind != "pressure"])
    ]
    if not instruments:
        log.add("Dropped, having only pressure", name)
        return []
    best = max(instruments, key=lambda group: _rank(group, "vertical"))
    if len(instruments) > 1:
        log.add("Of several instruments, used", f"{name} {best[0].channel[:-1]}")
    groups = _by_channel(best)
    if any(not group[0].kind for group in groups):
        if len(groups) > 1:
            raise InputError(
                f"the channels of {name} do not say which way they point; give StationXML with their "
                "dips and azimuths."
            )
        log.add("Took the only channel for a vertical, at", name)
    channels = [Channel(_upward(group)) for group in groups if group[0].kind != "horizontal"]
    level = sorted(
        (group for group in groups if group[0].kind == "horizontal"),
        key=lambda group: CLOCKWISE.find(group[0].code[-1].upper()),
    )
    # Writers that know no azimuth put zero on both.
    stated = all(math.isfinite(group[0].azimuth) for group in level) and len(
        {(group[0].azimuth % 180, group[0].dip) for group in level}
    ) == len(level)
    for number, group in enumerate(level):
        letter, first = group[0].code[-1].upper(), group[0].first_azimuth
        turn = 90 * (number if len(level) > 1 else letter in "E2XT")
        if stated and not math.isfinite(first):
            for aim in dict.fromkeys((one.azimuth, np.nan_to_num(one.dip)) for one in group):
                channels.append(
                    Channel(
                        [one for one in group if (one.azimuth, np.nan_to_num(one.dip)) == aim],
                        _direction(*aim),
                    )
                )
        else:
            channels.append(
                Channel(
                    group, _direction(np.nan_to_num(first) + turn, 0), math.isfinite(first) or letter in "NE"
                )
            )
    return channels


def in_one_unit(channels: list[Channel], log: Log) -> tuple[list[Channel], bool]:
    """Channels divided by their sensitivities, and whether that gives metres a second."""
    segments = [segment for channel in channels for segment in channel.segments]
    known = [segment for segment in segments if math.isfinite(segment.sensitivity)]
    for segment in segments:
        if segment.response is not None:
            log.add("Removed the instrument response of", segment.name)
        elif segment.order:
            log.add(
                "Integrated acceleration to velocity, for"
                if segment.order > 0
                else "Differentiated displacement, for",
                segment.name,
            )
        if known and not math.isfinite(segment.sensitivity):
            log.add("Gave the others' median sensitivity, for want of their own, to", segment.name)
    if not known:
        return channels, False
    usual = float(np.median([abs(segment.sensitivity) for segment in known]))
    scaled = [
        channel._replace(
            segments=[
                one._replace(scale=one.scale / np.nan_to_num(one.sensitivity, nan=usual))
                for one in channel.segments
            ]
        )
        for channel in channels
    ]
    return scaled, 2 * len(known) > len(segments) and all(segment.order is not None for segment in known)
