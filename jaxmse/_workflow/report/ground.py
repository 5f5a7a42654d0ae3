"""How the report's map lies on the globe."""

from typing import Any

import numpy as np

from ..._files.stations.geometry import to_geographic, to_true_north
from ..._types.recording import Frame

# Beyond this latitude, meridians converge too fast for a map in degrees.
POLAR = 85.0


def degrees_of(frame: Frame | None, places: np.ndarray) -> dict[str, Any]:
    """The longitude and latitude of model positions, or no columns if the frame is not on the globe."""
    if frame is None or frame.crs is None:
        return {}
    longitude, latitude = to_geographic(frame, places)
    return {"latitude": latitude.round(6), "longitude": longitude.round(6)}


def north_of(frame: Frame | None, places: np.ndarray) -> float:
    """The direction of true north among the stations, in degrees clockwise from the map's y."""
    if frame is None or frame.crs is None:
        return 0.0
    along_x, along_y, _ = to_true_north(frame, places.mean(axis=0, keepdims=True))[0, 1]
    return float(np.degrees(np.arctan2(along_x, along_y)))


def globe_of(frame: Frame | None, places: np.ndarray) -> dict[str, Any] | None:
    """What a map in degrees needs, or None where there can be none.

    That is the longitude of the stations' centre, and there the degrees (longitude, latitude) to a metre
    along (x, y).
    """
    if frame is None or frame.crs is None or places.shape[1] < 3:
        return None
    step = 100.0
    longitude, latitude = to_geographic(frame, places.mean(axis=0) + step * np.eye(3, k=-1))
    if abs(latitude[0]) > POLAR:
        return None
    eastward = (longitude[1:] - longitude[0] + 180) % 360 - 180
    per_metre = np.array([eastward, latitude[1:] - latitude[0]]) / step
    return {"longitude": longitude[0], "per_metre": per_metre.tolist()}
