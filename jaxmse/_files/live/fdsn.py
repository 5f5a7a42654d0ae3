"""An FDSN dataselect service, through ObsPy's client. It is asked again and again for what is missing."""

import io
import re
import time
import urllib.request
from functools import cached_property
from typing import Any

from ..access import extra_module
from ..waveforms.miniseed import whole_records
from .coverage import Coverage
from .feed import SECOND, decoded
from .server import ServerFeed

# A request reaches so much further than the last. Data are fetched so far ahead of the search.
STRIDE, AHEAD = 600 * SECOND, 7200 * SECOND
# With no time that is needed, it begins so long ago.
BACK = 60 * SECOND
# The seconds between requests once there is no backlog, and those that a reply may take.
PAUSE, TIMEOUT = 3.0, 60.0
# A channel with more gaps than this is asked for whole.
MOST_GAPS = 3


class _NoRedirection(urllib.request.HTTPRedirectHandler):
    """Only the address that was given is ever connected to."""

    def redirect_request(self, *arguments: Any) -> None:  # type: ignore[override]
        raise ConnectionError(f"it redirects to {arguments[-1]}; give that address if you trust it")


def _gaps(held: Coverage, begin: int) -> list[tuple[Any, ...]]:
    """(network, station, location, channel, begin, end) of what channels lack before their station's end."""
    ends, lines = held.ends(), []
    for channel in ends:
        end = max(time for other, time in ends.items() if other.station == channel.station)
        gaps = held.missing(channel, begin, end)
        network, _, station = channel.station.rpartition(".")
        location, _, code = channel.code.rpartition(".")
        for gap in gaps if len(gaps) <= MOST_GAPS else [(gaps[0][0], end)]:
            lines.append((network or "*", station, location or "--", code, *gap))
    return lines


class FdsnFeed(ServerFeed):
    """An empty or short reply may be a gap or a delay. So later times are asked for, and that time again."""

    horizon, _stride = 0, STRIDE

    @cached_property
    def _client(self) -> Any:
        base = re.sub(r"/fdsnws(/.*)?$", "", self.address.rstrip("/"))
        client = extra_module("obspy.clients.fdsn").Client(base, timeout=TIMEOUT, _discover_services=False)
        client._url_opener = urllib.request.build_opener(_NoRedirection, urllib.request.ProxyHandler({}))
        return client

    @cached_property
    def _first(self) -> int:
        return time.time_ns() - BACK

    def _wanted(self, held: Coverage, begin: int, end: int) -> list[tuple[Any, ...]]:
        reached = dict[str, int]()
        for channel, last in held.ends().items():
            station = channel.station.rpartition(".")[2]
            reached[station] = max(reached.get(station, last), last)
        news = [
            (network or "*", station, "*", "*", reached.get(station, begin), end)
            for network, station in self.stations()
        ]
        return [line for line in (*news, *_gaps(held, begin)) if line[-2] < line[-1]]

    def _requested(self, lines: list[tuple[Any, ...]]) -> list[Any]:
        date, reply = extra_module("obspy").UTCDateTime, io.BytesIO()
        bulk = [(*codes, date(ns=begin), date(ns=end)) for *codes, begin, end in lines]
        try:
            self._client.get_waveforms_bulk(bulk, filename=reply)
        except extra_module("obspy.clients.fdsn.header").FDSNNoDataException:
            return []
        return decoded(whole_records(reply.getvalue())[0])

    def fetch(self) -> None:
        held, begin, now = self.held(), self.needed or self._first, time.time_ns()
        ends = sorted(held.ends().values())
        is_ahead = bool(ends) and ends[len(ends) // 2] > begin + AHEAD
        horizon = min(max(int(self.horizon), begin) + (0 if is_ahead else self._stride), now)
        lines = self._wanted(held, begin, horizon)
        self.keep(self._requested(lines) if lines else [])
        is_full = max(self.held().ends().values(), default=0) > horizon - STRIDE // 10
        # The steps through a gap grow.
        self.horizon, self._stride = horizon, STRIDE if is_full else min(2 * self._stride, AHEAD)
        if is_ahead or horizon == now or not is_full:
            self.closed.wait(PAUSE)
