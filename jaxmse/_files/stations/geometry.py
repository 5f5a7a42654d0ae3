"""From places on the map to model coordinates, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._types.errors import InputError
from ..._types.pytree import Array
from ..._types.recording import DEPTH_NOTE, Frame
from ..access import extra_module
from .listed import Stations
from .placeholders import known_heights, require_places

# How far stations may stray from a line, as a share of its length: before a note, and before 2-D is refused.
CROOKED, TOO_CROOKED = 0.01, 0.1
# The error of a map's scale that gets a note, and that which is refused.
STRETCHED, TOO_STRETCHED = 0.002, 0.03
# Two statements of a place agree within so many metres, as four decimals of a degree do.
SAME_MAP = 10.0
# Ground is nowhere steeper than this. Levels of one well are within this many metres of the next, in plan.
STEEPEST, WELL_REACH = 2.0, 50.0


def _transformer(source: str, target: str) -> Any:
    pyproj = extra_module("pyproj")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"the coordinate system is unknown ({error}); give one such as EPSG:32611."
        ) from error


def to_geographic(frame: Frame, positions: Array) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude of model positions."""
    east, north = frame.to_map(positions).T
    longitude, latitude = _transformer(str(frame.crs), "EPSG:4326").transform(east.tolist(), north.tolist())
    return np.array(longitude), np.array(latitude)


