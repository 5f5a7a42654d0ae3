"""From places on the map to model coordinates, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types.errors import InputError
from .._types.recording import Frame
from .access import field_module
from .stations import Stations

# How far stations may stray from a line, as a share of its length: before a note, and before 2-D is refused.
CROOKED, TOO_CROOKED = 0.01, 0.1


def _transformer(source: str, target: str) -> Any:
    pyproj = field_module("pyproj")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"the coordinate system is unknown ({error}); give one such as EPSG:32611."
        ) from error


def to_geographic(frame: Frame, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude of model positions."""
    east, north = frame.to_map(positions).T
    longitude, latitude = _transformer(str(frame.crs), "EPSG:4326").transform(east.tolist(), north.tolist())
    return np.array(longitude), np.array(latitude)


def _project(stations: Stations, crs: str | None) -> tuple[np.ndarray, str | None]:
    if crs is not None and any(
        axis.unit_name != "metre" for axis in _transformer("EPSG:4326", crs).target_crs.axis_info
    ):
        raise InputError(f"{crs} is not in metres; give a projected system such as a UTM zone.")
    if not stations.geographic:
        return stations.places, crs
    longitude, latitude = stations.places.T
    if crs is None:
        # A circular mean, so that an array across the date line has its centre among its stations.
        middle = np.degrees(np.angle(np.exp(1j * np.radians(longitude)).mean()))
        crs = f"+proj=aeqd +lat_0={latitude.mean():.6f} +lon_0={middle:.6f} +datum=WGS84 +units=m"
    return np.column_stack(
        _transformer("EPSG:4326", crs).transform(longitude.tolist(), latitude.tolist())
    ), crs


def _fit_line(places: np.ndarray, geographic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The start and direction of the line through some places. It runs east, or else north."""
    if np.ptp(places[:, 1]) == 0:
        return np.array([0.0, places[0, 1]]), np.array([1.0, 0.0])
    centre = places.mean(axis=0)
    direction = np.linalg.svd(places - centre, full_matrices=False)[2][0]
    direction *= np.sign(direction[0] if abs(direction[0]) > 1e-3 else direction[1])
    along = (places - centre) @ direction
    foot = centre - (centre @ direction) * direction
    # Local coordinates whose origin lies on the line keep it. Otherwise x counts from the first station.
    keeps_origin = (
        not geographic
        and np.linalg.norm(foot) < CROOKED * np.ptp(along)
        and np.linalg.norm(centre) < 5 * np.ptp(along)
    )
    return foot if keeps_origin else centre + along.min() * direction, direction


def place_stations(
    stations: Stations,
    dimensions: int | None,
    crs: str | None,
    profile: Sequence[float] | None,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray, Frame | None]:
    """Receivers in model coordinates, the ground's height at each, and their tie to the map."""
    places, crs = _project(stations, crs)
    datum = 0.0 if stations.elevations is None else float(stations.elevations.mean())
    heights = 0 * stations.depths if stations.elevations is None else stations.elevations - datum
    if stations.elevations is not None:
        notes.append(f"Depth counts from the stations' mean surface, at an elevation of {datum:.1f} m.")
    if profile is None:
        anchor, direction = _fit_line(places, stations.geographic)
    else:
        ends = np.reshape(profile, (2, 2)).astype(float)
        anchor, end = _project(stations._replace(places=ends), crs)[0]
        if not np.linalg.norm(end - anchor) > 0:
            raise InputError(
                "the profile's two points coincide; give its start and a point further along it."
            )
        direction = (end - anchor) / np.linalg.norm(end - anchor)
    along, across = (places - anchor) @ direction, np.abs((places - anchor) @ [-direction[1], direction[0]])
    stray = across.max() / max(np.ptp(along), 1e-9)
    if dimensions == 3 or (dimensions is None and profile is None and stray > TOO_CROOKED):
        return (
            np.column_stack([places, stations.depths]),
            heights,
            Frame(crs, datum) if crs or datum else None,
        )
    if stray > CROOKED:
        worst = stations.names[across.argmax()]
        message = f"The line is crooked: station {worst} lies {across.max():.0f} m off the profile"
        if stray > TOO_CROOKED:
            raise InputError(
                f"{message}, too far for 2-D. Give a 3-D model or a 1-D profile, or leave the stray "
                "stations out."
            )
        notes.append(f"{message}. That may be too crooked for 2-D; --dimensions 3 allows for it.")
    receivers = np.column_stack([np.round(along, 6), stations.depths])
    if not anchor.any() and not direction[1]:
        return receivers, heights, Frame(crs, datum, (0.0, 0.0), (1.0, 0.0)) if crs or datum else None
    azimuth = np.degrees(np.arctan2(*direction)) % 360
    notes.append(
        f"Projected the stations onto a profile at azimuth {azimuth:.1f} degrees, with x = 0 at "
        f"({anchor[0]:.1f}, {anchor[1]:.1f}) m; --profile sets another."
    )
    return receivers, heights, Frame(crs, datum, tuple(anchor.tolist()), tuple(direction.tolist()))
