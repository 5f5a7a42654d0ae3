"""A folder or an SDS archive whose files come and grow."""

import math
import os
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from ..waveforms.segments import Segment
from ..waveforms.sources import DAY, SDS, sds_midnight
from .coverage import Coverage
from .growing import GrowingFile

# A file is looked at in every poll for so many seconds after it changed. Of the others, so many are, in turn.
RECENT, IN_TURN = 3600.0, 200
# An archive's files are read so many days at a time.
DAYS_AHEAD = 2
# A folder's time of change can be this many seconds coarse.
COARSE = 2.0


class FolderFeed:
    """The files under a folder, but for the hidden ones and those in the folder that is `ignored`."""

    horizon = math.inf

    def __init__(self, folder: Path, ignored: Path) -> None:
        self.folder, self.ignored, self.trouble = folder, ignored.resolve(), ""
        # Each folder's time of change when it was last listed.
        self._listed: dict[Path, float] = {folder.resolve(): math.nan}
        self._files: dict[Path, GrowingFile] = {}
        self._by_day: dict[int, set[Path]] = {}
        self._active: set[Path] = set()
        self._resting: deque[Path] = deque()

    def _new_entries(self, folder: Path) -> Iterator[Path]:
        """The files in a folder, if it has changed. New folders in it are listed too."""
        try:
            changed = folder.stat().st_mtime
            entries = [] if changed == self._listed[folder] else list(os.scandir(folder))
        except OSError as error:
            if folder == next(iter(self._listed)):
                self.trouble = f"{self.folder}: {error.strerror}"
            else:
                del self._listed[folder]
            return
        self._listed[folder] = changed if abs(time.time() - changed) > COARSE else math.nan
        for entry in (entry for entry in entries if not entry.name.startswith(".")):
            if not entry.is_dir():
                yield Path(entry.path)
            elif (inner := Path(entry.path).resolve()) not in self._listed and inner != self.ignored:
                self._listed[inner] = math.nan
                yield from self._new_entries(inner)

    def _follow(self, path: Path) -> None:
        if path not in self._files:
            self._files[path] = GrowingFile(path)
            self._active.add(path)

    def _discover(self, needed: int | None) -> None:
        """Follow the new files. Those of an archive wait until their day is near."""
        self.trouble = ""
        for path in [path for folder in list(self._listed) for path in self._new_entries(folder)]:
            if not (named := SDS.fullmatch(path.name)):
                self._follow(path)
            elif named[1] == "D":
                self._by_day.setdefault(sds_midnight(named), set()).add(path)
        days = sorted(day for day in self._by_day if needed is None or day > needed - 2 * DAY)
        past = sum(needed is not None and day <= needed for day in days)
        for day in days[: past + DAYS_AHEAD]:
            for path in self._by_day[day]:
                self._follow(path)
            self._by_day[day] = set()

    def poll(self, needed: int | None) -> Coverage:
        self._discover(needed)
        arrived = Coverage()
        resting = [self._resting.popleft() for _ in range(min(IN_TURN, len(self._resting)))]
        for path in sorted([*self._active, *resting]):
            file = self._files[path]
            self._active.discard(path)
            try:
                file.catch_up(arrived, needed)
            except FileNotFoundError:
                del self._files[path]
                continue
            is_active = file.holds_data or time.time() - file.changed < RECENT
            (self._active.add if is_active else self._resting.append)(path)
        return arrived

    def segments(self, begin: int, end: int) -> list[Segment]:
        return [
            segment for path in sorted(self._active) for segment in self._files[path].segments(begin, end)
        ]

    def close(self) -> None:
        """No file is held open."""
