"""Stretches of live data as recordings that share one clock, one map and one set of channels."""

import dataclasses
from datetime import timedelta
from typing import Any

import numpy as np

from ..._types.recording import Recording
from ..waveforms.clock import RUN_IN, Clock
from ..waveforms.recording import WHAT_THERE_IS, assembled
from ..waveforms.segments import Log, Segment
from ..waveforms.sources import EPOCH
from .feed import Feed

# What is remembered of a channel.
HEADER = "name", "channel", "kind", "dt", "place", "azimuth", "dip", "order"


def _silence(first: int, last: int) -> np.ndarray:
    return np.zeros(last - first)


def _placeholder(header: dict[str, Any], start: int) -> Segment:
    """One silent sample of a channel."""
    segment = Segment(start=start, dated=True, samples=1, load=_silence, **header)
    return segment._replace(place=segment.place and tuple(segment.place))


@dataclasses.dataclass
class Roster:
    """Every channel that has recorded since `zero`, in nanoseconds. One that has left is read as silent.

    `options` are the keywords of `read_recording`, and `datum`. The first recording fixes the rest.
    """

    zero: int
    options: dict[str, Any]
    dt: float = 0.0
    channels: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)

    @classmethod
    def begun(cls, segments: list[Segment], stations: Any, options: dict[str, Any], start: int) -> "Roster":
        """One whose clock is that of the listed stations among the first `segments`, from a `start` on."""
        roster = cls(start, options)
        cut = [part for segment in segments if (part := segment.between(start, np.inf)).samples]
        first = roster._assembled(cut, stations, None)
        assert first.start is not None
        # A recording's start is in whole microseconds.
        rough = 1e9 * first.start.timestamp()
        roster.zero = min((part.start for part in cut), key=lambda time: abs(time - rough))
        roster.dt, frame = first.dt, first.frame
        component = options.get("component")
        if component == WHAT_THERE_IS:
            component = "all" if first.component == "all" else None
        roster.options = options | {"component": component, "dimensions": first.receivers.shape[1]}
        roster.options |= {} if frame is None else {"crs": frame.crs, "datum": frame.datum}
        return roster

    @property
    def clock(self) -> Clock:
        return Clock(self.zero, self.dt, 0)

    def _assembled(self, segments: list[Segment], stations: Any, clock: Clock | None) -> Recording:
        component, dimensions, crs, profile, datum = map(
            self.options.get, ("component", "dimensions", "crs", "profile", "datum")
        )
        recording = assembled(segments, None, stations, component, dimensions, crs, profile, Log(), clock)
        return recording if datum is None else recording.with_datum(datum)

    def read(self, feed: Feed, stations: Any, first: int, last: int) -> Recording:
        """The samples from `first` up to `last`. Filters settle on those before."""
        lead = min(first, RUN_IN)
        begin, end = self.clock.time(first - lead), self.clock.time(last)
        segments = [part for one in feed.segments(begin, end) if (part := one.between(begin, end)).samples]
        by_channel = {f"{one.name} {one.channel}": one for one in segments}
        self.channels |= {
            key: {name: getattr(one, name) for name in HEADER} for key, one in by_channel.items()
        }
        segments += [
            _placeholder(header, begin) for key, header in self.channels.items() if key not in by_channel
        ]
        segments.sort(key=lambda one: (one.name, one.channel))
        recording = self._assembled(segments, stations, Clock(begin, self.dt, last - first + lead))
        start = EPOCH + timedelta(microseconds=self.clock.time(first) // 1000)
        return dataclasses.replace(recording, traces=recording.traces[:, lead:], start=start)
