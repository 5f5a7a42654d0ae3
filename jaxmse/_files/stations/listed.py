"""What a list of stations says, in whatever format it came."""

import math
from typing import Any, NamedTuple

import numpy as np


class Entry(NamedTuple):
    """What a list says of one `channel` of a station, or of all, from `start` to `end` in nanoseconds.

    `azimuth` and `dip` are SEED's, in degrees; without a channel, the azimuth is the first horizontal's.
    With an `instrument`, such as "00.HH", it is of the channels that begin so.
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
    instrument: str = ""


class Stations(NamedTuple):
    """Named places. `places` are (east, north) in metres, or (longitude, latitude) if `geographic`.

    `depths` are below the ground at each station, whose elevation is `elevations` where it is known. A
    station with sensors at several places has a row for each. `entries` describe each row's channels.
    A list may name its own map, as `crs`, or give (longitude, latitude) beside metres, as `degrees`.
    """

    names: list[str]
    places: np.ndarray
    geographic: bool
    depths: np.ndarray
    elevations: np.ndarray | None = None
    entries: Any = None
    notes: tuple[str, ...] = ()
    crs: str | None = None
    degrees: np.ndarray | None = None

    def chosen(self, rows: Any) -> "Stations":
        return self._replace(
            names=[self.names[row] for row in rows],
            places=self.places[rows],
            depths=self.depths[rows],
            elevations=None if self.elevations is None else self.elevations[rows],
            degrees=None if self.degrees is None else self.degrees[rows],
            entries=self.entries and [self.entries[row] for row in rows],
        )
