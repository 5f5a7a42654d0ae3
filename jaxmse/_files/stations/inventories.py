"""Stations from StationXML, FDSN text or an ObsPy inventory."""

import io
import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..access import extra_module
from .listed import Entry, Stations
from .placeholders import is_unknown_depth, is_unknown_elevation
from .response import motion_of


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _entry(station: Any, channel: Any) -> Entry:
    nodes = [node for node in (station, channel) if node is not None]
    start = max([node.start_date.ns for node in nodes if node.start_date], default=-math.inf)
    end = min([node.end_date.ns for node in nodes if node.end_date], default=math.inf)
    if channel is None:
        return Entry(None, start, end)
    stated = getattr(channel.response, "instrument_sensitivity", None)
    order, unit = motion_of(stated and stated.input_units)
    return Entry(
        f"{channel.location_code.strip('- ')}.{channel.code}".lstrip("."),
        start,
        end,
        _number(channel.azimuth),
        _number(channel.dip),
        _number((stated and stated.value) or None) / unit,
        order,
        response=channel.response if getattr(channel.response, "response_stages", None) else None,
        rate=_number(channel.sample_rate),
    )


@lru_cache(maxsize=1)
def parsed(contents: bytes | str) -> Any:
    """The inventory in StationXML's bytes or in FDSN text. A watch asks for it again with every window."""
    kind, file = (
        ("STATIONXML", io.BytesIO(contents))
        if isinstance(contents, bytes)
        else ("STATIONTXT", io.StringIO(contents))
    )
    try:
        return extra_module("obspy").read_inventory(file, format=kind)
    except InputError:
        raise
    except Exception as error:  # ObsPy raises anything, plain Exception included.
        raise InputError(
            f"it is not valid {'StationXML' if 'XML' in kind else 'FDSN text'} ({error}); export it again."
        ) from error


def from_inventory(inventory: Any, span: tuple[float, float], *, is_text: bool = False) -> Stations:
    rows: dict[tuple[Any, ...], list[Entry]] = {}
    clashes: dict[str, Any] = {}
    for network in inventory:
        for station in network:
            name = f"{network.code}.{station.code}"
            verticals_first = sorted(station.channels, key=lambda channel: not channel.code.endswith("Z"))
            for channel in verticals_first or [None]:
                entry, sensor = _entry(station, channel), channel or station
                if entry.start > span[1] or entry.end <= span[0]:
                    continue
                depth = float(getattr(sensor, "depth", 0) or 0)
                # Placeholders are dealt with once it is known which stations recorded.
                elevation = station.elevation if is_unknown_elevation(sensor.elevation) else sensor.elevation
                is_sensor = elevation is sensor.elevation and not is_unknown_depth(depth)
                ground = round(
                    elevation + (depth if is_sensor and not is_unknown_elevation(elevation) else 0), 6
                )
                if abs(ground - station.elevation) > 1 and not (
                    is_text or is_unknown_elevation(station.elevation)
                ):
                    clashes[name] = None
                rows.setdefault(
                    (name, float(sensor.longitude), float(sensor.latitude), depth, ground), []
                ).append(entry)
    if not rows:
        raise InputError(
            "it lists no station that was running at the time of the recording; check its dates."
        )
    values = np.array([key[1:] for key in rows])
    note = (
        "Took each channel's elevation for that of its sensor, as StationXML has it, though with its "
        "depth it "
        f"is not the station's elevation at: {', '.join(clashes)}."
    )
    return Stations(
        [key[0] for key in rows],
        values[:, :2],
        True,
        values[:, 2],
        values[:, 3],
        list(rows.values()),
        (note,) * bool(clashes),
    )