def from_geographic(frame: Frame | None, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Model x, and in 3-D y, of places on the globe."""
    if frame is None or frame.crs is None:
        raise InputError("the stations are not tied to the globe; give x_m and y_m, or --crs.")
    return frame.from_map(
        np.column_stack(_transformer("EPSG:4326", frame.crs).transform(longitude.tolist(), latitude.tolist()))
    )


def _ground_steps(crs: str, places: Array) -> tuple[np.ndarray, np.ndarray]:
    """At each place, the true azimuth and length of a metre along the map's x and y, as (axis, place)."""
    start, *ends = (to_geographic(Frame(crs), places + step) for step in 10 * np.eye(3, 2, -1))
    azimuths, _, lengths = np.transpose(
        [extra_module("pyproj").Geod(ellps="WGS84").inv(*map(list, (*start, *end))) for end in ends],
        (1, 0, 2),
    )
    return np.radians(azimuths), lengths / 10


def to_true_north(frame: Frame, positions: Array) -> np.ndarray:
    """For each position, the rotation from the map's axes to true east, north and down."""
    angle = _ground_steps(str(frame.crs), frame.to_map(positions))[0][1] if len(positions) else np.zeros(0)
    cosine, sine, zero = np.cos(angle), np.sin(angle), 0 * angle
    return np.moveaxis(np.array([[cosine, sine, zero], [-sine, cosine, zero], [zero, zero, zero + 1]]), -1, 0)


def check_map(crs: str, places: np.ndarray, notes: list[str]) -> None:
    """Raise if a map mirrors the ground at some places, or stretches it much."""
    (along_x, along_y), lengths = _ground_steps(crs, places)
    if (np.sin(along_x - along_y) < 0).any():
        raise InputError(
            f"the axes of {crs} are a mirror image of east and north, which would mirror every mechanism; "
            "give "
            "its east-north variant, a UTM zone, or latitude and longitude with no --crs."
        )
    stretch = float(np.abs(1 / lengths - 1).max())
    message = f"{crs} stretches distances here by {stretch:.1%}"
    if not stretch < TOO_STRETCHED:
        raise InputError(
            f"{message}; give the stations in a UTM zone, or as latitude and longitude with no --crs."
        )
    if stretch > STRETCHED:
        notes.append(f"{message}, which acts as an error of velocity; a UTM zone would not.")


def _centre(places: np.ndarray) -> str:
    longitude, latitude = places.T
    # A circular mean, so that an array across the date line has its centre among its stations.
    middle = np.degrees(np.angle(np.exp(1j * np.radians(longitude)).mean()))
    return f"+proj=aeqd +lat_0={latitude.mean():.6f} +lon_0={middle:.6f} +datum=WGS84 +units=m"


def require_metres(crs: str | None) -> None:
    """Raise unless a coordinate system, if there is one, is known and in metres."""
    axes = () if crs is None else _transformer("EPSG:4326", crs).target_crs.axis_info
    if any(axis.unit_name != "metre" for axis in axes):
        raise InputError(f"{crs} is not in metres; give a projected system such as a UTM zone.")


def _project(stations: Stations, rows: list[int], crs: str | None) -> tuple[np.ndarray, str | None]:
    require_metres(crs)
    if not stations.geographic:
        return stations.places, crs
    # A station with sensors at several depths counts once.
    firsts = sorted({stations.names[row]: row for row in reversed(rows)}.values())
    crs = crs or _centre(stations.places[firsts])
    return np.column_stack(_transformer("EPSG:4326", crs).transform(*stations.places.T.tolist())), crs


def _tied(places: np.ndarray, degrees: np.ndarray, crs: str | None, notes: list[str]) -> str | None:
    """The map of x and y that stand beside longitudes and latitudes: that given, or their UTM zone."""
    known = np.isfinite(degrees).all(axis=1)
    if not known.any():
        return crs
    longitude, latitude = degrees[known].T
    zones = [int((longitude[0] + 180) // 6 + step) % 60 + 1 for step in (0, -1, 1)]
    for system in [crs] if crs else [f"EPSG:{32600 + 100 * (latitude[0] < 0) + zone}" for zone in zones]:
        projected = np.column_stack(
            _transformer("EPSG:4326", system).transform(longitude.tolist(), latitude.tolist())
        )
        if (apart := np.linalg.norm(projected - places[known], axis=1).max()) < SAME_MAP:
            return system
    notes.append(
        f"The stations' x and y were used, which in {crs} are up to {apart:.0f} m from their latitude and "
        "longitude."
        if crs
        else "The stations' x and y were used, and not their latitude and longitude. To tie the catalogue "
        "to the globe, give their --crs, or take x and y out."
    )
    return crs


def _in_wells(
    stations: Stations, places: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Depths and ground elevations. Sensors that stand above one another cannot each be on the ground."""
    if stations.elevations is None:
        return stations.depths, None
    depths, ground = stations.depths.copy(), stations.elevations.copy()
    pairs = KDTree(places).query_pairs(WELL_REACH, output_type="ndarray")
    rise, run = (
        np.abs(np.diff(ground[pairs]))[:, 0],
        np.linalg.norm(np.diff(places[pairs], axis=1)[:, 0], axis=1),
    )
    pairs = pairs[rise > np.maximum(STEEPEST * run, 2)]
    well = connected_components(
        coo_array((np.ones(len(pairs)), pairs.T), shape=(len(places),) * 2), directed=False
    )[1]
    outside = np.bincount(well)[well] == 1
    for number in np.unique(well[~outside]):
        rows = np.flatnonzero(well == number)
        nearest = ground[outside][np.linalg.norm(places[outside] - places[rows[0]], axis=1).argsort()[:1]]
        head = max([*ground[rows], *nearest])
        depths[rows], ground[rows] = depths[rows] + head - ground[rows], head
        notes.append(
            f"Stations {stations.names[rows[0]]} to {stations.names[rows[-1]]} stand above one "
            "another, so they "
            f"were taken for a well whose head is at {head:.1f} m. Give the ground's elevation and "
            "burial_m to set that."
        )
    return depths, ground


def _line(places: np.ndarray, rows: list[int], geographic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The line of the stations that recorded. Idle ones that lie on it count too, so that it stays put."""
    anchor, direction = _fit_line(places[rows], geographic)
    along, across = (places - anchor) @ direction, np.abs((places - anchor) @ [-direction[1], direction[0]])
    length = np.ptp(along[rows])
    on_it = (across <= max(2 * across[rows].max(), CROOKED * length)) & (
        np.abs(along - along[rows].mean()) <= 2 * length
    )
    return (
        _fit_line(places[on_it], geographic)
        if across[rows].max() <= TOO_CROOKED * length
        else (anchor, direction)
    )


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
    rows: list[int],
    dimensions: int | None,
    crs: str | None,
    profile: Sequence[float] | None,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray, Frame | None]:
    """The listed `rows` in model coordinates, the ground's height at each, and their tie to the map."""
    if stations.geographic:
        require_places([stations.names[row] for row in rows], stations.places[rows])
    elif stations.degrees is not None:
        crs = _tied(stations.places[rows], stations.degrees[rows], crs, notes)
    listed, system = _project(stations, rows, crs or stations.crs)
    if crs is not None:
        check_map(crs, listed[rows], notes)
    places, crs, stations = listed[rows], system, stations.chosen(rows)
    depths, elevations = known_heights(stations.names, places, stations.depths, stations.elevations, notes)
    depths, ground = _in_wells(stations._replace(depths=depths, elevations=elevations), places, notes)
    stations = stations._replace(depths=depths)
    datum = 0.0 if ground is None else float(ground.mean())
    heights = 0 * depths if ground is None else ground - datum
    if ground is not None:
        notes.append(f"{DEPTH_NOTE}, at an elevation of {datum:.1f} m.")
    if profile is None:
        anchor, direction = _line(listed, rows, stations.geographic)
    else:
        ends = np.reshape(profile, (2, 2)).astype(float)
        anchor, end = _project(stations._replace(places=ends), [0, 1], crs)[0]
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
    receivers = np.column_stack([np.round(along, 9), stations.depths])
    if not anchor.any() and not direction[1]:
        return receivers, heights, Frame(crs, datum, (0.0, 0.0), (1.0, 0.0)) if crs or datum else None
    azimuth = np.degrees(np.arctan2(*direction)) % 360
    notes.append(
        f"Projected the stations onto a profile at azimuth {azimuth:.1f} degrees, with x = 0 at "
        f"({anchor[0]:.1f}, {anchor[1]:.1f}) m; --profile sets another."
    )
    return receivers, heights, Frame(crs, datum, tuple(anchor.tolist()), tuple(direction.tolist()))
