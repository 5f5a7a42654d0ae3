"""Station positions, from a table or StationXML."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._types.errors import InputError
from .access import field_module, reading
from .spreadsheet import LENGTHS, Vocabulary, decode, read_table

DEGREES = dict.fromkeys(("", "deg", "degrees", "dd", "wgs84"), 1.0)
VOCABULARY: Vocabulary = {
    "station": (
        ("station", "sta", "stn", "name", "receiver", "code", "id"),
        dict.fromkeys(("", "name", "code", "id", "no", "number"), 1.0),
    ),
    "x": (("x", "easting", "east", "utmx", "utme"), LENGTHS),
    "y": (("y", "northing", "north", "utmy", "utmn"), LENGTHS),
    "z": (("z",), LENGTHS),
    "depth": (("depth", "tvd"), LENGTHS),
    "latitude": (("latitude", "lat"), DEGREES),
    "longitude": (("longitude", "long", "lon", "lng"), DEGREES),
    "elevation": (("elevation", "elev", "altitude", "alt"), LENGTHS | {"masl": 1.0}),
    "burial": (("burialdepth", "burial", "localdepth", "sensordepth"), LENGTHS),
}
# Lengths that all stay under this, with no unit in their header, may be kilometres.
KILOMETRE_LIKE = 20.0


class Stations(NamedTuple):
    """Named places. `places` are (east, north) in metres, or (longitude, latitude) if `geographic`.

    `depths` are below the ground at each station, whose elevation is `elevations` where it is known.
    `gains` are what each station's counts are divided by.
    """

    names: list[str]
    places: np.ndarray
    geographic: bool
    depths: np.ndarray
    elevations: np.ndarray | None = None
    gains: np.ndarray | None = None


def _from_table(text: str) -> Stations:
    table = read_table(
        text,
        VOCABULARY,
        lambda found: "station" in found and ("x" in found or {"latitude", "longitude"} <= found),
        "station and either x_m, [y_m,] z_m or latitude, longitude, elevation_m, [burial_m]",
    )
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
    depths = table.numbers(below[0]) if below else np.zeros(len(table.rows))
    if depths.min() < 0:
        raise InputError(
            f"line {table.rows[depths.argmin()][0]}: {below[0]} is {depths.min():g}, like an elevation; "
            "give depth, positive down, or name the column elevation_m."
        )
    geographic = "x" not in table
    columns = ("longitude", "latitude") if geographic else ("x", "y")
    places = np.stack([table.numbers(name) if name in table else 0 * depths for name in columns], axis=1)
    if not geographic and not table.unit("x") and 0 < np.ptp(places, axis=0).max() < KILOMETRE_LIKE:
        raise InputError(
            "x has no unit and the array is only a few wide; name the columns x_m or x_km, or latitude and "
            "longitude."
        )
    names = [name.lstrip("'") for name in table.text("station")]
    if "" in names:
        raise InputError(
            f"line {table.rows[names.index('')][0]} has no station name; fill it in or remove the row."
        )
    return Stations(
        names, places, geographic, depths, table.numbers("elevation") if "elevation" in table else None
    )


def _from_xml(path: Path, time: float | None) -> Stations:
    obspy = field_module("obspy")
    try:
        with path.open("rb") as file:
            inventory = obspy.read_inventory(file, format="STATIONXML")
    except Exception as error:  # ObsPy raises anything, plain Exception included.
        raise InputError(f"it is not valid StationXML ({error}); export it again.") from error
    if time is not None:
        inventory = inventory.select(time=obspy.UTCDateTime(time))
    names, rows = [], []
    for network in inventory:
        for station in network:
            channels = sorted(station.channels, key=lambda channel: not channel.code.endswith("Z"))
            sensor = channels[0] if channels else station
            sensitivity = getattr(getattr(sensor, "response", None), "instrument_sensitivity", None)
            # A dip of +90 degrees is a vertical channel that is positive down.
            polarity = -1.0 if (getattr(sensor, "dip", None) or 0) > 45 else 1.0
            names.append(f"{network.code}.{station.code}")
            rows.append(
                (
                    sensor.longitude,
                    sensor.latitude,
                    getattr(sensor, "depth", 0),
                    station.elevation,
                    polarity,
                    sensitivity.value if sensitivity and sensitivity.value else np.nan,
                )
            )
    if not names:
        raise InputError(
            "it lists no station that was running at the time of the recording; check its dates."
        )
    values = np.array(rows, dtype=float)
    gains = values[:, 4] * (values[:, 5] if np.isfinite(values[:, 5]).all() else 1)
    return Stations(names, values[:, :2], True, values[:, 2], values[:, 3], gains)


def read_stations(path: Path, time: float | None = None) -> Stations:
    """Stations from CSV or StationXML. `time`, in seconds since 1970, picks the epoch."""
    with reading(path):
        text = decode(path)
        stations = _from_xml(path, time) if text.lstrip().startswith("<") else _from_table(text)
        if stations.geographic and (np.abs(stations.places) > [360, 90]).any():
            raise InputError(
                "a latitude is beyond 90 degrees or a longitude beyond 360; check that the columns are not "
                "swapped."
            )
        seen: dict[str, int] = {}
        rows = np.column_stack(
            [
                stations.places,
                stations.depths,
                0 * stations.depths if stations.elevations is None else stations.elevations,
            ]
        )
        for index, name in enumerate(stations.names):
            if (rows[seen.setdefault(name.casefold(), index)] != rows[index]).any():
                raise InputError(f"station {name} is listed twice, at different positions; keep one.")
        kept = list(seen.values())
        columns: list[Any] = [part[kept] if isinstance(part, np.ndarray) else part for part in stations[1:]]
        return Stations([stations.names[index] for index in kept], *columns)


def match_names(wanted: list[str], stations: Stations) -> list[int | None]:
    """The station of each trace name. Case, a network prefix and leading zeros need not agree."""

    def forms(name: str) -> tuple[str, ...]:
        whole = name.strip().casefold()
        bare = whole.split(".")[1] if "." in whole else whole
        return whole, bare, bare.lstrip("0")

    listed = [forms(name) for name in stations.names]
    matches: list[int | None] = []
    for name in wanted:
        own, found = forms(name), []
        for level in range(3):
            # Two names that both carry a network must agree on it.
            found = [
                index
                for index, other in enumerate(listed)
                if other[level] == own[level] and not (level and "." in other[0] and "." in own[0])
            ]
            if found:
                break
        if len(found) > 1:
            raise InputError(
                f"trace {name} matches the stations {', '.join(stations.names[index] for index in found)}; "
                "make their names distinct."
            )
        matches.append(found[0] if found else None)
    return matches
