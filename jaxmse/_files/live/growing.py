"""One file of waveforms that may still be written. Of miniSEED, only what is new is read."""

import errno
import zlib
from pathlib import Path
from typing import IO, NamedTuple

from ..._types.errors import InputError
from ..waveforms.miniseed import LONGEST, SHORTEST, whole_records
from ..waveforms.segments import Log, Segment
from ..waveforms.sources import segments_in
from ..waveforms.streams import segment_of, stream_segments
from .coverage import Channel, Coverage
from .feed import decoded, log

# miniSEED is indexed in blocks of up to so many bytes.
BLOCK = 4 * LONGEST


class _Block(NamedTuple):
    """Some bytes of a file, and the times that they hold. A `size` of zero stands for a whole file."""

    offset: int
    size: int
    checksum: int
    begin: int
    end: int

    def read(self, file: IO[bytes]) -> bytes | None:
        """Its bytes, or None if they have changed."""
        file.seek(self.offset)
        data = file.read(self.size)
        return data if zlib.crc32(data) == self.checksum else None


class GrowingFile:
    """`changed` is its time of last change, in s."""

    def __init__(self, path: Path) -> None:
        self.path, self.changed = path, 0.0
        self._stamp: tuple[int, ...] = ()
        self._blocks: list[_Block] = []
        self._last: _Block | None = None
        self._has_complained = False

    @property
    def holds_data(self) -> bool:
        """Whether any of its data are still needed."""
        return bool(self._blocks)

    def _add(self, offset: int, data: bytes, segments: list[Segment], arrived: Coverage) -> _Block:
        for segment in segments:
            arrived.add(Channel.of(segment), segment.start, segment.end)
        begin = min((segment.start for segment in segments), default=0)
        end = max((segment.end for segment in segments), default=0)
        self._blocks.append(_Block(offset, len(data), zlib.crc32(data), begin, end))
        return self._blocks[-1]

    def _index_records(self, arrived: Coverage) -> None:
        """Go on from the last block of miniSEED, or begin anew if that has been overwritten."""
        with self.path.open("rb") as file:
            if self._last is None or self._last.read(file) is None:
                self._blocks, self._last = [], None
            offset = 0 if self._last is None else self._last.offset + self._last.size
            while file.seek(offset) >= 0 and len(data := file.read(BLOCK)) >= SHORTEST:
                records, size = whole_records(data)
                if size:
                    traces = [one for one in decoded(records, headonly=True) if one.stats.sampling_rate]
                    segments = [segment_of(trace, 0, None) for trace in traces if trace.stats.npts]
                    self._last = self._add(offset, data[:size], segments, arrived)
                elif self._last is None or len(data) < BLOCK:
                    return
                offset += size or BLOCK - LONGEST

    def _whole(self) -> list[Segment]:
        return [segment for segment in segments_in(self.path, True, None, False, Log()) if segment.dated]

    def catch_up(self, arrived: Coverage, needed: int | None) -> None:
        """Add what is new in the file to what has `arrived`, and forget where data before `needed` lie."""
        status = self.path.stat()
        stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        if stamp != self._stamp:
            self._stamp, self.changed = stamp, status.st_mtime
            try:
                self._index_records(arrived)
                if self._last is None and status.st_size:
                    self._add(0, b"", self._whole(), arrived)
            except FileNotFoundError:
                raise
            except (InputError, OSError) as error:
                if not self._has_complained:
                    log.info("Waiting for a file that cannot be read yet. %s", error)
                self._has_complained = True
        self._blocks = [block for block in self._blocks if block.end > (needed or 0)]

    def segments(self, begin: int, end: int) -> list[Segment]:
        """Those of the blocks that have data between two times."""
        blocks = [block for block in self._blocks if block.begin < end and block.end > begin]
        if not blocks:
            return []
        try:
            if self._last is None:
                return self._whole()
            with self.path.open("rb") as file:
                parts = [block.read(file) for block in blocks]
            if None not in parts:
                return stream_segments(decoded(b"".join(whole_records(part)[0] for part in parts if part)))
        except InputError:
            pass
        self._stamp, self._last = (), None
        raise OSError(errno.EAGAIN, "it changed while it was read", str(self.path))
