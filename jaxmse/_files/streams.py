"""Whatever ObsPy reads: miniSEED, SAC, SEG-2 and others."""

import glob
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._types.errors import InputError
from .access import field_module
from .segments import Log, Segment
from .spreadsheet import FOOT


def detect_format(path: Path) -> str:
    """ObsPy's name for a file's format. Its own detection is not used, because that unpickles."""
    plugins = field_module("obspy.core.util.base").ENTRY_POINTS["waveform"]
    load = field_module("obspy.core.util.misc").buffered_load_entry_point
    for name, entry in plugins.items():
        if name != "PICKLE" and load(entry.dist.name, f"obspy.plugin.waveform.{name}", "isFormat")(str(path)):
            return name
    raise InputError(
        "its format is unknown; give .npz, .npy, SEG-Y, SU, or a format that ObsPy reads, uncompressed and "
        "not pickled."
    )


def _read(path: Path, kind: str, log: Log, **options: Any) -> Any:
    obspy = field_module("obspy")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            stream = obspy.read(
                glob.escape(str(path.resolve())), format=kind, check_compression=False, **options
            )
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


def _segment(trace: Any, number: int, load: Any) -> Segment:
    stats, place, delay = trace.stats, None, 0.0
    name = f"{stats.network}.{stats.station}" if stats.network and stats.station else stats.station
    if "sac" in stats and {"stla", "stlo"} <= set(stats.sac):
        place = (
            stats.sac.stlo,
            stats.sac.stla,
            stats.sac.get("stdp", 0.0),
            stats.sac.get("stel", np.nan),
            True,
        )
    if "seg2" in stats:
        # ObsPy leaves SEG-2's delay, position and channel number in the header.
        name, delay = name or stats.seg2.get("CHANNEL_NUMBER", ""), float(stats.seg2.get("DELAY", 0))
        where = [
            float(word) * (FOOT if stats.seg2.get("UNITS") == "FEET" else 1)
            for word in stats.seg2.get("RECEIVER_LOCATION", "").split()
        ]
        if where:
            place = (
                where[0],
                where[1] if len(where) > 1 else 0.0,
                0.0,
                where[2] if len(where) > 2 else np.nan,
                False,
            )
    if not 0 < stats.delta < np.inf:
        raise InputError(f"trace {trace.id} has no sampling rate; correct its header or leave it out.")
    start = stats.starttime.ns
    # ObsPy starts a trace with no date on 1 January 1970.
    dated = abs(start) > 86400e9
    gain = stats.calib if "seg2" in stats else 1.0
    return Segment(
        name or str(number),
        f"{stats.location}.{stats.channel}".lstrip("."),
        _kind(stats.channel),
        start + round(delay * 1e9),
        dated,
        float(stats.delta),
        stats.npts,
        lambda: load() * gain,
        place and tuple(map(float, place)),
    )


def stream_segments(stream: Any) -> list[Segment]:
    """A segment for each trace of an ObsPy stream that holds numbers."""
    return [
        _segment(trace, number, partial(getattr, trace, "data"))
        for number, trace in enumerate(stream, 1)
        if trace.stats.npts and trace.data.dtype.kind in "fiu"
    ]


def read_stream(path: Path, kind: str, lazily: bool, log: Log) -> list[Segment]:
    """The segments of a file. Read `lazily`, samples are fetched one trace at a time."""
    if not lazily:
        return stream_segments(_read(path, kind, log))

    def fetch(wanted: Any, number: int) -> np.ndarray:
        if kind != "MSEED":
            return _read(path, kind, log)[number].data
        stream = _read(
            path,
            kind,
            log,
            sourcename=wanted.id,
            starttime=wanted.stats.starttime,
            endtime=wanted.stats.endtime,
        )
        return max(stream, key=lambda trace: trace.stats.npts).data

    headers = _read(path, kind, log, headonly=True)
    return [
        _segment(trace, number + 1, partial(fetch, trace, number))
        for number, trace in enumerate(headers)
        if trace.stats.npts and trace.stats.sampling_rate
    ]
