"""Stations, from a table, StationXML, FDSN text or NonLinLoc's GTSRCE lines."""

import io
import math
import re
from collections import Counter
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._types.errors import InputError
from ..access import extra_module, reading
from ..spreadsheet import LENGTHS, NUMBER, Table, Vocabulary, decode, read_table
from .response import motion_of

DEGREES = dict.fromkeys(("", "deg", "degrees", "dd", "wgs84"), 1.0)
VOCABULARY: Vocabulary = {
    "station": (
        ("station", "sta", "stn", "name", "receiver", "code", "id"),
        dict.fromkeys(("", "name", "code", "id", "no", "number"), 1.0),
    ),
    "network": (("network", "net"), {"": 1.0, "code": 1.0}),
    "location": (("location", "loc"), {"": 1.0, "code": 1.0}),
    "x": (("x", "easting", "east", "utmx", "utme"), LENGTHS),
    "y": (("y", "northing", "north", "utmy", "utmn"), LENGTHS),
    "z": (("z",), LENGTHS),
    "depth": (("depth", "tvd"), LENGTHS),
    "latitude": (("latitude", "lat"), DEGREES),
    "longitude": (("longitude", "long", "lon", "lng"), DEGREES),
    "elevation": (("elevation", "elev", "altitude", "alt"), LENGTHS | {"masl": 1.0}),
    "burial": (("burialdepth", "burial", "localdepth", "sensordepth"), LENGTHS),
    "sensitivity": (("sensitivity",), {"countsperms": 1.0, "countsms": 1.0, "countspermpers": 1.0}),
    "polarity": (("zpolarity",), NUMBER),
    "azimuth": (("azimuth",), DEGREES),
}
# Lengths that all stay under this, with no unit in their header, may be kilometres.
KILOMETRE_LIKE = 20.0


class Entry(NamedTuple):
    """What a list says of one `channel` of a station, or of all, from `start` to `end` in nanoseconds.

    `azimuth` and `dip` are SEED's, in degrees; without a channel, the azimuth is the first horizontal's.
    `sensitivity` is in counts for an SI unit of the `order`th time derivative of velocity.
    """

    channel: str | None = None
    start: float = -math.inf
    end: float = math.inf
    azimuth: float = math.nan
    dip: float = math.nan
    sensitivity: float = math.nan
    order: int | None = None
    polarity: float = 1.0
    response: Any = None
    rate: float = math.nan
    network: str = ""


class Stations(NamedTuple):
    """Named places. `places` are (east, north) in metres, or (longitude, latitude) if `geographic`.

    `depths` are below the ground at each station, whose elevation is `elevations` where it is known. A
    station with sensors at several places has a row for each. `entries` describe each row's channels.
    """

    names: list[str]
    places: np.ndarray
    geographic: bool
    depths: np.ndarray
    elevations: np.ndarray | None = None
    entries: Any = None
    notes: tuple[str, ...] = ()

    def chosen(self, rows: Any) -> "Stations":
        return self._replace(
            names=[self.names[row] for row in rows],
            places=self.places[rows],
            depths=self.depths[rows],
            elevations=None if self.elevations is None else self.elevations[rows],
            entries=self.entries and [self.entries[row] for row in rows],
        )


def names_with_networks(table: Table) -> list[str]:
    """Each row's station, after its network where it has one. Rows may repeat a station."""
    networks = table.text("network") if "network" in table else [""] * len(table.rows)
    return [
        f"{network}.{name}" if network else name for network, name in zip(networks, table.text("station"))
    ]


def station_names(table: Table) -> list[str]:
    names = [name.lstrip("'") for name in table.text("station")]
    if "" in names:
        raise InputError(
            f"line {table.rows[names.index('')][0]} has no station name; fill it in or remove the row."
        )
    return names


