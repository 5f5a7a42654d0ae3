"""A text file that grows at its end, whose last lines may change, and that is always whole under its name."""

import contextlib
import math
import os
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, NamedTuple

# A file of up to so many bytes is copied for each change. A larger one takes turns with a hidden twin.
COPIED_BYTES = 8e6
# The text of each event between two times, given how many come before them.
Texts = Callable[[float, float, int], Iterable[str]]


class _Mark(NamedTuple):
    """A copy's first `size` bytes are its `heading` and the `count` events before `time`, which are final.

    The `stamp` shows whether anybody has changed the copy since.
    """

    heading: str
    time: float
    count: int  # type: ignore[assignment]
    size: int
    stamp: tuple[int, int]


def _stamp(path: Path) -> tuple[int, int]:
    with contextlib.suppress(FileNotFoundError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return -1, -1


def _append(file: IO[bytes], texts: Iterable[str]) -> int:
    """Write some texts, and count them."""
    count = 0
    for text in texts:
        file.write(text.encode())
        count += 1
    return count


class SwappedFile:
    """A change is made to the end of a copy, which then takes the name. So its cost does not grow."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._twin, self._link = path.with_name(f".{path.name}.twin"), path.with_name(f".{path.name}.link")
        self._marks: dict[Path, _Mark] = {}

    def _mark(self, path: Path, heading: str) -> _Mark | None:
        mark = self._marks.get(path)
        return mark if mark and (mark.heading, mark.stamp) == (heading, _stamp(path)) else None

    def _prepared_twin(self, heading: str) -> _Mark:
        if mark := self._mark(self._twin, heading):
            return mark
        self._twin.unlink(missing_ok=True)
        if mark := self._mark(self.path, heading):
            shutil.copyfile(self.path, self._twin)
            return mark
        return _Mark(heading, -math.inf, 0, self._twin.write_bytes(heading.encode()), (-1, -1))

    def write(self, heading: str, texts: Texts, final: float) -> int:
        """Bring the file up to date, and return its count of events. Those before `final` never change."""
        mark = self._prepared_twin(heading)
        self._marks.pop(self._twin, None)
        with self._twin.open("rb+") as file:
            file.truncate(file.seek(mark.size))
            count = mark.count + _append(file, texts(mark.time, final, mark.count))
            size = file.tell()
            total = count + _append(file, texts(final, math.inf, count))
            file.flush()
            os.fsync(file.fileno())
        self._swap(_Mark(heading, final, count, size, _stamp(self._twin)))
        return total

    def _swap(self, mark: _Mark) -> None:
        self._link.unlink(missing_ok=True)
        if mark.size > COPIED_BYTES:
            # Without hard links there is no twin, and the file is copied.
            with contextlib.suppress(OSError):
                os.link(self.path, self._link)
        self._twin.replace(self.path)
        retired, self._marks = self._marks.get(self.path), {self.path: mark}
        if self._link.exists():
            self._link.replace(self._twin)
            self._marks |= {self._twin: retired} if retired else {}
