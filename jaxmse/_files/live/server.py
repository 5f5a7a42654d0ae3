"""What the feeds from servers share: a thread that fetches, and a scratch file for what it brings."""

import contextlib
import sqlite3
import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from ..waveforms.segments import Segment, sliced
from ..waveforms.streams import stream_segments
from .coverage import Channel, Coverage
from .feed import log

# The seconds before a server is tried again. They double from the first to the second.
FIRST_PAUSE, LONGEST_PAUSE = 1.0, 10.0
SPOOL = """
    PRAGMA journal_mode = MEMORY;
    CREATE TABLE packets (station, channel, kind, start, dt, end, type, samples);
    CREATE INDEX by_end ON packets (end);
"""


def _runs(packets: Iterable[tuple[Any, ...]]) -> list[Segment]:
    """Packets in order of channel and time, with those joined that follow within half a sample."""
    runs: list[tuple[Segment, list[np.ndarray]]] = []
    for station, channel, kind, start, dt, dtype, samples in packets:
        values, last = np.frombuffer(samples, dtype), runs[-1][0] if runs else None
        if (
            last
            and (last.name, last.channel, last.dt) == (station, channel, dt)
            and abs(start - last.end) < 5e8 * dt
        ):
            runs[-1][1].append(values)
            runs[-1] = last._replace(samples=last.samples + len(values)), runs[-1][1]
        else:
            runs.append((Segment(station, channel, kind, start, True, dt, len(values), np.arange), [values]))
    return [segment._replace(load=partial(sliced, np.concatenate(parts))) for segment, parts in runs]


class ServerFeed:
    """A server at an `address`. `stations` gives the codes to ask for, as (network or "", station).

    A backlog of any length waits on disk, in a file that the system removes when the process ends.
    """

    horizon = np.inf

    def __init__(self, address: str, stations: Callable[[], list[tuple[str, str]]]) -> None:
        self.address, self.stations, self.trouble = address, stations, ""
        self.needed: int | None = None
        self.closed = threading.Event()
        self._held, self._arrived, self._lock = Coverage(), Coverage(), threading.Lock()
        self._spool = sqlite3.connect("", check_same_thread=False)
        self._spool.executescript(SPOOL)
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
        if self.trouble:
            log.info("%s answers again.", self.address)
        self.trouble = ""
        with self._lock:
            for one in stream_segments([trace for trace in traces if trace.stats.sampling_rate]):
                channel, values = Channel.of(one), np.asarray(one.load(0, one.samples))
                if self._held.missing(channel, one.start - channel.step // 2, one.end):
                    row = one.name, one.channel, one.kind, one.start, one.dt, one.end, values.dtype.str
                    with self._spool:
                        self._spool.execute(
                            "INSERT INTO packets VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (*row, values.tobytes())
                        )
                    self._held.add(channel, one.start, one.end)
                    self._arrived.add(channel, one.start, one.end)

    def poll(self, needed: int | None) -> Coverage:
        with self._lock:
            if needed is not None and needed != self.needed:
                with contextlib.suppress(sqlite3.OperationalError), self._spool:
                    self._spool.execute("DELETE FROM packets WHERE end < ?", (needed,))
                self.needed, self._held = needed, self._held.within(needed, np.inf)
            arrived, self._arrived = self._arrived, Coverage()
        if self._thread.ident is None:
            self._thread.start()
        return arrived

    def segments(self, begin: int, end: int) -> list[Segment]:
        query = (
            "SELECT station, channel, kind, start, dt, type, samples FROM packets WHERE end > ? AND start < ?"
        )
        with self._lock:
            return _runs(sorted(self._spool.execute(query, (begin, end))))

    def close(self) -> None:
        self.closed.set()
        with self._lock:
            self._spool.close()
