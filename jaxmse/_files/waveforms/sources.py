"""From files, folders, streams and arrays to segments, between a start and an end."""

import contextlib
import glob
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._types.errors import InputError, positive
from ..._types.pytree import Array
from ..._types.recording import DiskTraces, Recording, require_finite
from ..access import MOST_RECORDING_BYTES, Archive, read_npy, reading
from .segments import MOST_MEMORY_BYTES, Log, Segment, sliced
from .segy import read_segy
from .segy_layout import SUFFIXES
from .streams import detect_format, read_stream

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
DAY = 86400 * 10**9
# A day's file in an SDS archive: NET.STA.LOC.CHA.TYPE.YEAR.DAY.
SDS = re.compile(r"(?:[^.]*\.){4}([A-Z])\.(\d{4})\.(\d{3})")


def moment_of(value: Any, name: str) -> tuple[bool, float]:
    """Whether a time is a date, and its nanoseconds: since 1970, or else from the first sample."""
    try:
        if isinstance(value, int | float | np.number) or re.fullmatch(r"\d{1,7}(\.\d*)?", str(value)):
            return False, round(1e9 * float(value))
        time = value if isinstance(value, datetime) else datetime.fromisoformat(str(value))
    except (ValueError, OverflowError):
        raise InputError(
            f"{name} is {value!r}; give a time such as 2024-05-31T12:00:00, or seconds from the first sample."
        ) from None
    return True, 1000 * ((time.replace(tzinfo=time.tzinfo or UTC) - EPOCH) // timedelta(microseconds=1))


def sds_midnight(named: re.Match[str]) -> int:
    """The start of the day that an SDS file is named for, in nanoseconds since 1970."""
    return DAY * ((datetime(int(named[2]), 1, 1, tzinfo=UTC) - EPOCH).days + int(named[3]) - 1)


class Span:
    """The stretch that is wanted. Either end is a date, in UTC unless it says otherwise, or seconds, or
    None.
    """

    def __init__(self, start: Any, end: Any) -> None:
        self.whole = start is None and end is None
        self.ends = (
            (True, -math.inf) if start is None else moment_of(start, "start"),
            (True, math.inf) if end is None else moment_of(end, "end"),
        )

    def __call__(self, first: int, last: int, dated: bool) -> tuple[float, float]:
        """Its ends in nanoseconds, for data from `first` to `last`."""
        if not dated and any(is_date and math.isfinite(time) for is_date, time in self.ends):
            raise InputError("the traces have no date; give start and end in seconds from the first sample.")
        begin, end = (time if is_date else first + time for is_date, time in self.ends)
        if max(begin, first) >= min(end, last):
            held = " to ".join(
                (EPOCH + timedelta(microseconds=time // 1000)).isoformat() for time in (first, last)
            )
            raise InputError(
                "nothing lies between start and end; the traces run from "
                f"{held if dated else f'0 to {(last - first) * 1e-9:g} s'}."
            )
        return begin, end

    def may_touch(self, path: Path) -> bool:
        """False for an SDS file that holds no waveforms, or whose day is too early or too late."""
        named = SDS.fullmatch(path.name)
        if not named or not all(is_date for is_date, _ in self.ends):
            return not named or named[1] == "D"
        midnight = sds_midnight(named)
        # A day's last record runs on past midnight.
        return (
            named[1] == "D"
            and midnight - DAY / 24 < self.ends[1][1]
            and midnight + DAY * 25 / 24 > self.ends[0][1]
        )


def _under(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """The files that are not hidden, also behind links to other folders. `seen` stops a loop."""
    seen.add(folder.resolve())
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_file():
            yield path
        elif not path.exists():
            raise InputError(f"{path}: the link leads nowhere; mount its disk, or remove it.")
        elif path.is_dir() and path.resolve() not in seen:
            yield from _under(path, seen)


def expanded(paths: Iterable[Any]) -> list[Path]:
    """Paths, with the matches of any pattern that no shell has expanded. A file's own name is no pattern."""
    found = list[Path]()
    for path in map(Path, paths):
        if path.exists() or not re.search(r"[*?[]|^~", str(path)):
            found.append(path)
        elif matches := sorted(glob.glob(os.path.expanduser(path), recursive=True)):
            found += map(Path, matches)
        else:
            raise InputError(f"{path}: no such file, and none matches it as a pattern; check the path.")
    return found


def files_of(source: Any, span: Span) -> dict[Path, bool]:
    """The files named or under the folders named, each with whether it was named itself."""
    files = {}
    for path in expanded([source] if isinstance(source, str | os.PathLike) else source):
        if not path.is_dir():
            files[path] = True
            continue
        found = sorted(_under(path, set()))
        wanted = [one for one in found if span.may_touch(one)]
        if not wanted:
            raise InputError(
                f"{path}: the folder holds no file{' between start and end' * bool(found)}; check the "
                "path and the times."
            )
        files |= dict.fromkeys(wanted, False)
    return files


def read_npz(path: Path) -> Recording:
    with reading(path), Archive(path) as archive:
        with archive.member("traces", MOST_RECORDING_BYTES) as (file, shape, fortran, dtype):
            traces: Any = None
            if (
                len(shape) == 2
                and not fortran
                and dtype.kind in "fiu"
                and 4 * shape[0] * shape[1] > MOST_MEMORY_BYTES
            ):
                traces = DiskTraces((shape[0], shape[1]))
                for row in range(shape[0]):
                    values = np.frombuffer(file.read(shape[1] * dtype.itemsize), dtype)
                    require_finite(values[None], (str(row + 1),))
                    traces[row] = values
        return Recording(
            archive["traces"] if traces is None else traces,
            archive["dt"].squeeze(),  # type: ignore[arg-type]
            archive["receivers"],
            component=str(
                archive.get("component", "all" if len(shape) == 3 or "directions" in archive else "pressure")
            ),
            names=tuple(archive.get("names", ())),
            directions=archive.get("directions"),
            oriented=tuple(archive.get("oriented", ())),
            gauge_length=archive.get("gauge_length"),
            calibrated=bool(archive.get("calibrated", False)),
        )


def _row(traces: Any, row: int, first: int, last: int) -> np.ndarray:
    return traces[row, first:last]


def array_segments(traces: Array, dt: float | None) -> list[Segment]:
    """Of (receiver, sample), or of (receiver, east north up, sample)."""
    if dt is None or not (np.ndim(traces) == 2 or np.shape(traces)[1:-1] == (3,)):
        raise InputError(
            "a plain array needs the shape (receiver, sample) and a sampling interval (--dt, dt=)."
        )
    codes: Sequence[tuple[str, str]] = (
        [("", "")] if np.ndim(traces) == 2 else [("E", "horizontal"), ("N", "horizontal"), ("Z", "vertical")]
    )
    return [
        Segment(str(row + 1), *code, 0, False, positive(dt, "dt"), len(trace), partial(sliced, trace))
        for row, station in enumerate(traces)
        for code, trace in zip(codes, np.atleast_2d(station))
    ]


def recording_segments(held: Recording) -> list[Segment]:
    if held.directions is not None and held.directions.shape[1] == 2:
        raise InputError(
            "two components in 2-D are read from one .npz, with its own receivers; give it alone."
        )
    segments = []
    for row, (name, place) in enumerate(zip(held.names, held.receivers)):
        where = place[0], place[1] * (len(place) == 3), place[-1], np.nan, False
        segment = Segment(
            name, "", "", 0, False, held.dt, held.traces.shape[1], partial(_row, held.traces, row), where
        )
        if held.component == "vertical":
            segment = segment._replace(kind="vertical")
        elif held.directions is not None:
            east, north, down = held.directions[row]
            aim: dict[str, Any] = {
                "azimuth": math.degrees(math.atan2(east, north)) if held.oriented[row] else math.nan,
                "dip": math.degrees(math.asin(down)),
            }
            code = "Z" if abs(down) > 0.7 else "12"[int(abs(east) > abs(north))]
            segment = segment._replace(
                channel=code, sensitivity=1.0 if held.calibrated else math.nan, order=0, **aim
            )
        segments.append(segment)
    return segments


def holds_waveforms(path: Path) -> bool:
    """Whether a file in a folder is of a format that has any."""
    with contextlib.suppress(InputError):
        return bool(
            path.stat().st_size
            and (path.suffix.lower() in (".npz", ".npy", *SUFFIXES) or detect_format(path))
        )
    return False


def segments_in(path: Path, named: bool, dt: float | None, lazily: bool, log: Log) -> list[Segment]:
    suffix = path.suffix.lower()
    if suffix == ".npz":
        return recording_segments(read_npz(path))
    if not named and not path.stat().st_size:
        log.add("Skipped files that hold no waveforms", path.name)
        return []
    with reading(path):
        if suffix == ".npy":
            return array_segments(read_npy(path, MOST_RECORDING_BYTES), dt)
        try:
            kind = "SEGY" if suffix in SUFFIXES else detect_format(path)
        except InputError as error:
            if named or isinstance(error.__cause__, ImportError):
                raise
            log.add("Skipped files that hold no waveforms", path.name)
            return []
        if kind == "SU":
            raise InputError("it looks like Seismic Unix; name it with the suffix .su.")
        return read_segy(path, log) if kind == "SEGY" else read_stream(path, kind, lazily, log)


def file_segments(files: dict[Path, bool], dt: float | None, log: Log) -> list[Segment]:
    lazily = sum(path.stat().st_size for path in files if path.is_file()) > MOST_MEMORY_BYTES
    segments = []
    for path, named in files.items():
        found = segments_in(path, named, dt, lazily, log)
        # What has been read into memory, or into a scratch file, cannot be read again elsewhere.
        status = path.stat()
        stamp = (
            f"{path.name} {status.st_size} {status.st_mtime_ns}"
            if lazily and path.suffix.lower() not in (".npz", ".npy")
            else ""
        )
        segments += [segment._replace(file=stamp) for segment in found]
    return segments
