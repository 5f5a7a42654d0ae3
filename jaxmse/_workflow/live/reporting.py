"""What a watch says of itself: a line for each step, and status.json."""

import contextlib
import json
import math
import os
import time
from collections import OrderedDict
from pathlib import Path

from ..._files.access import atomic
from ..._files.live.feed import SECOND, log, utc
from ..._files.results.watched import STATUS
from .position import Position
from .steps import Done
from .waiting import Arrivals

KIND, FORMAT_VERSION = "jaxmse status", 1
# The status is written at least once in so many seconds, so that its age shows whether the watch runs.
HEARTBEAT = 5.0
# A note is not logged again while it is among so many of the latest.
KEPT_NOTES = 200


class Reporter:
    def __init__(self, folder: Path) -> None:
        self.folder, self._disk, self._stations = folder, "", ""
        self._notes: OrderedDict[str, None] = OrderedDict()
        self._written: tuple[float, object] = -math.inf, None

    def cannot_write(self, error: OSError) -> None:
        if not self._disk:
            self._disk = f"{error.filename or self.folder}: {error.strerror or error}"
            log.error(
                "%s. Free space or check permissions; the watch then goes on, and nothing is lost.",
                self._disk,
            )

    def can_write(self) -> None:
        if self._disk:
            log.info("%s can be written again.", self.folder)
        self._disk = ""

    def cannot_list_stations(self, error: Exception) -> None:
        if str(error) != self._stations:
            log.error("%s The watch waits for the station list to be mended, and nothing is lost.", error)
        self._stations = str(error)

    def can_list_stations(self) -> None:
        self._stations = ""

    def step(self, done: Done, position: Position, arrivals: Arrivals, count: int) -> None:
        """Log a step and any new notes. One that is no window's search is logged if it found events."""
        found, clock = 0 if done.result is None else len(done.result.events), position.roster.clock
        for note in done.result.notes if done.result is not None and done.is_search else ():
            if note not in self._notes:
                log.info("note: %s", note)
            self._notes[note] = None
            self._notes.move_to_end(note)
            if len(self._notes) > KEPT_NOTES:
                self._notes.popitem(last=False)
        begin, end = clock.time(done.begin), clock.time(done.end)
        if end == begin:
            log.info("%s from the data at hand, whose windows follow.", done.kind)
            return
        stations = {channel.station for channel in arrivals.coverage.within(begin, end).intervals}
        say = log.info if found or done.is_search else log.debug
        text = "%s %s to %s: events %d, stations %d, in the catalogue %d."
        say(text, done.kind, utc(begin), utc(end), found, len(stations), count)

    def status(
        self, state: str, position: Position | None, arrivals: Arrivals, count: int, trouble: str
    ) -> None:
        """Write status.json if it has changed, or is due. It is the first thing that a full disk may cost."""
        done = (
            None if position is None else position.roster.clock.time(max(position.settled, position.listed))
        )
        values = {
            "state": state,
            "process": os.getpid(),
            "done_until": done and utc(done),
            "confirmed_until": position and utc(position.roster.clock.time(position.settled)),
            "events": count,
            "live_stations": arrivals.live_stations(),
            "trouble": self._disk or self._stations or trouble or None,
        }
        if self._written[1] == values and time.monotonic() < self._written[0] + HEARTBEAT:
            return
        self._written, now = (time.monotonic(), values), time.time_ns()
        timing = {
            "written": utc(now),
            "delay_s": done and round((now - done) / SECOND, 1),
            "newest_data": utc(arrivals.front) if arrivals.front else None,
        }
        with contextlib.suppress(OSError), atomic(self.folder / STATUS) as file:
            status = {"format": KIND, "format_version": FORMAT_VERSION} | timing | values
            file.write(json.dumps(status, indent=1).encode())
