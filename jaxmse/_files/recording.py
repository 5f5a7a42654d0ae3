"""`read_recording`: from files, streams or arrays to one recording."""

import dataclasses
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._types.errors import InputError, one_of, positive
from .._types.pytree import Array
from .._types.recording import COMPONENTS, DiskTraces, Recording, require_finite
from .access import MOST_RECORDING_BYTES, Archive, read_npy, reading
from .geometry import place_stations
from .segments import MOST_MEMORY_BYTES, Log, Segment, choose_channel, onto_one_clock
from .segy import SUFFIXES, read_segy
from .stations import Stations, match_names, read_stations
from .streams import detect_format, read_stream, stream_segments


def _read_npz(path: Path) -> Recording:
    with Archive(path) as archive:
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
            component=str(archive.get("component", "pressure")),
            names=tuple(archive.get("names", ())),
        )


def _array_segments(
    traces: Array, dt: float | None, names: Sequence[str] = (), receivers: Array = None
) -> list[Segment]:
    if dt is None or np.ndim(traces) != 2:
        raise InputError(
            "a plain array needs the shape (receiver, sample) and a sampling interval (--dt, dt=)."
        )
    names = names or [str(row + 1) for row in range(len(traces))]
    places: Any = (
        [None] * len(traces)
        if receivers is None
        else [(row[0], row[1] * (len(row) == 3), row[-1], np.nan, False) for row in receivers]
    )
    return [
        Segment(
            name,
            "",
            "",
            0,
            False,
            positive(dt, "dt"),
            traces.shape[1],
            partial(traces.__getitem__, row),
            place,
        )
        for row, (name, place) in enumerate(zip(names, places))
    ]


def _file_segments(path: Path, dt: float | None, lazily: bool, log: Log) -> list[Segment]:
    with reading(path):
        suffix = path.suffix.lower()
        if suffix == ".npz":
            held = _read_npz(path)
            return _array_segments(held.traces, held.dt, held.names, held.receivers)
        if suffix == ".npy":
            return _array_segments(read_npy(path, MOST_RECORDING_BYTES), dt)
        kind = "SEGY" if suffix in SUFFIXES else detect_format(path)
        if kind == "SU":
            raise InputError("it looks like Seismic Unix; name it with the suffix .su.")
        return read_segy(path, log) if kind == "SEGY" else read_stream(path, kind, lazily, log)


def _header_stations(segments: list[Segment]) -> tuple[Stations, list[list[Segment]]]:
    """Stations from the positions in the files. Traces at one position are one receiver's."""
    groups: dict[Any, list[Segment]] = defaultdict(list)
    for segment in segments:
        if segment.place is None:
            raise InputError(
                f"trace {segment.name} has no position; give a station table (--stations, stations=)."
            )
        groups[repr(segment.place)].append(segment)
    values = np.array([group[0].place for group in groups.values()], dtype=float)
    if len(groups) == 1 < len(segments):
        raise InputError(
            "every trace header gives the same position; give a station table (--stations, stations=)."
        )
    if np.ptp(values[:, 4]) or np.ptp(np.isnan(values[:, 3]).astype(int)):
        raise InputError(
            "the headers give positions in different ways; give a station table (--stations, stations=)."
        )
    names = [group[0].name for group in groups.values()]
    return Stations(
        names,
        values[:, :2],
        bool(values[0, 4]),
        values[:, 2],
        None if np.isnan(values[0, 3]) else values[:, 3],
    ), list(groups.values())


def _table_stations(segments: list[Segment], path: Path, log: Log) -> tuple[Stations, list[list[Segment]]]:
    """Stations from a table, with the traces that bear each one's name."""
    stations = read_stations(
        path, max(segment.start for segment in segments) * 1e-9 if segments[0].dated else None
    )
    names = sorted({segment.name for segment in segments})
    with reading(path):
        rows = dict(zip(names, match_names(names, stations)))
        matched = [row for row in rows.values() if row is not None]
        if not matched:
            raise InputError(
                f"no station has the name of a trace: the traces are {', '.join(names[:3])}... and the "
                f"stations {', '.join(stations.names[:3])}... Make them agree."
            )
        if len(set(matched)) < len(matched):
            shared = max(matched, key=matched.count)
            raise InputError(
                f"the traces {', '.join(name for name in names if rows[name] == shared)} all match station "
                f"{stations.names[shared]}; list each by its full name."
            )
    groups: list[list[Segment]] = [[] for _ in stations.names]
    for segment in segments:
        row = rows[segment.name]
        if row is None:
            log.add(f"Dropped, not being listed in {path.name}", segment.name)
        else:
            groups[row].append(segment)
    for name, group in zip(stations.names, groups):
        if not group:
            log.add("Found no trace for", name)
    return stations, groups


