"""A small SeedLink server, version 3.1, on 127.0.0.1.

A client sends lines of ASCII. After END it gets packets: "SL", six hexadecimal digits and a record.
"""

import contextlib
import fnmatch
import io
import re
import socket
import threading
import time
from typing import NamedTuple

import numpy as np
import obspy

RECORD = 512


class Packet(NamedTuple):
    """`begin` and `end` are in seconds since 1970."""

    network: str
    station: str
    channel: str
    begin: float
    end: float
    record: bytes


def records_of(trace, **options):
    file = io.BytesIO()
    trace.write(file, format="MSEED", reclen=RECORD, **options)
    return [file.getvalue()[first : first + RECORD] for first in range(0, file.tell(), RECORD)]


def packets_of(stream):
    """A stream as a digitiser sends it: each record once it is full."""
    packets = []
    for trace in stream:
        stats, begin = trace.stats, trace.stats.starttime.timestamp
        for record in records_of(trace, byteorder=">"):
            end = begin + stats.delta * int.from_bytes(record[30:32], "big")
            packets.append(Packet(stats.network, stats.station, stats.channel, begin, end, record))
            begin = end
    return sorted(packets, key=lambda packet: packet.end)


class Server:
    """It serves the packets of its `ring` as they are appended. `commands` are those it got."""

    def __init__(self, stations):
        self.stations, self.ring, self.commands = sorted(stations), [], []
        self.port, self._sockets = 0, []
        self.start()

    @property
    def address(self):
        return f"seedlink://127.0.0.1:{self.port}"

    def start(self):
        listener = socket.create_server(("127.0.0.1", self.port))
        self.port, self._sockets = listener.getsockname()[1], [listener]
        threading.Thread(target=self._accept, args=(listener,), daemon=True).start()

    def close(self):
        """Hang up on every client, and refuse new ones until `start`."""
        for one in self._sockets:
            with contextlib.suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)
            one.close()

    def _accept(self, listener):
        with contextlib.suppress(OSError):
            while True:
                self._sockets.append(client := listener.accept()[0])
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _lines(self, client):
        waiting = b""
        while data := client.recv(256):
            *lines, waiting = re.split(rb"[\r\n]", waiting + data)
            yield from (line.decode().split() for line in lines if line)

    def _info(self):
        listed = "".join(f'<station name="{name}" network="{network}"/>' for network, name in self.stations)
        text = np.frombuffer(f'<?xml version="1.0"?><seedlink>{listed}</seedlink>'.encode(), "S1")
        *first, last = records_of(
            obspy.Trace(text.copy(), {"station": "INFO", "channel": "LOG"}), encoding="ASCII"
        )
        return b"".join(b"SLINFO *" + record for record in first) + b"SLINFO  " + last

    def _handshake(self, client):
        """For each station that is asked for, its selectors and the time that it starts from, or None."""
        wanted, station = {}, None
        for command, *words in self._lines(client):
            self.commands.append([command, *words])
            reply = b"OK\r\n"
            if command == "END":
                return wanted
            if command == "HELLO":
                reply = b"SeedLink v3.1 (tests)\r\njaxmse\r\n"
            elif command == "INFO":
                reply = self._info()
            elif command == "STATION" and (station := tuple(words[::-1])) in self.stations:
                wanted[station] = {"selectors": [], "begin": None}
            elif command == "SELECT" and station in wanted:
                wanted[station]["selectors"] += words
            elif command == "TIME" and station in wanted:
                wanted[station]["begin"] = obspy.UTCDateTime(*map(int, words[0].split(","))).timestamp
            elif command != "DATA":
                reply = b"ERROR\r\n"
            client.sendall(reply)
        return {}

    def _serve(self, client):
        with contextlib.suppress(OSError):
            wanted, number = self._handshake(client), 0
            newest = len(self.ring)
            while wanted and client.fileno() >= 0:
                for packet in self.ring[number:]:
                    asked, number = wanted.get(packet[:2]), number + 1
                    if asked is None or not any(
                        fnmatch.fnmatch(packet.channel, one) for one in asked["selectors"] or "*"
                    ):
                        continue
                    if number > newest if asked["begin"] is None else packet.end > asked["begin"]:
                        client.sendall(b"SL%06X" % (number % 2**24) + packet.record)
                time.sleep(0.02)
