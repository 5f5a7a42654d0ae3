"""Where a watch stands. All of it is in the ledger, so that a run goes on wherever the last one ended."""

import math
from dataclasses import dataclass, field, replace

from ..._files.live.coverage import Channel, Coverage
from ..._files.live.feed import log, utc
from ..._files.live.roster import Roster
from ..._files.results.ledger import Ledger, packed
from ..._files.waveforms.clock import RUN_IN
from ..._files.waveforms.sources import DAY
from .knowledge import Knowledge
from .library import Library

# A first look has so many margins before its own time, to know the noise and the stray onsets by.
CONTEXT = 4
# It lists an event once this share of a margin has followed its last arrival, or so many seconds.
GUARD_SHARE, GUARD_SECONDS = 0.25, 6.0
# It is remembered for so long which data were used.
REMEMBERED = 2 * DAY
# A station's late data are logged at most once in so many seconds.
REMINDER = 60.0


@dataclass(frozen=True, eq=False)
class Position:
    """Times are samples on the `roster`'s clock.

    settled: the windows up to here have been searched, with the data that are `used`.
    scanned: they have been scanned for repeats up to here.
    listed: a first look has listed the events whose waves had passed by then.
    """

    roster: Roster
    knowledge: Knowledge
    settled: int = 0
    scanned: int = 0
    listed: int = 0
    used: Coverage = field(default_factory=Coverage)
    library: Library | None = None

    @property
    def needed(self) -> int:
        """The earliest time that is still to be read, in nanoseconds."""
        return self.roster.clock.time(max(self.scanned - (CONTEXT + 1) * self.knowledge.margin - RUN_IN, 0))

    @property
    def guard(self) -> int:
        """The samples at the end of a first look that it lists nothing of."""
        return round(min(GUARD_SHARE * self.knowledge.margin, GUARD_SECONDS / self.roster.dt))

    @property
    def final(self) -> float:
        """The time, in s, before which no window or scan can change a row any more."""
        return (self.scanned - self.knowledge.margin) * self.roster.dt if self.scanned else -math.inf

    def next_edge(self, after: int) -> int:
        """Where the window that begins at a sample ends. These are the edges of `locate`."""
        core, least = self.knowledge.core, after + self.knowledge.margin + 1
        return least + (-round(self.roster.zero * 1e-9 / self.roster.dt) - least) % core

    def having_used(self, read: Coverage) -> "Position":
        """The position with the data that were `read` noted as used, as far as they are settled."""
        end = self.roster.clock.time(self.settled)
        used = self.used.within(end - REMEMBERED, end)
        for interval in read.within(-math.inf, end):
            used.add(*interval)
        return replace(self, used=used)

    def states(self, before: "Position | None") -> dict[str, bytes]:
        """The ledger's states that differ from those `before`."""
        times = {name: getattr(self, name) for name in ("settled", "scanned", "listed")}
        states = {"position": packed(times | {"roster": vars(self.roster)})}
        if before is None or self.used is not before.used:
            states["used"] = packed({"intervals": list(self.used)})
        if before is None or self.knowledge is not before.knowledge:
            states["knowledge"] = self.knowledge.packed()
        if self.library is not None and (before is None or self.library is not before.library):
            states["library"] = self.library.packed()
        return states

    @classmethod
    def stored(cls, ledger: Ledger) -> "Position | None":
        position, knowledge, intervals, library = map(
            ledger.state, ("position", "knowledge", "used", "library")
        )
        if position is None or knowledge is None or intervals is None:
            return None
        used = Coverage()
        for channel, begin, end in intervals[0]["intervals"]:
            used.add(Channel(*channel), begin, end)
        times = position[0]
        roster = Roster(**times.pop("roster"))
        return cls(
            roster,
            **times,
            knowledge=Knowledge.unpacked(*knowledge),
            used=used,
            library=library and Library.unpacked(*library),
        )


class LateData:
    """Logs the data that arrive for windows which have been searched without them."""

    def __init__(self) -> None:
        self._waiting, self._logged = Coverage(), dict[str, float]()

    def note(self, arrived: Coverage, position: Position, *, is_news: bool) -> None:
        """Unless they are news, data too old to be remembered are taken to have been used."""
        clock = position.roster.clock
        end = clock.time(position.settled)
        for channel, *interval in arrived.within(
            clock.zero if is_news else max(clock.zero, end - REMEMBERED), end
        ):
            for gap in position.used.missing(channel, *interval):
                self._waiting.add(channel, *gap)
                position.used.add(channel, *gap)

    def log(self, now: float) -> None:
        """`now` is a steady clock's time, in s. At infinity, nothing is held back."""
        for station in sorted({channel.station for channel in self._waiting.intervals}):
            if now >= self._logged.get(station, -math.inf) + REMINDER:
                channels = [channel for channel in self._waiting.intervals if channel.station == station]
                parts = [part for channel in channels for part in self._waiting.intervals.pop(channel)]
                span = utc(min(begin for begin, _ in parts)), utc(max(end for _, end in parts))
                log.warning("Data of %s between %s and %s came too late to be used.", station, *span)
                self._logged[station] = now
