"""SEG-Y and Seismic Unix files. Byte positions are those of the SEG-Y standard, counted from one."""

import struct
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._types.errors import InputError
from .access import MOST_ARRAY_BYTES, field_module
from .segments import Log, Segment
from .spreadsheet import FOOT

SUFFIXES = (".sgy", ".segy", ".su")
SAMPLE_FORMATS = (1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16)
# Trace identification codes, bytes 29-30.
KINDS = {
    11: "pressure",
    12: "vertical",
    15: "vertical",
    13: "horizontal",
    14: "horizontal",
    16: "horizontal",
    17: "horizontal",
}
DEAD, AUXILIARY = (2, 3), (*range(4, 11), *range(18, 22))


def _byte_order(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(3600).ljust(3600, b"\0")
        fits = []
        for order, mark in ("big", ">"), ("little", "<"):
            if path.suffix.lower() != ".su":
                fits += [order] * (struct.unpack_from(f"{mark}H", head, 3224)[0] in SAMPLE_FORMATS)
                continue
            # SU has no file header. The right order gives a trace length at which the next header repeats it.
            stride = 240 + 4 * struct.unpack_from(f"{mark}H", head, 114)[0]
            file.seek(stride + 114)
            if stride > 240 and path.stat().st_size % stride == 0 and file.read(2) in (head[114:116], b""):
                fits.append(order)
    if len(fits) == 2:
        # A length such as 257 reads the same both ways. A real sampling interval is the rounder number.
        intervals = {order: int.from_bytes(head[116:118], order) for order in ("big", "little")}  # type: ignore[arg-type]
        fits = [order for order in fits if intervals[order] % 25 == 0]
    if len(fits) != 1:
        raise InputError(
            "its headers fit neither byte order, so it is cut short or not SEG-Y or SU; export it again."
        )
    return fits[0]


def open_segy(path: Path) -> Any:
    """Open a file of either byte order as a plain list of traces."""
    segyio = field_module("segyio")
    try:
        return (segyio.su if path.suffix.lower() == ".su" else segyio).open(
            str(path), ignore_geometry=True, endian=_byte_order(path)
        )
    except (OSError, RuntimeError, IndexError) as error:
        raise InputError(
            f"its size disagrees with its headers ({error}); it is cut short, or its traces differ in "
            "length. Export it again."
        ) from error


def _scaled(values: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    """A positive scalar multiplies, a negative one divides, and zero stands for one."""
    return values * np.maximum(scalars, 1) / np.maximum(-scalars, 1)


def _degrees(values: np.ndarray, units: int) -> np.ndarray:
    if units == 4:
        size = np.abs(values)
        return np.sign(values) * (size // 10000 + size % 10000 // 100 / 60 + size % 100 / 3600)
    return values / 3600 if units == 2 else values


def _places(column: Any, used: np.ndarray, length: float, log: Log, name: str) -> np.ndarray:
    units = set(column(89)[used].astype(int).tolist()) - {0}
    if len(units) > 1 or not units <= {1, 2, 3, 4}:
        raise InputError(
            f"the coordinate units (bytes 89-90) are {sorted(units)}; set one of 1 to 4 on all traces."
        )
    angular = max(units, default=1) > 1
    x, y = (_scaled(column(byte), column(71)) for byte in (81, 85))
    x, y = (_degrees(values, max(units)) if angular else values * length for values in (x, y))
    elevation, datum = (_scaled(column(byte), column(69)) * length for byte in (41, 53))
    depth, ground = datum - elevation, np.full(len(x), np.nan)
    if depth[used].min() < 0:
        log.add("Took the receiver elevations for the ground's, with no burial, in", name)
        depth, ground = 0 * depth, elevation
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


def _trace(path: Path, index: int) -> np.ndarray:
    with open_segy(path) as file:
        return np.array(file.trace[index])


def read_segy(path: Path, log: Log) -> list[Segment]:
    """A segment for each seismic trace, named by its trace number within the field record."""
    with open_segy(path) as file:
        cache: dict[int, np.ndarray] = {}

        def column(byte: int) -> np.ndarray:
            if byte not in cache:
                cache[byte] = file.attributes(byte)[:].astype(float)
            return cache[byte]

        su = path.suffix.lower() == ".su"
        common, feet = (0, False) if su else (file.bin[3217] % 65536, file.bin[3255] == 2)
        intervals = np.where(column(117) == 0, common, column(117) % 65536)
        if not intervals.all() or (common and (intervals != common).any()):
            raise InputError(
                "the sample interval is missing, or differs between bytes 3217-3218 and 117-118; correct "
                "the headers."
            )
        codes, samples = column(29), len(file.samples)
        used = ~np.isin(codes, AUXILIARY)
        if not used.any():
            raise InputError("every trace is marked auxiliary (bytes 29-30); correct the headers.")
        places = _places(column, used, FOOT if feet else 1.0, log, path.name)
        # Revision 0 and SU keep other things in bytes 215-216, where later revisions keep a scalar for times.
        scalars = column(215) * np.isin(np.abs(column(215)), (10, 100, 1000, 10000)) * (not su)
        delays, dates = (
            _scaled(column(109), scalars),
            np.column_stack([column(byte) for byte in range(157, 166, 2)]).astype(int),
        )
        numbers = next(
            (column(byte) for byte in (13, 1) if column(byte).all() and np.ptp(column(byte))),
            np.arange(1, len(codes) + 1),
        )
        if dates[:, 0].any() and (column(167) == 1).any():
            log.add("Took local time (bytes 167-168) for UTC in", path.name)
    segments = []
    for index, code in enumerate(codes.astype(int).tolist()):
        name, dated = f"{numbers[index]:.0f}", bool(dates[index, 0] and dates[index, 1])
        if not used[index]:
            log.add("Dropped auxiliary traces", name)
            continue
        start = round(delays[index] * 1e6) + (_date(*dates[index].tolist()) if dated else 0)
        load: Any = partial(np.zeros, samples) if code in DEAD else partial(_trace, path, index)
        kind = KINDS.get(code, "")
        segments.append(
            Segment(
                name,
                kind,
                kind,
                start,
                dated,
                float(intervals[index]) / 1e6,
                samples,
                load,
                tuple(places[index].tolist()),
            )
        )
    return segments


def read_segy_grid(path: Path) -> np.ndarray:
    """A velocity section (nz, nx), or a cube (nz, inline, crossline), from traces that run down."""
    with open_segy(path) as file:
        if 8 * file.tracecount * len(file.samples) > MOST_ARRAY_BYTES:
            raise InputError(f"it holds more than the limit of {MOST_ARRAY_BYTES / 1e9:g} GB; crop it.")
        values = file.trace.raw[:].T
        (inlines, row), (crosslines, place) = (
            np.unique(file.attributes(byte)[:], return_inverse=True) for byte in (189, 193)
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
