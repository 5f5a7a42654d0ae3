"""What the feeds from servers share: a thread that fetches, and a spool for what it brings."""

import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..waveforms.segments import Segment
from ..waveforms.streams import stream_segments
from .coverage import Channel, Coverage
from .feed import log
from .spool import Spool

# The seconds before a server is tried again. They double from the first to the second.
FIRST_PAUSE, LONGEST_PAUSE = 1.0, 10.0


class ServerFeed:
    """A server at an `address`. `stations` gives the codes to ask for, as (network or "", station)."""

    horizon = np.inf

    def __init__(self, address: str, stations: Callable[[], list[tuple[str, str]]]) -> None:
        self.address, self.stations, self.trouble = address, stations, ""
        self.needed: int | None = None
        self.closed = threading.Event()
        self._held, self._arrived, self._lock = Coverage(), Coverage(), threading.Lock()
        self._spool = Spool()
        self._thread = threading.Thread(target=self._keep_fetching, daemon=True)

    def fetch(self) -> None:
        """Bring data and `keep` them, for as long as that goes well. It is called again and again."""
        raise NotImplementedError

    def _keep_fetching(self) -> None:
        pause = FIRST_PAUSE
        while not self.closed.is_set():
            try:
                self.fetch()
            except Exception as error:  # ObsPy raises anything, plain Exception included.
                if not (self.trouble or self.closed.is_set()):
                    log.warning(
                        "No data from %s (%s). Trying again.", self.address, " ".join(str(error).split())
                    )
                pause = min(2 * pause, LONGEST_PAUSE) if self.trouble else FIRST_PAUSE
                self.trouble = f"{self.address}: {' '.join(str(error).split())}"
                self.closed.wait(pause)

    def held(self) -> Coverage:
        """What has been fetched of the time that is needed."""
        with self._lock:
            return self._held.within(self.needed or 0, np.inf)

    def keep(self, traces: Iterable[Any]) -> None:
        """Spool ObsPy's traces from a server that answers, but for duplicates."""
        with self._lock:
            for one in stream_segments([trace for trace in traces if trace.stats.sampling_rate]):
                channel = Channel.of(one)
                if self._held.missing(channel, one.start - channel.step // 2, one.end):
                    self._spool.add(one)
                    self._held.add(channel, one.start, one.end)
                    self._arrived.add(channel, one.start, one.end)
        if self.trouble:
            log.info("%s answers again.", self.address)
        self.trouble = ""

    def poll(self, needed: int | None) -> Coverage:
        with self._lock:
            if needed is not None and needed != self.needed:
                self._spool.forget(needed)
                self.needed, self._held = needed, self._held.within(needed, np.inf)
            arrived, self._arrived = self._arrived, Coverage()
        if self._thread.ident is None:
            self._thread.start()
        return arrived

    def segments(self, begin: int, end: int) -> list[Segment]:
        with self._lock:
            return self._spool.segments(begin, end)

    def close(self) -> None:
        self.closed.set()
        with self._lock:
            self._spool.close()
