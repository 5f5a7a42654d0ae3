"""Reading a stretch of one channel from a large miniSEED file, without going through the rest."""

import io
import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..access import extra_module

# One record in this many has its time and place in the file noted.
STRIDE = 32
# How a data record begins, and the limits of its length in bytes.
HEADER, SHORTEST, LONGEST = re.compile(rb"[\d \0]{6}[DRQM][ \0]"), 128, 2**16


def _start_times(headers: np.ndarray) -> np.ndarray:
    """Of records' fixed headers, in nanoseconds. The year shows each one's byte order."""
    first, second = headers[:, [20, 22, 28]].astype(np.int64), headers[:, [21, 23, 29]].astype(np.int64)
    big = np.abs(256 * first[:, :1] + second[:, :1] - 2000) < 100
    year, day, ticks = np.where(big, 256 * first + second, 256 * second + first).T
    days = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64) + day - 1
    return (86400 * days + headers[:, 24:27].astype(np.int64) @ [3600, 60, 1]) * 10**9 + ticks * 10**5


def _record_length(data: bytes, first: int) -> int:
    """That of the data record which begins at a byte, from its blockette 1000, or zero if none does."""
    if not HEADER.match(data, first):
        return 0
    order = ">" if abs(struct.unpack_from(">H", data, first + 20)[0] - 2000) < 100 else "<"
    reached, (offset,) = 0, struct.unpack_from(f"{order}H", data, first + 46)
    while reached < offset <= len(data) - first - 8:
        reached, (kind, offset) = offset, struct.unpack_from(f"{order}HH", data, first + offset)
        if kind == 1000:
            exponent = data[first + reached + 6]
            return 2**exponent if SHORTEST <= 2**exponent <= LONGEST else 0
    return 0


def whole_records(data: bytes) -> tuple[bytes, int]:
    """The data records among some bytes, and where the last ends. One that is half written is left out."""
    records, first, end = [], 0, 0
    while first + SHORTEST <= len(data):
        length = _record_length(data, first)
        if first + length > len(data):
            break
        if length:
            records.append(data[first : (end := first + length)])
        first += length or SHORTEST
    return b"".join(records), end


def index_records(path: Path, length: int) -> dict[str, tuple[bytes, np.ndarray, np.ndarray]]:
    """For each channel whose records are in time order: its code in the file, and some times and numbers.

    It is empty unless the file is all data records of one length.
    """
    if path.stat().st_size % length:
        return {}
    headers = np.array(np.memmap(path, np.uint8, "r").reshape(-1, length)[:, :30])
    if not np.isin(headers[:, 6], list(b"DRQM")).all():
        return {}
    codes, which = np.unique(np.ascontiguousarray(headers[:, 8:20]).view("V12").ravel(), return_inverse=True)
    times, index = _start_times(headers), {}
    for code, rows in zip(
        codes.tolist(), np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    ):
        if (np.diff(times[rows]) >= 0).all():
            marks = np.append(rows[::STRIDE], rows[-1])
            parts = code[10:], code[:5], code[5:7], code[7:10]
            index[".".join(part.decode("ascii", "replace").strip(" \0") for part in parts)] = (
                code,
                times[marks],
                marks,
            )
    return index


@dataclass(frozen=True, eq=False)
class Records:
    """The samples of one run of a channel, which starts at `start` in nanoseconds."""

    path: Path
    name: str
    start: int
    dt: float
    length: int
    index: tuple[bytes, np.ndarray, np.ndarray] | None

    def _stream(self, begin: int, end: int) -> Any:
        obspy = extra_module("obspy")
        with self.path.open("rb") as file:
            if self.index is None:
                limits = {"starttime": obspy.UTCDateTime(ns=begin), "endtime": obspy.UTCDateTime(ns=end)}
                return obspy.read(file, format="MSEED", sourcename=self.name, **limits)
            code, times, marks = self.index
            # A second more allows for time corrections, which the fixed headers leave out.
            first, last = marks[
                np.clip(np.searchsorted(times, [begin - 10**9, end + 10**9]) - [1, 0], 0, len(marks) - 1)
            ]
            records = np.fromfile(
                file, np.uint8, (last + 1 - first) * self.length, offset=first * self.length
            ).reshape(-1, self.length)
        mine = (records[:, 8:20] == np.frombuffer(code, np.uint8)).all(axis=1)
        return obspy.read(io.BytesIO(records[mine].tobytes()), format="MSEED")

    def __call__(self, first: int, last: int) -> np.ndarray:
        values = np.full(last - first, np.nan)
        begin, end = (self.start + round(1e9 * self.dt * sample) for sample in (first, last))
        for trace in self._stream(begin, end)[::-1]:
            offset = round((trace.stats.starttime.ns - begin) * 1e-9 / self.dt)
            data = trace.data[max(-offset, 0) : max(len(values) - offset, 0)]
            values[max(offset, 0) :][: len(data)] = data
        return values
