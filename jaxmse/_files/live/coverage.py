"""Which times each channel has data for. Times are in nanoseconds since 1970."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

from ..waveforms.segments import Segment

Interval = tuple[int, int]


class Channel(NamedTuple):
    """A `station` as NET.STA, a `code` as CHA or LOC.CHA, and the nanoseconds between its samples."""

    station: str
    code: str
    step: int

    @classmethod
    def of(cls, segment: Segment) -> "Channel":
        # A measured rate differs from one record to the next.
        return cls(segment.name, segment.channel, round(1e9 * float(f"{segment.dt:.3g}")))


@dataclass
class Coverage:
    """Each channel's intervals, in order and apart. Those within a sample of each other are one."""

    intervals: dict[Channel, list[Interval]] = field(default_factory=dict)

    def __iter__(self) -> Iterator[tuple[Channel, int, int]]:
        return ((channel, *interval) for channel, own in self.intervals.items() for interval in own)

    def __bool__(self) -> bool:
        return bool(self.intervals)

    def add(self, channel: Channel, begin: int, end: int) -> None:
        own = self.intervals.setdefault(channel, [])
        first = bisect_left(own, begin - channel.step, key=itemgetter(1))
        last = bisect_right(own, end + channel.step, key=itemgetter(0))
        if first < last:
            begin, end = min(begin, own[first][0]), max(end, own[last - 1][1])
        own[first:last] = [(begin, end)]

    def missing(self, channel: Channel, begin: int, end: int) -> list[Interval]:
        """The parts of an interval, longer than a sample, that a channel has no data for."""
        own = self.intervals.get(channel, [])
        inside = own[bisect_right(own, begin, key=itemgetter(1)) : bisect_left(own, end, key=itemgetter(0))]
        gaps = zip([begin, *(part[1] for part in inside)], [*(part[0] for part in inside), end])
        return [gap for gap in gaps if gap[1] - gap[0] > channel.step]

    def within(self, begin: float, end: float) -> "Coverage":
        """Its part between two times."""
        part = Coverage()
        for channel, first, last in self:
            if first < end and last > begin:
                part.intervals.setdefault(channel, []).append((int(max(first, begin)), int(min(last, end))))
        return part

    def ends(self) -> dict[Channel, int]:
        """The time that each channel's data reach."""
        return {channel: own[-1][1] for channel, own in self.intervals.items()}
