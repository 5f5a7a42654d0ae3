"""Checking an elastic earth and an array against each other, and filling in defaults."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._files.models.rays import save_rays
from .._physics.elastic.array import ArrayMedium
from .._physics.elastic.earth import sensors_of
from .._physics.elastic.fibre import thinned
from .._physics.elastic.gridded import GriddedMedium
from .._physics.elastic.medium import ElasticMedium
from .._physics.elastic.tables import GridEarth, RayTables, tabulate
from .._types.errors import InputError, checked_range, positive
from .._types.model import AIR, VelocityModel, VelocityProfile, uniform_profile
from .._types.progress import Progress, silent
from .._types.pytree import Array
from .._types.recording import Frame, Recording
from .preparing import checked_region

# With no region, events are sought this share of the array's width, or of the depth, beyond the array.
MARGIN = 0.4
# The most cycles of the band's width that S may take to cross the region and the array.
MOST_CYCLES = 5000
# A sensor is one that was prepared if it is within this share of the array's size of it, and so many metres.
SAME_SHARE, SAME_PLACE = 1e-3, 0.5

Solid = VelocityModel | VelocityProfile


@dataclass(frozen=True, eq=False, repr=False)
class ElasticSurvey:
    """An elastic earth, a band and a region, with a grid's ray tables. Layers' rays are in closed form.

    `prepare` makes one, and `locate` takes it for any recording of these sensors, or of some of them.
    """

    model: Solid
    band: tuple[float, float]
    box: np.ndarray
    frame: Frame | None
    tables: RayTables | None

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the survey, for `load_survey`."""
        save_rays(Path(path), overwrite, **vars(self))

    @property
    def options(self) -> dict[str, list[float]]:
        """The keywords of `prepare` that it holds."""
        return {
            "band": list(self.band),
            "depth": self.box[:, 2].tolist(),
            "region": self.box.T[:2].ravel().tolist(),
        }

    def __repr__(self) -> str:
        earth = (
            "layers"
            if self.tables is None
            else f"a grid, with the tables of {len(self.tables.points)} sensors"
        )
        return f"Elastic survey for {self.band[0]:g}-{self.band[1]:g} Hz in {earth}"


def require_solid(model: Any) -> Solid:
    """The model, if elastic waves can be computed in it."""
    if isinstance(model, VelocityModel) and model.ndim == 3 and model.vs is not None:
        return model
    if isinstance(model, VelocityModel) or hasattr(model, "setup"):
        raise InputError(
            "elastic waves need a profile with Vs or a 3-D grid with Vs; give a table of depth_m, vp_m_s and "
            "vs_m_s, an .npz with vs, or NonLinLoc's P and S grids, or use --component vertical."
        )
    profile = model if isinstance(model, VelocityProfile) else uniform_profile(model)
    profile.require_elastic()
    return profile


def _require_affordable(fastest: float, places: Array, box: np.ndarray, band: tuple[float, float]) -> None:
    """Raise if the gate that holds an event's P and S would be too long for memory."""
    reach = float(np.linalg.norm(np.ptp(np.vstack([box, places]), axis=0)))
    cycles = reach * (band[1] - band[0]) / fastest
    if cycles > MOST_CYCLES:
        raise InputError(
            f"the region and the sensors span {reach / 1e3:.4g} km, which is {cycles:.3g} cycles of this "
            "band. Check that --region and --depth are in the stations' coordinates, in m, or lower the band."
        )


def _box(recording: Recording, depth: Any, region: Any, top: float, shallowest: float) -> np.ndarray:
    """Where events are sought: by default from `top` down, and never above the `shallowest` depth."""
    low, high, ground = recording.receivers.min(axis=0), recording.receivers.max(axis=0), recording.ground
    aperture = float((high - low).max())
    top, bottom = (top, ground + high[2] + aperture) if depth is None else checked_range(depth, "depth", "m")
    top = max(top, float(min(shallowest, (ground + bottom) / 2)))
    if top >= bottom:
        raise InputError(f"depth {depth} m lies above the ground; give depth, positive down.")
    margin = MARGIN * max(aperture, bottom - ground)
    plan = checked_region(region, 3) or np.column_stack([low - margin, high + margin])[:2]
    return np.vstack([np.reshape(plan, (2, 2)), np.array([top, bottom])]).T


def _tops(
    profile: VelocityProfile, recording: Recording, depth: Any, band: tuple[float, float]
) -> tuple[float, float]:
    """In a profile: the z from which events are sought by default, and the least that may be asked for.

    The ground is known only at the stations. By default events may lie as high as the highest stands, and on
    request as much higher again as that is above their mean, since a peak rises above its stations.
    No event is within a wavelength of a free surface.
    """
    ground, summit = recording.ground, -float(recording.heights.max())
    if not profile.free_surface:
        return summit + min(float(recording.receivers[:, 2].min()), 0), -np.inf
    is_raised = depth is None or checked_range(depth, "depth", "m")[0] < ground
    highest = summit if depth is None else 2 * summit - ground
    return summit, (highest if is_raised else ground) + float(profile.vs.min()) / band[1]


