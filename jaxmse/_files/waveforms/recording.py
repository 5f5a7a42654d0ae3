"""`read_recording`: from files, folders, streams or arrays to one recording."""

import dataclasses
import math
import os
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ..._signal.onsets import UPRIGHT
from ..._types.errors import InputError, one_of, positive
from ..._types.pytree import Array, MaybeNone
from ..._types.recording import COMPONENTS, STRAINS, UPRIGHT_NOTE, Frame, Recording
from ..._types.streams import Stream
from ..access import reading
from ..stations.channels import from_headers, from_list
from ..stations.geometry import place_stations, to_true_north
from ..stations.instruments import Channel, all_channels, in_one_unit, one_channel
from ..stations.listed import Stations
from ..stations.lists import read_stations
from .clock import SILENT, Clock, onto_one_clock
from .fibre import read_fibre
from .segments import Log, Segment
from .sources import EPOCH, Span, array_segments, file_segments, files_of, read_npz
from .streams import stream_segments
from .triggered import closed_up

# Not a component of its own: "all" where there are horizontals, and else the default.
WHAT_THERE_IS = "what there is"


def _naming(source: Any) -> Any:
    return (
        reading(Path(source))
        if isinstance(source, str | os.PathLike) and Path(source).is_file()
        else nullcontext()
    )


def _sensors(segments: list[Segment], stations: Any, log: Log) -> tuple[Stations, list[list[Segment]]]:
    if stations is None:
        return from_headers(segments)
    span = (
        (min(one.start for one in segments), max(one.end for one in segments))
        if segments[0].dated
        else (-math.inf, math.inf)
    )
    listed = read_stations(stations, span, {segment.name for segment in segments})
    with _naming(stations):
        return listed, from_list(
            segments, listed, "the inventory" if hasattr(stations, "networks") else Path(stations).name, log
        )


def _joined(listed: Stations, groups: list[list[Segment]]) -> list[list[Segment]]:
    """SEG-Y numbers a sensor's components apart. Rows at one place with different channels are one sensor."""
    first: dict[Any, list[Segment]] = {}
    for row, group in enumerate(groups):
        place = (
            *listed.places[row],
            listed.depths[row],
            None if listed.elevations is None else listed.elevations[row],
        )
        held = first.setdefault(place, group) if group else group
        if held is not group and not {one.channel for one in held} & {one.channel for one in group}:
            held += group
            group.clear()
    return groups


def _names(listed: Stations, rows: list[int], channels: list[list[Channel]]) -> list[str]:
    """Sensors of one station at several places are told apart by their location codes."""
    names = [listed.names[row] for row in rows]
    return [
        name
        if names.count(name) == 1
        else f"{name}.{group[0].segments[0].location or names[:number].count(name) + 1}"
        for number, (name, group) in enumerate(zip(names, channels))
    ]


def _streams(names: tuple[str, ...], channels: list[Channel]) -> tuple[Stream, ...]:
    """Those of the channels, each of which has its station's name."""
    spans: dict[tuple[str, tuple[str, ...], bool], list[int]] = {}
    for name, channel in zip(names, channels):
        for one in channel.segments:
            network, _, station = one.name.rpartition(".")
            key = name, (network, station, one.location, one.code), abs(channel.direction[-1]) > UPRIGHT
            spans.setdefault(key, []).extend((one.start, one.end))
    return tuple(Stream(*key, min(times) / 1e9, max(times) / 1e9) for key, times in spans.items())


def _on_the_map(
    channels: list[Channel], places: np.ndarray, frame: Frame | None
) -> tuple[np.ndarray, Frame | None]:
    """The channels' directions from true north, turned to the map's axes, and the map with its north."""
    directions = np.array([channel.direction for channel in channels])
    if frame is None or frame.crs is None:
        return directions, frame
    turns = to_true_north(frame, places)
    convergence = float(np.degrees(np.arctan2(*turns[:, :2, 1].mean(axis=0))))
    return np.einsum("cab,ca->cb", turns, directions), dataclasses.replace(frame, convergence=convergence)


