"""A SeedLink server, through ObsPy's connection, which speaks version 3."""

import contextlib
import re
import time
from typing import Any

from ..._types.names import match_names
from ..access import extra_module
from .feed import SECOND
from .server import FIRST_PAUSE, ServerFeed

# A connection that brings nothing for so many seconds is made anew.
SILENCE = 30.0
# The seconds that a server gets to list its stations.
LISTING = 5.0
# A connection lasts so many seconds at most, so that stations which have joined the list are asked for.
RENEWAL = 3600.0


class Closed(Exception):
    """The server has hung up. ObsPy would take an OSError for a reason to wait."""


def _connection(address: str, timeout: float) -> Any:
    module = extra_module("obspy.clients.seedlink.client.seedlinkconnection")

    class Connection(module.SeedLinkConnection):  # type: ignore[name-defined]
        def receive_data(self, *arguments: Any) -> bytes:
            if not (data := super().receive_data(*arguments)):
                raise Closed("it closed the connection")
            return data

    connection = Connection(timeout=timeout)
    connection.set_sl_address(address.partition("://")[2].rstrip("/"))
    connection.set_net_timeout(timeout)
    connection.set_net_delay(0)
    # A server that has restarted numbers its packets anew, so data are always asked for by time.
    connection.resume = False
    connection.state.netdly_trig = 0
    return connection


def _is_packet(collected: Any) -> bool:
    """ObsPy gives bytes for an end, an error or a timeout."""
    return not isinstance(collected, bytes | None)


class SeedLinkFeed(ServerFeed):
    """With no time that is needed, it begins with the server's next packet."""

    def _offered(self) -> list[tuple[str, str]]:
        """The stations that the server lists, if it does."""
        with (
            contextlib.closing(_connection(self.address, LISTING)) as connection,
            contextlib.suppress(Closed),
        ):
            connection.request_info("STATIONS")
            while not connection.info_string and _is_packet(connection.collect()):
                pass
        tags = re.findall(r"<station\s[^>]*>", connection.info_string or "")
        stated = [dict(re.findall(r"""(\w+)=["']([^"']*)""", tag)) for tag in tags]
        return [(one.get("network", "*"), one.get("name", "")) for one in stated]

    def _codes(self) -> list[tuple[str, str]]:
        """The stations to ask for. Networks that the list does not give are those of the server."""
        codes = self.stations()
        offered = [] if all(network for network, _ in codes) else self._offered()
        rows = match_names([station for _, station in codes], [station for _, station in offered])
        return [
            (network or "*", station) if network or row is None else offered[row]
            for (network, station), row in zip(codes, rows)
        ]

    def fetch(self) -> None:
        codes, renewal = self._codes(), time.monotonic() + RENEWAL
        first = self.needed or min((begin for _, begin, _ in self.held()), default=None)
        with contextlib.closing(_connection(self.address, SILENCE)) as connection:
            for network, station in codes:
                connection.add_stream(network, station, "???", -1, None)
            if first is not None:
                connection.begin_time = extra_module("obspy").UTCDateTime(first // SECOND)
            count = 0
            while not self.closed.is_set() and time.monotonic() < renewal:
                if not _is_packet(packet := connection.collect()):
                    break
                self.keep([packet.get_trace()])
                count += 1
        if not count:
            raise ConnectionError("it sends nothing for these stations")
        self.closed.wait(FIRST_PAUSE)