def read_recording(
    source: Any,
    *,
    stations: str | os.PathLike[str] | None = None,
    component: str | None = None,
    dt: float | None = None,
    receivers: Array = None,
    dimensions: int | None = None,
    crs: str | None = None,
    profile: Sequence[float] | None = None,
) -> Recording:
    """Read a file, a list of files, an ObsPy `Stream` or an array. docs/files.md describes the formats.

    stations: a CSV or StationXML file, matched to traces by name. It overrides positions in headers.
    component: "pressure", the default, or "vertical" for geophones.
    dt, receivers: for a plain array (receiver, sample).
    dimensions: 2 or 3. By default a line of stations is 2-D.
    crs: the projected system of x and y, such as "EPSG:32611".
    profile: (x0, y0, x1, y1), the start of a 2-D profile and a point along it, in the stations' coordinates.

    The result's `notes` say what was dropped or repaired.
    """
    if component is not None:
        one_of(component, COMPONENTS, "component")
    if dimensions not in (None, 2, 3):
        raise InputError(f"dimensions is {dimensions}; give 2 or 3.")
    if receivers is not None:
        return Recording(source, positive(dt, "dt"), receivers, component=component or "pressure")
    log, paths = Log(), []
    if isinstance(source, np.ndarray):
        segments = _array_segments(source, dt)
    elif hasattr(source, "traces"):
        segments = stream_segments(source)
    else:
        paths = [Path(path) for path in ([source] if isinstance(source, str | os.PathLike) else source)]
        if len(paths) == 1 and paths[0].suffix.lower() == ".npz" and stations is crs is profile is None:
            with reading(paths[0]):
                held = _read_npz(paths[0])
            if not (dimensions == 2 and held.receivers.shape[1] == 3):
                return dataclasses.replace(held, component=component or held.component)
        lazily = sum(path.stat().st_size for path in paths if path.is_file()) > MOST_MEMORY_BYTES
        segments = [segment for path in paths for segment in _file_segments(path, dt, lazily, log)]

    def named() -> Any:
        return reading(paths[0]) if len(paths) == 1 else nullcontext()

    with named():
        if not segments:
            raise InputError("there are no traces; check the export.")
        listed, groups = _header_stations(segments) if stations is None else (None, [])
    if listed is None:
        listed, groups = _table_stations(segments, Path(stations or ""), log)
    groups = [choose_channel(group, component or "pressure", log) if group else [] for group in groups]
    rows, notes = [row for row, group in enumerate(groups) if group], list[str]()
    with named() if stations is None else reading(Path(stations)):
        positions, heights, frame = place_stations(listed, dimensions, crs, profile, notes)
    with named():
        if not rows:
            raise InputError("there is no vertical or pressure channel; check the channel codes.")
        gains = np.ones(len(rows)) if listed.gains is None else listed.gains[rows]
        traces, interval, start = onto_one_clock([groups[row] for row in rows], gains, log)
        first = groups[rows[0]][0]
        if component is None and first.kind == "vertical":
            notes.append(
                "The channels are marked vertical but are modelled as pressure; for geophones give "
                "--component vertical."
            )
        if not first.dated and start:
            notes.append(f"Times count from the first sample, which the headers put at {start * 1e-9:g} s.")
        return Recording(
            traces,
            interval,
            positions[rows],
            component=component or "pressure",
            start=datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=start // 1000)
            if first.dated
            else None,
            names=tuple(listed.names[row] for row in rows),
            heights=heights[rows],
            frame=frame,
            notes=(*log.notes(), *notes),
        )
