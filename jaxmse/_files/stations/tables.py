"""Stations from a table."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..spreadsheet import LENGTHS, NUMBER, Table, Vocabulary, read_table
from .listed import Entry, Stations
from .placeholders import is_unknown_depth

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
    "burial": (
        ("burialdepth", "burial", "localdepth", "sensordepth", "boreholedepth", "emplacementdepth"),
        LENGTHS,
    ),
    "sensitivity": (("sensitivity",), {"countsperms": 1.0, "countsms": 1.0, "countspermpers": 1.0}),
    "polarity": (("zpolarity",), NUMBER),
    "azimuth": (("azimuth",), DEGREES),
}
# A column that is not used, but whose header has one of these words, may have been meant to move a sensor.
PLACING = re.compile(
    r"depth|dep\b|buri|borehole|well|tvd|\bmd\b|elev|height|altit|level|datum|offset|east|north|utm|lati|longi|\bd?[xyz]\b"
)
# NET.STA.LOC, and then an instrument's two letters or a channel's three.
TRACE_ID = re.compile(r"([^.]*)\.([^.]+)\.([^.]*)\.([A-Za-z]{2}\w?)[?*]?")
# Lengths that all stay under this, with no unit in their header, may be kilometres.
KILOMETRE_LIKE = 20.0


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
    known = np.where(is_unknown_depth(depths), 0, depths)
    if known.min() < 0:
        raise InputError(
            f"line {table.rows[known.argmin()][0]}: {below[0]} is {known.min():g}, like an elevation; "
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


def _unused_notes(table: Table, *, geographic: bool) -> tuple[str, ...]:
    """A note on any unused columns that look like part of a position, and are not all zero."""
    used = {index for name, (index, _) in table.columns.items() if not (geographic and name == "y")}
    unused = [
        header
        for index, header in enumerate(table.header)
        if index not in used
        and PLACING.search(re.sub(r"[^a-z]+", " ", header.lower()))
        and any(
            re.fullmatch(r"[-+]?[\d., ]*[1-9][\d., ]*", cell)
            for _, cells in table.rows
            for cell in cells[index : index + 1]
        )
    ]
    note = (
        f"Did not use the stations' columns {', '.join(unused)}. The ground's height is elevation_m, and a "
        "sensor's depth below that is burial_m."
    )
    return (note,) * bool(unused)


def _by_instrument(stations: Stations) -> Stations:
    """Rows that are named as traces are, such as XX.STA.00.HH, as their stations' instruments."""
    names, entries = list(stations.names), list(stations.entries)
    for row, name in enumerate(names):
        if found := TRACE_ID.fullmatch(name):
            network, station, location, code = found.groups()
            names[row], instrument = (
                f"{network}.{station}".lstrip("."),
                f"{location.strip('- ')}.{code}".lstrip("."),
            )
            entries[row] = [
                entries[row][0]._replace(**{"channel" if len(code) == 3 else "instrument": instrument})
            ]
    return stations._replace(names=names, entries=entries)


def _merged(stations: Stations) -> Stations:
    """One row for each station at each place. Only different instruments may be at different places."""
    heights = 0 * stations.depths if stations.elevations is None else stations.elevations
    places = np.column_stack([stations.places, stations.depths, heights]).tolist()
    stated, firsts, entries = dict[Any, Any](), dict[Any, int](), dict[int, list[Entry]]()
    for row, (name, place, (entry,)) in enumerate(zip(stations.names, places, stations.entries)):
        key, values = (name.casefold(), entry.channel, entry.instrument), (place, repr(entry))
        if key not in stated:
            entries.setdefault(firsts.setdefault((name.casefold(), *place), row), []).append(entry)
        if stated.setdefault(key, values) != values:
            raise InputError(f"station {name} is listed twice, with different values; keep one.")
    return stations.chosen(list(entries))._replace(entries=list(entries.values()))


def from_table(text: str, wanted: Collection[str]) -> Stations:
    recorded = {name.split(".")[-1].casefold() for name in wanted}
    table = read_table(
        text,
        VOCABULARY,
        lambda found: "station" in found and ("x" in found or {"latitude", "longitude"} <= found),
        "station and either x_m, [y_m,] z_m or latitude, longitude, elevation_m, [burial_m]",
        lambda cells: cells[0].casefold() in recorded,
    )
    depths, elevations = _vertical(table)
    has_degrees = "latitude" in table and "longitude" in table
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
    stations = Stations(_full_names(table), places, geographic, depths, elevations, entries)
    if has_degrees and not geographic:
        degrees = np.column_stack([table.numbers(name, np.nan) for name in ("longitude", "latitude")])
        stations = stations._replace(degrees=degrees)
    return _merged(_by_instrument(stations))._replace(notes=_unused_notes(table, geographic=geographic))