def assembled(
    segments: list[Segment],
    source: Any,
    stations: Any,
    component: str | None,
    dimensions: int | None,
    crs: Any,
    profile: Any,
    log: Log,
    clock: Clock | None = None,
) -> Recording:
    """The recording of some segments, on their own clock or a given one. Errors name the `source`."""
    with _naming(source) if stations is None else nullcontext():
        listed, groups = _sensors(segments, stations, log)
    if component == WHAT_THERE_IS:
        level = [one.kind == "horizontal" or abs(one.dip) < 80 for group in groups for one in group]
        component = "all" if any(level) and dimensions != 2 and profile is None else None
    elastic, notes = component == "all", list(listed.notes)
    if elastic and (dimensions == 2 or profile is not None):
        raise InputError(
            "three components are located in 3-D, in a profile with Vs; use --component vertical for 2-D."
        )
    with _naming(source):
        groups = _joined(listed, groups) if elastic else groups
        chosen = [
            group
            and (all_channels(group, log) if elastic else one_channel(group, component or "pressure", log))
            for group in groups
        ]
        rows = [row for row, group in enumerate(chosen) if group]
        if not rows:
            raise InputError(
                "there is no "
                f"{'channel of ground motion' if elastic else 'vertical or pressure channel'}; check "
                "the channel codes."
            )
    sensors: Any = [chosen[row] for row in rows]
    each, as_listed = np.repeat(np.arange(len(rows)), list(map(len, sensors))), None
    with _naming(source if stations is None else stations):
        positions, heights, frame = place_stations(
            listed, rows, 3 if elastic else dimensions, crs, profile, notes
        )
        if len(rows) < len(groups) and not elastic:
            with suppress(InputError):
                places, raised, others = place_stations(
                    listed, list(range(len(groups))), dimensions, crs, profile, []
                )
                as_listed = places[rows], raised[rows], others
    with _naming(source):
        channels, calibrated = in_one_unit([channel for group in sensors for channel in group], log)
        parts = [channel.segments for channel in channels]
        closed, skips = closed_up(parts) if clock is None else (parts, ())
        traces, interval, start = (onto_one_clock if clock is None else clock.filled)(closed, log)
        if skips:
            log.causes.pop(SILENT, None)
            notes.append(f"Took {len(skips) + 1} stretches that lie far apart in time for one survey.")
        first = channels[0].segments[0]
        upright = component is None and first.kind == "vertical"
        notes += [UPRIGHT_NOTE] * upright
        if not first.dated and start:
            notes.append(f"Times count from the first sample, which the headers put at {start * 1e-9:g} s.")
        directions, frame = _on_the_map(channels, positions[each], frame) if elastic else (None, frame)
        slowest = np.array([max(one.dt for one in channel.segments) for channel in channels])
        names = tuple(np.array(_names(listed, rows, sensors))[each].tolist())
        return Recording(
            traces,
            interval,
            positions[each],
            component=component or "pressure",
            start=EPOCH + timedelta(microseconds=start // 1000) if first.dated else None,
            names=names,
            streams=_streams(names, channels) if first.dated else (),
            heights=heights[each],
            frame=frame,
            notes=(*log.notes(), *notes),
            directions=directions,
            nyquists=tuple((0.5 / slowest).tolist()) if slowest.max() > 1.01 * interval else (),
            oriented=tuple(channel.oriented for channel in channels) * elastic,
            calibrated=calibrated,
            as_listed=as_listed,
            upright=upright,
            skips=skips,
        )


def read_recording(
    source: Any,
    *,
    stations: Any = None,
    component: str | None = None,
    dt: float | None = None,
    receivers: Array | MaybeNone = None,
    dimensions: int | None = None,
    crs: str | None = None,
    profile: Sequence[float] | None = None,
    start: Any = None,
    end: Any = None,
    fibre: Any = None,
    gauge_length: float | None = None,
) -> Recording:
    """Read files, folders, an SDS archive, an ObsPy `Stream` or an array as one recording.

    docs/files.md describes the formats.

    stations: a table, StationXML, FDSN text or an ObsPy `Inventory`. It overrides positions in headers.
    component: "pressure", the default; "vertical" for geophones; or "all" for every component.
    dt, receivers: for a plain array (receiver, sample).
    dimensions: 2 or 3. By default a line of stations is 2-D.
    crs: the projected system of x and y, such as "EPSG:32611".
    profile: (x0, y0, x1, y1), the start of a 2-D profile and a point along it, in the stations' coordinates.
    start, end: the stretch to read, as dates or as seconds from the first sample.
    fibre: a table, or rows, of (distance, x, y, z). The source is then a fibre's files, or a DASCore patch.
    gauge_length: the fibre's, in m, where its files lack it.

    The result's `notes` say what was dropped or repaired.
    """
    stated = None if component == WHAT_THERE_IS else component and one_of(component, COMPONENTS, "component")
    dt = None if dt is None else positive(dt, "dt")
    if dimensions not in (None, 2, 3):
        raise InputError(f"dimensions is {dimensions}; give 2 or 3.")
    log, span, is_path = (
        Log(),
        Span(start, end),
        isinstance(source, str | os.PathLike | list | tuple) or hasattr(source, "__next__"),
    )
    if fibre is not None:
        if stations is not None or stated not in (None, "all", *STRAINS):
            raise InputError("a fibre records strain along its path; leave out --stations and --component.")
        return read_fibre(
            list(files_of(source, span)) if is_path else [source], fibre, stated, gauge_length, span, crs
        )
    if receivers is not None:
        return _between(
            Recording(source, positive(dt, "dt"), receivers, component=stated or "pressure"), span
        )
    if isinstance(source, np.ndarray):
        segments = array_segments(source, dt)
    elif hasattr(source, "traces"):
        segments = stream_segments(source)
    else:
        files = files_of(source, span)
        source = next(iter(files)) if len(files) == 1 else None
        if source is not None and source.suffix.lower() == ".npz":
            held = read_npz(source)
            if stations is crs is profile is None and not (dimensions == 2 and held.receivers.shape[1] == 3):
                with reading(source):
                    return _between(held.as_component(stated or held.component), span)
        if files and not stated and all(path.suffix.lower() == ".npz" for path in files):
            component = read_npz(next(iter(files))).component
        segments = file_segments(files, dt, log)
    with _naming(source):
        if not segments:
            raise InputError("there are no traces; check the export.")
        if component in STRAINS:
            raise InputError("strain needs a fibre's path; give --fibre (fibre=).")
        if not span.whole:
            ends = span(
                min(one.start for one in segments), max(one.end for one in segments), segments[0].dated
            )
            segments = [part for segment in segments if (part := segment.between(*ends)).samples]
            if not segments:
                raise InputError("the traces have a gap from start to end; choose other times.")
    return assembled(segments, source, stations, component, dimensions, crs, profile, log)


def _between(recording: Recording, span: Span) -> Recording:
    if span.whole:
        return recording
    first, last = (
        round(np.clip(time * 1e-9, 0, recording.duration) / recording.dt)
        for time in span(0, round(1e9 * recording.duration), False)
    )
    return dataclasses.replace(recording, traces=recording.traces[:, first:last])
