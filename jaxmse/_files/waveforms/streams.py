"""Whatever ObsPy reads: miniSEED, SAC, SEG-2 and others."""

import glob
import math
import re
import warnings
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..access import extra_module, plainly_named
from ..spreadsheet import FOOT, LENGTHS
from .miniseed import Records, index_records
from .segments import Log, Segment, sliced

SEG2_UNITS = LENGTHS | {
    "none": 1.0,
    "foot": FOOT,
    "inches": FOOT / 12,
    "centimeters": 0.01,
    "centimetres": 0.01,
}
# SAC's IDEP for displacement and for acceleration, as time derivatives of velocity.
SAC_ORDERS = {6: -1, 8: 1}


def detect_format(path: Path) -> str:
    """ObsPy's name for a file's format. Its own detection is not used, because that unpickles."""
    plugins = extra_module("obspy.core.util.base").ENTRY_POINTS["waveform"]
    load = extra_module("obspy.core.util.misc").buffered_load_entry_point
    with plainly_named(path) as plain:
        for name, entry in plugins.items():
            if name != "PICKLE" and load(entry.dist.name, f"obspy.plugin.waveform.{name}", "isFormat")(
                str(plain)
            ):
                return name
    raise InputError(
        "its format is unknown; give .npz, .npy, SEG-Y, SU, or a format that ObsPy reads, uncompressed and "
        "not pickled. A fibre's file needs --fibre."
    )


def _read(path: Path, kind: str, log: Log, **options: Any) -> Any:
    obspy = extra_module("obspy")
    with plainly_named(path.resolve()) as plain, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            stream = obspy.read(glob.escape(str(plain)), format=kind, check_compression=False, **options)
        except Exception as error:  # ObsPy raises anything, plain Exception included.
            raise InputError(
                f"{path}: it cannot be read as {kind} ({error}); export or copy it again."
            ) from error
    for warning in caught if kind == "MSEED" else ():
        log.add(f"Part of {path.name} could not be read as it should", " ".join(str(warning.message).split()))
    return stream


def _kind(channel: str) -> str:
    """What a SEED channel code measures: its second letter is the instrument and its last the direction."""
    code = channel.upper()
    if (len(code) == 3 and code[1] == "D") or code.endswith("H"):
        return "pressure"
    if code.endswith(("Z", "3")):
        return "vertical"
    return "horizontal" if code.endswith(("N", "E", "1", "2", "R", "T", "X", "Y")) else ""


def _sac_interval(stored: float) -> float:
    """The plainest interval or rate that rounds to a 32-bit float."""
    for digits in range(1, 8):
        for interval in float(f"{stored:.{digits}g}"), 1 / float(f"{1 / stored:.{digits}g}"):
            if abs(interval - stored) <= np.spacing(np.float32(stored)):
                return interval
    return stored


def _with_sac(segment: Segment, sac: Any) -> Segment:
    if {"stla", "stlo"} <= set(sac):
        place = sac.stlo, sac.stla, sac.get("stdp", 0.0), sac.get("stel", np.nan), True
        segment = segment._replace(place=tuple(map(float, place)))
    # ObsPy rounds the interval to microseconds.
    if abs(sac.get("delta", 0) - segment.dt) < 1e-6:
        segment = segment._replace(dt=_sac_interval(float(sac.delta)))
    aim: dict[str, Any] = {
        "azimuth": float(sac.get("cmpaz", math.nan)),
        "dip": float(sac.get("cmpinc", math.nan)) - 90,
    }
    # Headers that nobody filled in may hold zeros, and no horizontal points straight up.
    aim = {} if segment.kind == "horizontal" and aim["dip"] == -90 and segment.code[-1] in "NERT" else aim
    return segment._replace(order=SAC_ORDERS.get(sac.get("idep")), **aim)


def _with_seg2(segment: Segment, stats: Any) -> Segment:
    """ObsPy leaves SEG-2's delay, position, channel number and fraction of a second in the header."""
    header, place = stats.seg2, None
    where = [float(word) for word in header.get("RECEIVER_LOCATION", "").replace(",", " ").split()]
    if where:
        units = header.get("UNITS", "").strip().lower()
        if units not in SEG2_UNITS:
            raise InputError(f"its UNITS are {header.UNITS!r}; write METERS, FEET, INCHES or CENTIMETERS.")
        x, y, elevation = (
            SEG2_UNITS[units] * value for value in (where + [0.0, np.nan][len(where) - 1 :])[:3]
        )
        place = x, y, 0.0, elevation, 0.0
    start, delay = segment.start, float(header.get("DELAY", 0))
    if segment.dated and (time := header.get("ACQUISITION_TIME", "").strip()):
        clock = re.fullmatch(r"(\d+):(\d+)(?::(\d+(?:[.,]\d*)?))?", time)
        if clock is None:
            raise InputError(f"its ACQUISITION_TIME is {time!r}; write it as HH:MM:SS.")
        start -= start % (86400 * 10**9)
        delay += 3600 * int(clock[1]) + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
    name = (stats.station and segment.name) or header.get("CHANNEL_NUMBER") or segment.name
    return segment._replace(name=name, start=start + round(delay * 1e9), place=place, scale=stats.calib)


def segment_of(trace: Any, number: int, load: Any) -> Segment:
    """An ObsPy trace's header. It is named by its `number` if it has no station."""
    stats = trace.stats
    if not 0 < stats.delta < np.inf:
        raise InputError(f"trace {trace.id} has no sampling rate; correct its header or leave it out.")
    segment = Segment(
        (f"{stats.network}.{stats.station}" if stats.network and stats.station else stats.station)
        or str(number),
        f"{stats.location.strip('- ')}.{stats.channel}".lstrip("."),
        _kind(stats.channel),
        stats.starttime.ns,
        # ObsPy starts a trace with no date on 1 January 1970.
        abs(stats.starttime.ns) > 86400e9,
        float(stats.delta),
        stats.npts,
        load,
    )
    return (
        _with_sac(segment, stats.sac)
        if "sac" in stats
        else _with_seg2(segment, stats)
        if "seg2" in stats
        else segment
    )


def stream_segments(stream: Any) -> list[Segment]:
    """A segment for each trace of an ObsPy stream that holds numbers."""
    return [
        segment_of(trace, number, partial(sliced, trace.data))
        for number, trace in enumerate(stream, 1)
        if trace.stats.npts and trace.data.dtype.kind in "fiu"
    ]


@lru_cache(maxsize=1)
def _whole_file(path: Path, kind: str, modified: int) -> Any:
    return _read(path, kind, Log())


def _fetch(path: Path, kind: str, number: int, first: int, last: int) -> np.ndarray:
    return _whole_file(path, kind, path.stat().st_mtime_ns)[number].data[first:last]


def read_stream(path: Path, kind: str, lazily: bool, log: Log) -> list[Segment]:
    """The segments of a file. Read `lazily`, their samples stay in it until a stretch is asked for."""
    if not lazily:
        return stream_segments(_read(path, kind, log))
    headers, path, segments = _read(path, kind, log, headonly=True), path.resolve(), []
    lengths = {trace.stats.mseed.record_length for trace in headers} if kind == "MSEED" else set()
    index = index_records(path, *lengths) if len(lengths) == 1 else {}
    for number, trace in enumerate(headers):
        stats, load = trace.stats, partial(_fetch, path, kind, number)
        if stats.npts and stats.sampling_rate:
            records = kind == "MSEED" and Records(
                path, trace.id, stats.starttime.ns, stats.delta, min(lengths), index.get(trace.id)
            )
            segments.append(segment_of(trace, number + 1, records or load))
    return segments
