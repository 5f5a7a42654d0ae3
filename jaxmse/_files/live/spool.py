"""Packets that wait to be searched: in memory or, in a long backlog, in a scratch file."""

import errno
import os
import sys
import tempfile
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from ..waveforms.segments import Segment, sliced
from .feed import SECOND

# Samples beyond so many bytes go to the file. Packets are shelved by their end, in steps of so long.
MOST_BYTES, SHELF = 64e6, 60 * SECOND


class _Packet(NamedTuple):
    """`held` is its samples' bytes, or where those are in the file."""

    station: str
    channel: str
    kind: str
    start: int
    dt: float
    samples: int
    dtype: np.dtype
    held: bytes | int


class Spool:
    """A full disk refuses a packet with an OSError, and costs none of those that are held."""

    def __init__(self) -> None:
        self._shelves: dict[int, list[_Packet]] = {}
        self._file: IO[bytes] | None = None
        self._bytes = self._filed = 0

    def add(self, segment: Segment) -> None:
        values = np.asarray(segment.load(0, segment.samples))
        held: bytes | int = values.tobytes()
        if self._bytes > MOST_BYTES:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            held = self._file.seek(0, os.SEEK_END)
            if self._file.write(values.tobytes()) < values.nbytes:
                raise OSError(errno.ENOSPC, "there is no room for the backlog in TMPDIR")
            self._filed += 1
        else:
            self._bytes += values.nbytes
        names = map(sys.intern, segment[:3])
        packet = _Packet._make((*names, segment.start, segment.dt, len(values), values.dtype, held))
        self._shelves.setdefault(segment.end // SHELF, []).append(packet)

    def forget(self, before: int) -> None:
        """Drop packets that end before a time."""
        for shelf in [shelf for shelf in self._shelves if shelf < before // SHELF]:
            for packet in self._shelves.pop(shelf):
                if isinstance(packet.held, bytes):
                    self._bytes -= len(packet.held)
                else:
                    self._filed -= 1
        if not self._filed:
            self.close()

    def _values(self, packet: _Packet) -> np.ndarray:
        if isinstance(packet.held, bytes):
            return np.frombuffer(packet.held, packet.dtype)
        assert self._file is not None
        self._file.seek(packet.held)
        return np.frombuffer(self._file.read(packet.samples * packet.dtype.itemsize), packet.dtype)

    def segments(self, begin: int, end: int) -> list[Segment]:
        """The packets between two times, with those joined that follow within half a sample."""
        shelves = [own for shelf, own in self._shelves.items() if shelf >= begin // SHELF]
        packets = sorted((one for own in shelves for one in own if one.start < end), key=lambda one: one[:4])
        runs, parts = list[Segment](), list[list[np.ndarray]]()
        for one in packets:
            is_alike = bool(runs) and (*runs[-1][:2], runs[-1].dt) == (one.station, one.channel, one.dt)
            if is_alike and abs(one.start - runs[-1].end) < SECOND * one.dt / 2:
                runs[-1] = runs[-1]._replace(samples=runs[-1].samples + one.samples)
            else:
                runs.append(Segment(*one[:4], True, one.dt, one.samples, np.arange))
                parts.append([])
            parts[-1].append(self._values(one))
        return [run._replace(load=partial(sliced, np.concatenate(own))) for run, own in zip(runs, parts)]

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None
