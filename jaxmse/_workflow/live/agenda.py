"""Which step a watch can take next, with the data that have arrived. Times are samples on its clock."""

import math
from typing import NamedTuple

from ..._files.live.feed import SECOND
from ..windows import WHOLE_MARGINS
from .position import Position
from .waiting import Arrivals

# The seconds of new data that call for a first look, while they flow and once they have paused.
LOOK, LAST_LOOK = 6.0, 1.0
# A stretch in memory has at most so many samples on all channels together.
MOST_SAMPLES = 3e7
# Data that end within this of --until have reached it.
NEARLY = SECOND


def longest_stretch(arrivals: Arrivals) -> int:
    """That which is held in memory, in nanoseconds."""
    rate = sum(1 / channel.step for channel in arrivals.coverage.intervals)
    return round(MOST_SAMPLES / rate) if rate else 0


class Agenda(NamedTuple):
    """At the moment `now`, for a watch that ends at `until`. If data `have_ended`, none are waited for."""

    position: Position
    arrivals: Arrivals
    until: float
    now: float
    have_ended: bool

    @property
    def front(self) -> int:
        return self.position.roster.clock.sample(self.arrivals.front)

    @property
    def has_reached_until(self) -> bool:
        return self.front + NEARLY / SECOND / self.position.roster.dt >= self.until

    @property
    def last_wanted(self) -> float:
        """An event just before the end has its waves up to here."""
        return self.until + self.position.knowledge.margin

    @property
    def due(self) -> int:
        """Where the data of the next window end. The first is as long as `locate` learns from whole."""
        position, margin = self.position, self.position.knowledge.margin
        if position.knowledge.events is None:
            return position.settled + WHOLE_MARGINS * margin + 1
        return position.next_edge(position.settled) + margin

    @property
    def _longest(self) -> int:
        return round(longest_stretch(self.arrivals) / SECOND / self.position.roster.dt)

    def _reached(self, after: int) -> int:
        clock = self.position.roster.clock
        return clock.sample(self.arrivals.reached(clock.time(after), self.now))

    def is_ready(self, last: int) -> bool:
        """Whether the data from the settled windows up to a sample are wanted, and need no more waiting."""
        if last > min(self.front, self.last_wanted):
            return False
        begin, end = map(self.position.roster.clock.time, (self.position.settled, last))
        return self.have_ended or self.arrivals.is_ready(begin, min(end, self.arrivals.front), self.now)

    def is_scan_due(self) -> bool:
        """Repeats are sought once no window is waiting, or else a long stretch at a time."""
        unscanned = self.position.settled - self.position.scanned
        is_caught_up = self.front < self.due and not self.has_reached_until
        return unscanned > 0 and (is_caught_up or unscanned > self._longest)

    def end_of_gap(self) -> int | None:
        """If the next window has no data, where the one after the gap begins."""
        clock, margin = self.position.roster.clock, self.position.knowledge.margin
        ahead = self.arrivals.coverage.within(clock.time(self.position.settled), math.inf)
        resumes = clock.sample(min(begin for _, begin, _ in ahead))
        return round(min(resumes - margin, self.until)) if resumes >= self.due - margin else None

    def end_of_lesson(self) -> int:
        """All data at hand may choose the band, and teach if the first have too few events."""
        settled = self.position.settled
        return max(self.due, round(min(self._reached(settled), settled + self._longest, self.last_wanted)))

    def edges(self, most: int) -> list[int]:
        """Where some windows that are ready end."""
        margin = self.position.knowledge.margin
        edges = [self.due - margin]
        while len(edges) < most and self.is_ready((edge := self.position.next_edge(edges[-1])) + margin):
            edges.append(edge)
        return edges

    def look(self, searching: int | None) -> tuple[int, int] | None:
        """Where a first look begins, and where its data end. A window may be `searching` up to a sample.

        There is none in a backlog, whose windows are about to be searched, unless those are held up.
        """
        position, knowledge, clock = self.position, self.position.knowledge, self.position.roster.clock
        is_held_up = searching is None and self.arrivals.has_waited_for(clock.time(self.due), self.now)
        if self.has_reached_until or (self.front > self.due + knowledge.core and not is_held_up):
            return None
        last = self._reached(settled := searching or position.settled)
        begin = max(position.listed, settled, last - WHOLE_MARGINS * knowledge.margin)
        seconds = (last - position.guard - begin) * clock.dt
        if seconds < (LAST_LOOK if self.arrivals.has_paused(self.now) else LOOK):
            return None
        return begin, min(last, begin + knowledge.core)

    def is_finished(self) -> bool:
        """Whether an earlier run has listed everything before the end."""
        position = self.position
        return max(position.settled, position.listed) >= self.until and position.scanned == position.settled

    def end_of_remainder(self) -> int | None:
        """Where the last data end, once they are all in and fill no further window."""
        last = round(min(self.front, self.last_wanted))
        has_paused = self.has_reached_until and self.arrivals.has_paused(self.now)
        are_all_in = last == self.last_wanted or has_paused or self.have_ended
        return (
            last
            if are_all_in and last < self.due and (last <= self.position.settled or self.is_ready(last))
            else None
        )
