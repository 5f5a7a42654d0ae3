"""What every source of live data offers."""

import io
import logging
from datetime import timedelta
from typing import Any, Protocol

from ..access import extra_module
from ..waveforms.miniseed import whole_records
from ..waveforms.segments import Segment
from ..waveforms.sources import EPOCH
from .coverage import Coverage

SECOND = 10**9

log = logging.getLogger("jaxmse.watch")


class Feed(Protocol):
    """Times are in nanoseconds since 1970. `trouble` says why no data can be had just now, or is empty.

    `horizon` is the time up to which it has asked for data.
    """

    trouble: str
    horizon: float

    def poll(self, needed: int | None) -> Coverage:
        """What has arrived since the last call, without waiting. Data before `needed` may be forgotten."""

    def segments(self, begin: int, end: int) -> list[Segment]:
        """All that has arrived between two times, and maybe more. It raises OSError if that has changed."""

    def close(self) -> None: ...


def utc(time: int) -> str:
    """A time in ISO 8601, to the millisecond."""
    return (
        (EPOCH + timedelta(microseconds=time // 1000))
        .isoformat(timespec="milliseconds")
        .replace("+00:00", "Z")
    )


def decoded(records: bytes, *, headonly: bool = False) -> Any:
    """Whole miniSEED records as ObsPy's traces. Damaged ones are left out."""
    read = extra_module("obspy.core.util.misc").buffered_load_entry_point(
        "obspy", "obspy.plugin.waveform.MSEED", "readFormat"
    )
    try:
        return list(read(io.BytesIO(records), headonly=headonly)) if records else []
    except Exception as error:  # ObsPy raises anything, plain Exception included.
        parts = halves(records)
        if not all(parts):
            log.warning("Left out a damaged miniSEED record: %s", " ".join(str(error).split()))
            return []
        return [trace for part in parts for trace in decoded(part, headonly=headonly)]


def halves(records: bytes) -> tuple[bytes, bytes]:
    """Whole records in two parts. One is empty if there is but one record."""
    end = whole_records(records[: len(records) // 2])[1] or whole_records(records[:-1])[1]
    return records[:end], records[end:]