def _full_names(table: Table) -> list[str]:
    """Rows that share a station's code are told apart by their networks, and then by their locations."""
    names = station_names(table)
    for column, pattern in ("network", "{code}.{name}"), ("location", "{name}.{code}"):
        codes = [code.strip("'- ") for code in table.text(column)] if column in table else [""] * len(names)
        # A spreadsheet drops the zero with which a location's two digits begin.
        codes = [code.zfill(2) if column == "location" and code.isdigit() else code for code in codes]
        shared = Counter(name.casefold() for name, _ in set(zip(names, codes)))
        names = [
            pattern.format(name=name, code=code) if code and shared[name.casefold()] > 1 else name
            for name, code in zip(names, codes)
        ]
    return names


def _gtsrce_row(words: list[str]) -> list[float]:
    """East, north, elevation and burial from what follows a name in NonLinLoc's GTSRCE line."""
    kind, *place, depth, elevation = words
    if kind in ("XYZ", "LATLON") and len(place) == 2:
        east, north = (1e3 * float(word) for word in place) if kind == "XYZ" else map(float, place[::-1])
    elif (kind, len(place)) in (("LATLONDM", 6), ("LATLONDS", 8)):
        north, east = (
            (-1 if side in "SW" else 1) * sum(float(word) / 60**power for power, word in enumerate(angle))
            for *angle, side in (place[: len(place) // 2], place[len(place) // 2 :])
        )
    else:
        raise ValueError(kind)
    return [east, north, 1e3 * (float(elevation) - min(float(depth), 0)), 1e3 * max(float(depth), 0)]


def _gtsrce_table(text: str) -> str:
    """NonLinLoc's station lines as a table."""
    lines = [line.split("#")[0].split()[1:] for line in text.splitlines() if line.split()[:1] == ["GTSRCE"]]
    try:
        rows = [
            ",".join([words[0], *(f"{value:.9f}" for value in _gtsrce_row(words[1:]))]) for words in lines
        ]
        (local,) = {words[1] == "XYZ" for words in lines}
    except (ValueError, IndexError):
        raise InputError(
            "its GTSRCE lines need a name, then XYZ on all or LATLON, LATLONDM or LATLONDS, the place, and "
            "z and "
            "elevation in km; correct them."
        ) from None
    return "\n".join([f"station,{'x_m,y_m' if local else 'longitude,latitude'},elevation_m,burial_m", *rows])


def _vertical(table: Table) -> tuple[np.ndarray, np.ndarray | None]:
    below = [quantity for quantity in ("z", "depth", "burial") if quantity in table]
    if len(below) > 1 or ("z" in table and "elevation" in table):
        raise InputError(
            "several columns give the vertical position; keep z_m alone, or elevation_m with burial_m."
        )
    if not below and "elevation" not in table:
        raise InputError("no column gives the vertical position; add z_m (depth) or elevation_m.")
    if "z" in table and not table.unit("z"):
        raise InputError(
            "the column z could be depth or elevation; name it z_m or depth_m for depth, or elevation_m."
        )
    depths = table.lengths(below[0]) if below else np.zeros(len(table.rows))
    if depths.min() < 0:
        raise InputError(
            f"line {table.rows[depths.argmin()][0]}: {below[0]} is {depths.min():g}, like an elevation; "
            "give depth, positive down, or name the column elevation_m."
        )
    elevations = table.lengths("elevation") if "elevation" in table else None
    for name, values in ("elevation", elevations), (below[0] if below else "", depths):
        # Nobody surveys a station to better than a decimetre, and no peak or well passes 9 km.
        if (
            name in table
            and values is not None
            and not table.unit(name)
            and np.abs(values).max() < 9
            and (values.round(1) != values).any()
        ):
            raise InputError(
                f"{name} has no unit, and looks like kilometres; name the column {name}_m or {name}_km."
            )
    return depths, elevations


def _from_table(text: str, wanted: Collection[str]) -> Stations:
    recorded = {name.split(".")[-1].casefold() for name in wanted}
    table = read_table(
        text,
        VOCABULARY,
        lambda found: "station" in found and ("x" in found or {"latitude", "longitude"} <= found),
        "station and either x_m, [y_m,] z_m or latitude, longitude, elevation_m, [burial_m]",
        lambda cells: cells[0].casefold() in recorded,
    )
    depths, elevations = _vertical(table)
    geographic = "x" not in table
    if geographic:
        places = np.column_stack([table.numbers("longitude"), table.numbers("latitude")])
    else:
        places = np.column_stack([table.lengths("x"), table.lengths("y") if "y" in table else 0 * depths])
    if not geographic and not table.unit("x") and 0 < np.ptp(places, axis=0).max() < KILOMETRE_LIKE:
        raise InputError(
            "x has no unit and the array is only a few wide; name the columns x_m or x_km, or latitude and "
            "longitude."
        )
    sensitivities = table.numbers("sensitivity", np.nan)
    if (sensitivities <= 0).any():
        raise InputError(
            f"line {table.rows[np.nanargmin(sensitivities)][0]}: the sensitivity is not above zero; give a "
            "reversed vertical in z_polarity, and leave an unknown sensitivity empty."
        )
    networks = table.text("network") if "network" in table else [""] * len(table.rows)
    columns = zip(table.numbers("azimuth", np.nan), sensitivities, table.signs("polarity"), networks)
    entries = [
        [
            Entry(
                azimuth=azimuth,
                sensitivity=gain,
                order=0 if gain > 0 else None,
                polarity=sign,
                network=network,
            )
        ]
        for azimuth, gain, sign, network in columns
    ]
    stations, seen = (
        Stations(_full_names(table), places, geographic, depths, elevations, entries),
        dict[str, int](),
    )
    rows = np.column_stack([places, depths, 0 * depths if elevations is None else elevations])
    for index, name in enumerate(stations.names):
        first = seen.setdefault(name.casefold(), index)
        if (rows[first] != rows[index]).any() or repr(entries[first]) != repr(entries[index]):
            raise InputError(f"station {name} is listed twice, with different values; keep one.")
    return stations.chosen(list(seen.values()))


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
def _parsed(contents: bytes | str) -> Any:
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


def _from_inventory(inventory: Any, span: tuple[float, float], *, is_text: bool = False) -> Stations:
    rows: dict[tuple[Any, ...], list[Entry]] = {}
    clashes: dict[str, Any] = {}
    for network in inventory:
        for station in network:
            name = f"{network.code}.{station.code}"
            for channel in sorted(station.channels, key=lambda channel: not channel.code.endswith("Z")) or [
                None
            ]:
                entry, sensor = _entry(station, channel), channel or station
                if entry.start > span[1] or entry.end <= span[0]:
                    continue
                depth = float(getattr(sensor, "depth", 0) or 0)
                ground = round(sensor.elevation + depth, 6)
                if abs(ground - station.elevation) > 1 and not is_text:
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


def read_stations(
    source: Any, span: tuple[float, float] = (-math.inf, math.inf), wanted: Collection[str] = ()
) -> Stations:
    """The stations of a file or an ObsPy inventory that ran within `span`, in nanoseconds since 1970.

    `wanted` are the traces' names, which tell a station named SUM from a row of totals.
    """
    if hasattr(source, "networks"):
        return _from_inventory(source, span)
    path = Path(source)
    with reading(path), path.open("rb") as file:
        # StationXML with responses is far larger than any table.
        if file.read(200).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<") or (
            text := decode(path)
        ).lstrip().startswith("<"):
            file.seek(0)
            return _from_inventory(_parsed(file.read()), span)
        if re.match(r"\s*#\s*network\s*\|\s*station\s*\|.*starttime", text, re.IGNORECASE):
            return _from_inventory(_parsed(text.strip()), span, is_text=True)
        stations = _from_table(_gtsrce_table(text) if re.search(r"(?m)^\s*GTSRCE\s", text) else text, wanted)
        if stations.geographic and (np.abs(stations.places) > [360, 90]).any():
            raise InputError(
                "a latitude is beyond 90 degrees or a longitude beyond 360; check that the columns are not "
                "swapped."
            )
        return stations
