"""SEG-Y and Seismic Unix files. Byte positions are those of the SEG-Y standard, counted from one."""

from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..access import MOST_ARRAY_BYTES
from ..spreadsheet import FOOT
from .segments import Log, Segment
from .segy_layout import SegyFile, open_segy

# Trace identification codes, bytes 29-30, as kinds and channels. In-line and radial are first horizontals.
KINDS = {11: ("pressure", "H"), 12: ("vertical", "Z"), 15: ("vertical", "Z")}
KINDS |= {code: ("horizontal", channel) for code, channel in ((14, "1"), (13, "2"), (17, "R"), (16, "T"))}
DEAD, AUXILIARY = (2, 3), (*range(4, 11), *range(18, 22))


def _scaled(values: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    """A positive scalar multiplies, a negative one divides, and zero stands for one."""
    return values * np.maximum(scalars, 1) / np.maximum(-scalars, 1)


def _degrees(values: np.ndarray, units: int) -> np.ndarray:
    if units == 4:
        size = np.abs(values)
        return np.sign(values) * (size // 10000 + size % 10000 // 100 / 60 + size % 100 / 3600)
    return values / 3600 if units == 2 else values


def _extended(file: SegyFile, values: np.ndarray, byte: int, kind: str = "f8") -> np.ndarray:
    """Revision 2's first extension overrides the standard header wherever it is not zero."""
    if file.headers < 2:
        return values
    finer = file.column(240 + byte, kind)
    return np.where(file.has_extension & (finer != 0), finer, values)


def _places(file: SegyFile, used: np.ndarray, log: Log) -> np.ndarray:
    units, name = set(file.column(89, "i2")[used].astype(int).tolist()) - {0}, file.path.name
    if len(units) > 1 or not units <= {1, 2, 3, 4}:
        raise InputError(
            f"the coordinate units (bytes 89-90) are {sorted(units)}; set one of 1 to 4 on all traces."
        )
    angular, length = max(units, default=1) > 1, FOOT if file.field(3255, "h") == 2 else 1.0
    x, y, elevation, datum = (
        _extended(file, _scaled(file.column(byte, "i4"), file.column(scalar, "i2")), finer)
        for byte, scalar, finer in ((81, 71, 113), (85, 71, 121), (41, 69, 33), (53, 69, 65))
    )
    x, y = (_degrees(values, max(units)) if angular else values * length for values in (x, y))
    depth, ground = (
        length * (datum - elevation),
        length * datum if datum[used].any() else np.full(len(x), np.nan),
    )
    burial = length * _extended(file, 0 * x, 41)
    if burial[used].any():
        depth, ground = burial, length * elevation + burial
    elif depth[used].min() < 0:
        log.add("Took the receiver elevations for the ground's, with no burial, in", name)
        depth, ground = 0 * depth, length * elevation
    elif depth[used].any():
        log.add("Took depth as the datum (bytes 53-56) less the receiver elevation (bytes 41-44) in", name)
    return np.column_stack([x, y, depth, ground, np.full(len(x), angular)])


def _date(year: int, day: int, hour: int, minute: int, second: int) -> int:
    year += 0 if year >= 100 else 2000 if year < 70 else 1900
    return 10**9 * round(
        (
            datetime(year, 1, 1, tzinfo=UTC) + timedelta(day - 1, hours=hour, minutes=minute, seconds=second)
        ).timestamp()
    )


def _silence(first: int, last: int) -> np.ndarray:
    return np.zeros(last - first)


def _intervals(file: SegyFile) -> np.ndarray:
    """In microseconds. Revision 2's extended intervals override the whole numbers."""
    common, own = file.field(3217, "H"), file.column(117, "u2")
    finer = _extended(file, np.full(file.count, file.field(3273, "d") if file.revision == 2 else 0.0), 145)
    intervals = np.where(finer > 0, finer, np.where(own == 0, common, own))
    if not intervals.all() or (common and ((intervals != common) & (finer <= 0)).any()):
        raise InputError(
            "the sample interval is missing, or differs between bytes 3217-3218 and 117-118; correct "
            "the headers."
        )
    return intervals


def read_segy(path: Path, log: Log) -> list[Segment]:
    """A segment for each seismic trace, named by its trace number within the field record."""
    file = open_segy(path)
    codes, intervals = file.column(29, "i2"), _intervals(file)
    used = ~np.isin(codes, AUXILIARY)
    if not used.any():
        raise InputError("every trace is marked auxiliary (bytes 29-30); correct the headers.")
    places, scalars = _places(file, used, log), file.column(215, "i2")
    # Revision 0 and SU keep other things in bytes 215-216, where later revisions keep a scalar for times.
    scalars *= np.isin(np.abs(scalars), (10, 100, 1000, 10000)) * (file.offset > 0)
    delays = _extended(file, 0 * codes, 141, "i4") + 1e6 * _scaled(file.column(109, "i2"), scalars)
    dates = np.column_stack([file.column(byte, "i2") for byte in range(157, 166, 2)]).astype(int)
    numbers = next(
        (row for row in (file.column(13, "i4"), file.column(1, "i4")) if row.all() and np.ptp(row)),
        np.arange(1, file.count + 1),
    )
    if dates[:, 0].any() and (file.column(167, "i2") == 1).any():
        log.add("Took local time (bytes 167-168) for UTC in", path.name)
    sign = -1.0 if file.field(3257, "h") == 1 else 1.0
    if sign < 0:
        log.add("Reversed the samples, since the impulse polarity (bytes 3257-3258) is 1, in", path.name)
    segments = []
    for index, code in enumerate(codes.astype(int).tolist()):
        name, dated = f"{numbers[index]:.0f}", bool(dates[index, 0] and dates[index, 1])
        if not used[index]:
            log.add("Dropped auxiliary traces", name)
            continue
        start = round(delays[index]) + (_date(*dates[index].tolist()) if dated else 0)
        load: Any = _silence if code in DEAD else partial(file.read, index)
        kind, channel = KINDS.get(code, ("", ""))
        place = tuple(places[index].tolist())
        segments.append(
            Segment(
                name,
                channel,
                kind,
                start,
                dated,
                float(intervals[index]) / 1e6,
                file.samples,
                load,
                place,
                scale=sign,
            )
        )
    return segments


def read_segy_grid(path: Path) -> np.ndarray:
    """A velocity section (nz, nx), or a cube (nz, inline, crossline), from traces that run down."""
    file = open_segy(path)
    if 8 * file.count * file.samples > MOST_ARRAY_BYTES:
        raise InputError(f"it holds more than the limit of {MOST_ARRAY_BYTES / 1e9:g} GB; crop it.")
    values = file.read(slice(None)).T
    (inlines, row), (crosslines, place) = (
        np.unique(file.column(byte, "i4"), return_inverse=True) for byte in (189, 193)
    )
    if min(len(inlines), len(crosslines)) == 1 or len(inlines) == len(crosslines) == len(row):
        return values
    if len(inlines) * len(crosslines) != len(set(zip(row, place))) or len(row) != len(inlines) * len(
        crosslines
    ):
        raise InputError(
            "its inlines and crosslines (bytes 189 and 193) do not fill a box; export a regular cube."
        )
    return values[:, np.lexsort((place, row))].reshape(-1, len(inlines), len(crosslines))
