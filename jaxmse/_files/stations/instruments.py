"""Which of a sensor's traces are used, and which way they point."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..._types.errors import InputError
from ..waveforms.segments import Log, Segment

# A channel within this many degrees of the plumb line is vertical.
UPRIGHT = 10.0
# An instrument whose samples are this many times further apart than another's is of another class.
MUCH_SLOWER = 4.0
# One that took over from another recorded beside it for less than this share of its time.
OVERLAP = 0.5
# The samples that show whether a channel is flat.
PROBE = 2000
# SEED's instrument codes: those of acceleration, and of what is no motion of the ground.
ACCELERATION, OTHER = "NG", "ABCEFIJKMOQRSTUVW"
# Horizontals in the order in which they follow one another clockwise.
CLOCKWISE = "NE123YXRT"


class Channel(NamedTuple):
    """The segments of one trace, its direction (x east, y north, z down), and whether that is known."""

    segments: list[Segment]
    direction: tuple[float, ...] = (0.0, 0.0, -1.0)
    oriented: bool = True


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


def _alive(segments: list[Segment]) -> bool:
    """Whether the samples vary, at the start or in the middle of any of the longest segments."""
    for one in sorted(segments, key=lambda one: -one.samples)[:3]:
        for first in 0, one.samples // 2:
            values = np.ma.masked_invalid(
                one.load(one.skip + first, one.skip + min(first + PROBE, one.samples))
            )
            if values.count() and values.min() < values.max():
                return True
    return False


def _best_first(groups: list[list[Segment]], kind: str) -> list[list[Segment]]:
    """Instruments or channels: those that work, are fast, are of a `kind`, measure velocity and hold most."""
    if len(groups) == 1:
        return groups
    fastest = min(group[0].dt for group in groups)

    def rank(segments: list[Segment]) -> tuple[float, ...]:
        return (
            any(segment.kind == kind for segment in segments),
            any(segment.kind for segment in segments),
            _alive(segments),
            segments[0].dt < MUCH_SLOWER * fastest,
            not segments[0].order,
            len({segment.channel for segment in segments}),
            sum(segment.samples for segment in segments),
        )

    return sorted(groups, key=rank, reverse=True)


def _in_turn(groups: list[list[Segment]], log: Log) -> list[list[Segment]]:
    """The first instrument, and any like it that recorded only before or after those already chosen."""
    chosen, name = groups[:1], groups[0][0].name
    for group in groups[1:]:
        begin, end = min(one.start for one in group), max(one.end for one in group)
        shared = sum(max(min(end, one.end) - max(begin, one.start), 0) for used in chosen for one in used)
        alike = {one.kind for one in group} & {one.kind for one in chosen[0]}
        if (
            alike
            and group[0].dated
            and shared < OVERLAP * (end - begin)
            and group[0].dt < MUCH_SLOWER * chosen[0][0].dt
        ):
            chosen.append(group)
            log.add("Joined instruments that followed one another, at", name)
        else:
            log.add(
                "Of several instruments, left out",
                f"{name} {'/'.join(sorted({one.channel for one in group}))}",
            )
    return chosen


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
    chosen = _in_turn(_best_first(_by_channel(usable), component), log)
    return [Channel(_upward([segment for group in chosen for segment in group]))]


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
    joined: dict[tuple, Channel] = {}
    for instrument in _in_turn(_best_first(instruments, "vertical"), log):
        for channel in _components(instrument, log):
            joined.setdefault(channel[1:], channel._replace(segments=[])).segments.extend(channel.segments)
    return list(joined.values())


def _vertical(segments: list[Segment]) -> Channel:
    """A vertical, positive up, which may lean."""
    azimuth, dip = segments[0].azimuth, segments[0].dip
    if not math.isfinite(azimuth + dip):
        return Channel(_upward(segments))
    return Channel(_upward(segments), _direction(azimuth + 180 * (dip > 0), -abs(dip)))


def _components(segments: list[Segment], log: Log) -> list[Channel]:
    """The channels of one instrument."""
    name, groups = segments[0].name, _by_channel(segments)
    if any(not group[0].kind for group in groups):
        if len(groups) > 1:
            raise InputError(
                f"the channels of {name} do not say which way they point; give StationXML with their "
                "dips and azimuths."
            )
        log.add("Took the only channel for a vertical, at", name)
    channels = [_vertical(group) for group in groups if group[0].kind != "horizontal"]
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
        if not segment.in_si:
            log.add("Did not know the unit of the sensitivity, so magnitudes are relative, for", segment.name)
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
    return scaled, 2 * len(known) > len(segments) and all(
        segment.order is not None and segment.in_si for segment in known
    )