def _within_grid(
    model: VelocityModel, recording: Recording, box: np.ndarray, given: list[bool]
) -> np.ndarray:
    """The box, cut to a grid. Raises unless that holds the stations, and the box along the `given` axes."""
    if model.crs is not None and (recording.frame and recording.frame.crs) not in (None, model.crs):
        raise InputError(
            "the grid has a map of its own; read the recording with crs=model.crs, and no other."
        )
    grid = np.array([model.origin, model.origin + model.grid.extent])
    places = recording.receivers - np.outer(recording.heights, [0, 0, 1])
    spans = f"the grid, which spans {grid[0].round().tolist()} to {grid[1].round().tolist()} m"
    outside = np.abs(np.clip(places, *grid) - places) > model.spacing
    if outside.any():
        row = int(outside.any(axis=1).argmax())
        remedy = (
            "--crs and its origin, and that its axes are (z, y, x)" if outside[row, :2].any() else "--datum"
        )
        raise InputError(
            f"station {recording.names[row]}, at {places[row].round().tolist()} m, is outside {spans}; check "
            f"{remedy}, or extend it."
        )
    inside = np.clip(box, *grid)
    if (np.abs(inside - box)[:, given] > model.spacing).any() or (inside[0] >= inside[1]).any():
        raise InputError(
            f"the region searched, {box[0].round().tolist()} to {box[1].round().tolist()} m, is not inside "
            f"{spans}; narrow --depth and --region, check --datum, or extend it."
        )
    return inside


def _prepared_rows(tables: RayTables, points: Array) -> RayTables:
    distances, rows = KDTree(tables.points).query(points)
    if distances.max() > min(SAME_SHARE * np.ptp(tables.points, axis=0).max(), SAME_PLACE):
        raise InputError(
            f"the sensor at {points[distances.argmax()].round(1).tolist()} m is not among those that were "
            "prepared; give the same --crs and --datum, or prepare the survey again."
        )
    return tables.of_points(rows)


def elastic_medium(
    model: Solid | ElasticSurvey,
    recording: Recording,
    band: tuple[float, float],
    progress: Progress = silent,
    *,
    depth: Any = None,
    region: Any = None,
    source: str = "tensor",
    memory_gb: float | None = None,
    **others: Any,
) -> ArrayMedium:
    """P and S waves under a recording's array. Its memory is small whatever the budget."""
    if others or source != "tensor":
        raise InputError(
            f"{', '.join(others) or 'source'}: not a setting of an elastic run; leave it out, or use "
            "--component vertical."
        )
    if memory_gb is not None:
        positive(memory_gb, "memory_gb")
    places, ground = recording.receivers, recording.ground
    if len(np.unique(places, axis=0)) < 3:
        raise InputError("a location from P and S needs sensors at 3 or more places.")
    survey, earth = (model, model.model) if isinstance(model, ElasticSurvey) else (None, model)
    if isinstance(earth, VelocityProfile):
        box = survey.box if survey else _box(recording, depth, region, *_tops(earth, recording, depth, band))
        slowest = float(np.interp(places[:, 2] + ground, earth.depth, earth.vs).min())
    else:
        summit, given = -float(recording.heights.max()), [region is not None] * 2 + [depth is not None]
        box = (
            survey.box
            if survey
            else _within_grid(earth, recording, _box(recording, depth, region, summit, summit), given)
        )
        slowest = float(earth.vs[earth.velocity > AIR].min())
    _require_affordable(float(np.nanmax(earth.vs)), places, box, band)
    array, groups = thinned(
        dataclasses.replace(recording, traces=np.zeros((len(places), 2))), slowest / band[1]
    )
    if isinstance(earth, VelocityProfile):
        return ElasticMedium(earth, array, groups, box, band)
    grid, first = GridEarth(earth), np.array(earth.origin)
    points = sensors_of(array, first, earth.free_surface).points + first
    tables = (
        _prepared_rows(survey.tables, points)
        if survey and survey.tables
        else tabulate(grid, box, np.asarray(points), progress)
    )
    return GriddedMedium(grid, array, groups, box, band, tables=tables)


def elastic_survey(
    model: Any, recording: Recording, band: Any, progress: Progress, **options: Any
) -> ElasticSurvey:
    """What `prepare` gives for three components or a fibre."""
    solid = require_solid(model)
    medium = elastic_medium(solid, recording, band, progress, **options)
    return ElasticSurvey(solid, band, medium.box, recording.frame, getattr(medium, "tables", None))
