"""Stations from the lines of other programs: NonLinLoc's GTSRCE, and SEISAN's STATION0.HYP."""

import re
from collections.abc import Collection

import numpy as np

from ..._types.errors import InputError
from ..models.transforms import Transform
from .listed import Entry, Stations
from .tables import from_table

# SEISAN's: a sign for a deep elevation, the name, degrees, minutes and side twice, and the elevation in m.
SEISAN = re.compile(r"([- ])(.{5})([ \d]\d)([ \d.]{5})([NS ])([ \d]{3})([ \d.]{5})([EW])(.{0,4})")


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


def from_gtsrce(text: str, wanted: Collection[str]) -> Stations:
    """XYZ is along the grid's own axes, which a TRANS line ties to the globe and may turn."""
    stations = from_table(_gtsrce_table(text), wanted)
    if stations.geographic:
        return stations
    if not (line := re.search(r"(?m)^\s*TRANS\s+([^#\n]*)", text)):
        note = "The stations' XYZ were taken for east and north. If their grid is turned, add its TRANS line."
        return stations._replace(notes=(note,))
    transform = Transform.of_statement(line[1].split())
    if transform.crs is None:
        return stations
    return stations._replace(places=transform.to_globe(stations.places), geographic=True, crs=transform.crs)


def _degrees(whole: str, minutes: str, is_negative: bool) -> float:
    """Minutes without a point have three decimals."""
    value = int(whole.strip() or 0) + float(minutes.replace(" ", "0")) / (1 if "." in minutes else 1000) / 60
    return -value if is_negative else value


def from_seisan(lines: list[str]) -> Stations:
    """The lines of STATION0.HYP's block of stations."""
    rows: dict[str, tuple[float, ...]] = {}
    for line in lines:
        try:
            if not (found := SEISAN.match(line)):
                raise ValueError(line)
            latitude = _degrees(found[3], found[4], found[5] == "S")
            longitude = _degrees(found[6], found[7], found[8] == "W")
            elevation = float(found[9].strip() or 0) * (-1 if found[1] == "-" else 1)
        except ValueError:
            raise InputError(
                f"the line {line.strip()!r} is no station in SEISAN's columns; correct it."
            ) from None
        if rows.setdefault(name := found[2].strip(), (longitude, latitude, elevation)) != (
            longitude,
            latitude,
            elevation,
        ):
            raise InputError(f"station {name} is listed twice, with different values; keep one.")
    if not rows:
        raise InputError("it lists no station; give a table, or StationXML.")
    values = np.array(list(rows.values()))
    return Stations(
        list(rows), values[:, :2], True, np.zeros(len(rows)), values[:, 2], [[Entry()]] * len(rows)
    )
