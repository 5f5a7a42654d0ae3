"""How far live data have come, and whether more of a stretch is worth waiting for.

Data's times are in nanoseconds since 1970, and `now` is any steady clock's, in s.
"""

import math
from collections import deque

from ..._files.live.coverage import Channel, Coverage
from ..._files.live.feed import SECOND
from ..._files.stations.instruments import MUCH_SLOWER

# Data have come as far as those of so many stations have. So a wrong clock or two cannot lead.
QUORUM = 3
# A stretch with gaps waits until nothing has come for it for so many seconds.
PATIENCE = 60.0
# One that most channels lack waits so many seconds, since that is a link's fault and data often follow.
OUTAGE = 7200.0
# The first data have all come once nothing follows for the first of these seconds, or after the second.
LULL, OPENING = 2.0, 10.0
# A first look leaves out a channel that is so far behind the middle one.
BEHIND = 10 * SECOND


class Arrivals:
    """`coverage` is what has arrived. `front` is the time that a quorum of stations has reached, or zero."""

    def __init__(self, now: float) -> None:
        self.coverage, self.front, self.has_begun = Coverage(), 0, False
        self._opened, self._last = math.inf, now
        self._is_archive, self._troubled = False, now
        self._recent: deque[tuple[float, Coverage]] = deque()
        self._fronts: deque[tuple[float, int]] = deque()

    def add(self, arrived: Coverage, needed: int | None, now: float) -> None:
        """Take in what a poll has brought, and forget the data before a time that is `needed`."""
        for channel, begin, end in arrived:
            self.coverage.add(channel, begin, end)
        self.coverage = self.coverage.within(needed or -math.inf, math.inf)
        if arrived:
            self._recent.append((now, arrived))
            self._opened, self._last, self._is_archive = min(self._opened, now), now, False
        while self._recent and self._recent[0][0] < now - PATIENCE:
            self._recent.popleft()
        reached = dict[str, int]()
        for channel, end in self._ends().items():
            reached[channel.station] = max(reached.get(channel.station, end), end)
        front = sorted([*reached.values(), *[0] * QUORUM])[-QUORUM]
        if front > self.front:
            self.front = front
            self._fronts.append((now, front))
        while len(self._fronts) > 1 and self._fronts[1][0] < now - OUTAGE:
            self._fronts.popleft()
        if not self.has_begun and self.front and (now > self._last + LULL or now > self._opened + OPENING):
            self.has_begun, self._is_archive = True, self._last == self._opened
            if self._is_archive:
                # What lay there at the start has had its time.
                self._fronts, self._recent = deque([(-math.inf, self.front)]), deque()

    def _ends(self, after: float = -math.inf) -> dict[Channel, int]:
        """Those of the channels with data `after` a time, less any far slower than their station's."""
        ends, fastest = self.coverage.ends(), dict[str, int]()
        for channel in ends:
            fastest[channel.station] = min(fastest.get(channel.station, channel.step), channel.step)
        return {
            channel: end
            for channel, end in ends.items()
            if end > after and channel.step < MUCH_SLOWER * fastest[channel.station]
        }

    def _front_at(self, moment: float) -> int:
        return next((front for then, front in reversed(self._fronts) if then <= moment), 0)

    def beginning(self) -> int:
        """The first time with data, but for that of a clock which is hours early."""
        firsts = dict[str, int]()
        for channel, begin, _ in self.coverage:
            firsts[channel.station] = min(firsts.get(channel.station, begin), begin)
        times = sorted(firsts.values())
        return next(time for time in times if time > times[:QUORUM][-1] - OUTAGE * SECOND)

    def excuse(self, now: float) -> None:
        """Note that the source could not have brought anything just now."""
        self._troubled = now

    def silence(self, now: float) -> float:
        """The seconds for which a source that works has brought nothing."""
        return now - max(self._last, self._troubled)

    def has_paused(self, now: float) -> bool:
        """Whether nothing has come for a while, or nothing beyond what lay there at the start."""
        return self._is_archive or now > self._last + OPENING

    def is_ready(self, begin: int, end: int, now: float) -> bool:
        """Whether a stretch is whole, or has been waited for long enough."""
        if self.front < end:
            return False
        ends = self._ends(begin)
        if not any(self.coverage.missing(channel, begin, end) for channel in ends):
            return True
        is_outage = (
            2 * sum(time >= end for time in ends.values()) < len(ends) and self.front < end + OUTAGE * SECOND
        )
        has_waited = self._front_at(now - (OUTAGE if is_outage else PATIENCE)) >= end
        return has_waited and not any(arrived.within(begin, end) for _, arrived in self._recent)

    def has_waited_for(self, time: int, now: float) -> bool:
        """Whether the front passed a time long ago."""
        return self._front_at(now - PATIENCE) >= time

    def reached(self, after: int, now: float) -> int:
        """The time that nearly all channels have reached, of those that recorded `after` another."""
        ends = sorted(self._ends(after).values()) or [0]
        nearly_all = next(end for end in ends if end >= ends[len(ends) // 2] - BEHIND)
        return min(max(nearly_all, self._front_at(now - PATIENCE)), self.front)

    def live_stations(self) -> list[str]:
        """Those whose data reach to within a minute of the front."""
        return sorted({channel.station for channel in self._ends(self.front - PATIENCE * SECOND)})
