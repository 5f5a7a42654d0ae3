"""NonLinLoc's transforms between the globe and a grid's x and y, as its release 7 computes them."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._types.errors import InputError
from ..access import extra_module

# Its ellipsoids: the equatorial radius in m, and one over the flattening. NAD-83 is as it has it.
ELLIPSOIDS = {
    "WGS-84": (6378137.0, 298.254),
    "GRS-80": (6378137.0, 298.257),
    "WGS-72": (6378135.0, 298.26),
    "Australian": (6378160.0, 298.25),
    "Krasovsky": (6378245.0, 298.3),
    "International": (6378388.0, 297.0),
    "Hayford-1909": (6378388.0, 297.0),
    "Clarke-1880": (6378249.1, 293.46),
    "Clarke-1866": (6378206.4, 294.98),
    "Airy": (6377563.4, 299.32),
    "Bessel": (6377397.2, 299.15),
    "Hayford-1830": (6377276.3, 300.8),
    "Sphere": (6371008.7714, math.inf),
    "NAD-27": (6378206.4, 294.98),
    "NAD-83": (6378137.4, 294.26),
}
# The values of each kind, in the order in which a control file's TRANS line gives them.
VALUES = {
    "NONE": (),
    "SIMPLE": ("LatOrig", "LongOrig", "RotCW"),
    "SDC": ("LatOrig", "LongOrig", "RotCW"),
    "LAMBERT": ("RefEllipsoid", "LatOrig", "LongOrig", "FirstStdParal", "SecondStdParal", "RotCW"),
    "TRANS_MERC": (
        "RefEllipsoid",
        "LatOrig",
        "LongOrig",
        "RotCW",
        "UseFalseEasting",
        "FalseEasting",
        "ScaleFactor",
    ),
    "AZIMUTHAL_EQUIDIST": ("RefEllipsoid", "LatOrig", "LongOrig", "RotCW"),
}
# SDC, the short distance conversion, takes this for the tangent of geocentric over geographic latitude.
GEOCENTRIC = 0.99330647


def _crs(kind: str, stated: dict[str, str]) -> str:
    """The projection, unturned. None is SDC, which gets one that is close to it."""
    name = "Sphere" if kind == "SIMPLE" else stated.get("RefEllipsoid", "WGS-84")
    if name not in ELLIPSOIDS:
        raise InputError(
            f"the ellipsoid {name} is not one of NonLinLoc's; give one of {', '.join(ELLIPSOIDS)}."
        )
    (radius, inverse), latitude = ELLIPSOIDS[name], float(stated["LatOrig"])
    # Its azimuthal equidistant projection uses the equatorial radius alone.
    is_sphere = inverse == math.inf or kind == "AZIMUTHAL_EQUIDIST"
    earth = f"+R={radius}" if is_sphere else f"+a={radius} +rf={inverse}"
    if kind == "SIMPLE":
        own = f"+proj=sinu +y_0={-radius * math.radians(latitude):.3f}"
    elif kind == "LAMBERT":
        first, second = float(stated["FirstStdParal"]), float(stated["SecondStdParal"])
        own = f"+proj=lcc +lat_0={latitude} +lat_1={first} +lat_2={second}"
    elif kind == "TRANS_MERC":
        easting = float(stated.get("FalseEasting", 5e5)) * bool(int(stated.get("UseFalseEasting", 0)))
        own = f"+proj=tmerc +lat_0={latitude} +k={float(stated.get('ScaleFactor', 1))} +x_0={easting}"
    else:
        own = f"+proj=aeqd +lat_0={latitude}"
    return f"{own} +lon_0={float(stated['LongOrig'])} {earth} +units=m"


def _geocentric(latitude: Any) -> Any:
    return np.arctan(GEOCENTRIC * np.tan(np.radians(latitude)))


class Transform(NamedTuple):
    """`crs` has x east and y north. The grid's axes are turned from those by `turn` radians.

    For SDC, `centre` is its origin's (longitude, latitude). All points are rows of two, in m or in degrees.
    """

    crs: str | None = None
    turn: float = 0.0
    centre: tuple[float, float] | None = None

    @classmethod
    def _of(cls, kind: str, stated: dict[str, str]) -> "Transform":
        if kind not in VALUES:
            raise InputError(
                f"the transform {kind} is not supported; write the grid with a local projection."
            )
        if kind == "NONE":
            return cls()
        try:
            centre = (float(stated["LongOrig"]), float(stated["LatOrig"])) if kind == "SDC" else None
            return cls(_crs(kind, stated), math.radians(float(stated.get("RotCW", 0))), centre)
        except KeyError as error:
            raise InputError(f"its transform {kind} lacks {error.args[0]}; correct that line.") from None

    @classmethod
    def of_header(cls, words: list[str]) -> "Transform":
        """From the words after a grid's TRANSFORM, which name their values."""
        return cls._of(words[0], dict(zip(words[1::2], words[2::2])))

    @classmethod
    def of_statement(cls, words: list[str]) -> "Transform":
        """From those after a control file's TRANS."""
        return cls._of(words[0], dict(zip(VALUES.get(words[0], ()), words[1:])))

    @property
    def is_plain(self) -> bool:
        """Whether the grid's x and y are those of `crs`."""
        return not self.turn and self.centre is None

    @property
    def _to_grid(self) -> np.ndarray:
        return np.array(
            [[math.cos(self.turn), math.sin(self.turn)], [-math.sin(self.turn), math.cos(self.turn)]]
        )

    def _projected(self, points: np.ndarray, direction: str) -> np.ndarray:
        transformer = extra_module("pyproj").Transformer.from_crs("EPSG:4326", self.crs, always_xy=True)
        return np.column_stack(transformer.transform(*points.T.tolist(), direction=direction))

    def _degree(self, latitudes: np.ndarray) -> np.ndarray:
        """SDC's metres in a degree of longitude and of latitude, on the way to some latitudes."""
        assert self.centre is not None
        (radius, inverse), (first, next_one) = (
            ELLIPSOIDS["WGS-72"],
            _geocentric(self.centre[1] + np.arange(2)),
        )
        radius *= 1 - math.sin(first) ** 2 / inverse
        east = math.acos(1 - (1 - math.cos(math.radians(1))) * math.cos(first) ** 2) / math.cos(first)
        shortening = np.cos(_geocentric((latitudes + self.centre[1]) / 2))
        return radius * np.column_stack([east * shortening, np.full(len(latitudes), next_one - first)])

    def to_globe(self, points: np.ndarray) -> np.ndarray:
        """The longitude and latitude of points of the grid."""
        unturned = points @ self._to_grid
        if self.centre is None:
            return self._projected(unturned, "INVERSE")
        latitudes = self.centre[1] + unturned[:, 1] / self._degree(np.zeros(1))[0, 1]
        return self.centre + unturned / self._degree(latitudes)

    def to_map(self, points: np.ndarray) -> np.ndarray:
        """Points of the grid in `crs`."""
        return (
            points @ self._to_grid
            if self.centre is None
            else self._projected(self.to_globe(points), "FORWARD")
        )

    def from_map(self, points: np.ndarray) -> np.ndarray:
        """Points of `crs` in the grid."""
        if self.centre is not None:
            degrees = self._projected(points, "INVERSE")
            points = ((degrees - self.centre + 180) % 360 - 180) * self._degree(degrees[:, 1])
        return points @ self._to_grid.T
