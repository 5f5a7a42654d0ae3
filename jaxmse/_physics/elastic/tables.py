"""First arrivals in a gridded earth. By reciprocity, one eikonal solve from a sensor gives them all."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import eikonalfm
import numpy as np
from scipy.ndimage import map_coordinates

from ..._types.model import AIR, VelocityModel
from ..._types.progress import Progress
from ..._types.pytree import Array

# The solver's nodes are the model's, but at least so many along the longest side, and at most so many in all.
FEWEST_ACROSS, MOST_SOLVED = 64, 1_100_000
# Rays may stray from the box and their sensor by this share of the distance across both.
STRAY = 0.25
# The most nodes of a table of times, and the most of all tables together.
MOST_NODES, MOST_ENTRIES = 200_000, 30_000_000
# Rays are traced from so many nodes along each side of the box. Their steps shorten towards the sensor.
RAYS_ACROSS = 8
STILL_TO_GO = np.linspace(1, 0, 25) ** 1.5


@dataclass(frozen=True, eq=False)
class GridEarth:
    """A model's speeds anywhere. Rock goes on upward through the air, and beyond the grid's edges."""

    model: VelocityModel

    @property
    def free_surface(self) -> bool:
        return self.model.free_surface

    @cached_property
    def first_rock(self) -> Array:
        """The number of each column's top node that is not air."""
        return (self.model.velocity > AIR).argmax(axis=0)

    @cached_property
    def slowness(self) -> np.ndarray:
        """As (phase, z, y, x)."""
        rows = np.maximum(np.arange(len(self.model.velocity))[:, None, None], self.first_rock)
        speeds = [np.take_along_axis(one, rows, axis=0) for one in (self.model.velocity, self.model.vs)]
        return 1 / np.array(speeds, np.float32)

    def slowness_at(self, phase: int, places: np.ndarray) -> np.ndarray:
        """At places on the map, whose last axis is (x, y, z)."""
        return _linear(self.slowness[phase], (places - self.model.origin)[..., ::-1] / self.model.spacing)


class RayTables(NamedTuple):
    """For each phase and sensor's point, on nodes (x, y, z) that fill a `box` and one node around it.

    slowness (x, y, z, phase, point): the traveltime over the straight distance, which is smooth.
    bends (x, y, z, phase, point, step, axis): on fewer nodes, the ray less its chord, over that length.
    """

    box: np.ndarray
    points: np.ndarray
    slowness: np.ndarray
    bends: np.ndarray

    def of_points(self, rows: np.ndarray) -> "RayTables":
        return RayTables(self.box, self.points[rows], self.slowness[..., rows], self.bends[:, :, :, :, rows])


def _linear(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return map_coordinates(values, np.moveaxis(index, -1, 0), order=1, mode="nearest")


def nodes_of(box: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    """The places (x, y, z, axis) of a table's nodes."""
    steps = np.ptp(box, axis=0) / (np.array(counts) - 3)
    return box[0] + steps * (np.moveaxis(np.indices(counts), 0, -1) - 1)


def solver_spacing(model: VelocityModel, box: np.ndarray, points: np.ndarray) -> float:
    """The distance between the nodes of the eikonal solves, in m."""
    extent = np.ptp(np.vstack([box, points]), axis=0)
    widened = np.minimum(extent + 2 * STRAY * extent.max(), np.maximum(model.grid.extent, extent))
    return max(
        min(model.spacing, extent.max() / FEWEST_ACROSS), float(np.prod(widened) / MOST_SOLVED) ** (1 / 3)
    )


class _Solved(NamedTuple):
    """The mean slowness from one `point`, on nodes (x, y, z) of which it is number `source`."""

    values: np.ndarray
    point: np.ndarray
    source: np.ndarray
    spacing: float

    def nodes_at(self, places: np.ndarray) -> np.ndarray:
        return self.source + (places - self.point) / self.spacing

    def bends(self, starts: np.ndarray) -> np.ndarray:
        """Rays from some places, down the gradient of the traveltime, as `RayTables` holds them."""
        slopes = np.gradient(self.values, self.spacing)

        def step(places: np.ndarray, length: np.ndarray) -> np.ndarray:
            index, offsets = self.nodes_at(places), places - self.point
            gradient = np.stack([_linear(slope, index) for slope in slopes], axis=-1)
            gradient *= np.sum(offsets**2, axis=-1, keepdims=True)
            gradient += _linear(self.values, index)[..., None] * offsets
            return length * gradient / (np.linalg.norm(gradient, axis=-1, keepdims=True) + 1e-30)

        path = [starts]
        for share in 1 - STILL_TO_GO[1:-1] / STILL_TO_GO[:-2]:
            length = share * np.linalg.norm(path[-1] - self.point, axis=-1, keepdims=True)
            path.append(path[-1] - step(path[-1] - step(path[-1], length / 2), length))
        offsets = np.stack([*path, 0 * starts + self.point], axis=-2) - self.point
        distance = np.linalg.norm(offsets[..., :1, :], axis=-1, keepdims=True) + 1e-12
        return (offsets - offsets[..., :1, :] * STILL_TO_GO[:, None]) / distance


def _solve(earth: GridEarth, phase: int, point: np.ndarray, box: np.ndarray, spacing: float) -> _Solved:
    """On nodes that have the point among them, which the factored solver needs."""
    held, first = np.vstack([box, point]), np.array(earth.model.origin)
    low, high, stray = held.min(axis=0), held.max(axis=0), STRAY * np.ptp(held, axis=0).max()
    low = np.minimum(np.maximum(low - stray, first), low - spacing)
    high = np.maximum(np.minimum(high + stray, first + earth.model.grid.extent), high + spacing)
    source = np.ceil((point - low) / spacing).astype(int)
    counts = source + np.ceil((high - point) / spacing).astype(int) + 1
    places = point + spacing * (np.moveaxis(np.indices(counts), 0, -1) - source)
    speeds = 1 / earth.slowness_at(phase, places).astype(float)
    values = eikonalfm.factored_fast_marching(speeds, tuple(source.tolist()), (spacing,) * 3, 2)
    return _Solved(values, point, source, spacing)


def tabulate(earth: GridEarth, box: np.ndarray, points: np.ndarray, progress: Progress) -> RayTables:
    """The tables of some points, for a box. Both are on the map."""
    spacing, extent = solver_spacing(earth.model, box, points), np.ptp(box, axis=0)
    most = min(MOST_NODES, MOST_ENTRIES / (2 * len(points)))
    counts = np.ceil(extent / max(spacing, (np.prod(extent) / most) ** (1 / 3))).astype(int) + 3
    nodes, starts = nodes_of(box, tuple(counts)), nodes_of(box, (RAYS_ACROSS,) * 3)
    slowness = np.empty((*counts, 2, len(points)), np.float32)
    bends = np.empty((*starts.shape[:3], 2, len(points), len(STILL_TO_GO), 3), np.float32)
    ratios = earth.slowness[1] / earth.slowness[0]
    # Where Vp / Vs is the same everywhere, S takes the rays of P.
    alike = np.ptp(ratios) < 1e-5
    for number, point in enumerate(points):
        progress("Traveltimes", number, len(points))
        for phase in range(2):
            if phase and alike:
                slowness[..., 1, number] = ratios.mean() * slowness[..., 0, number]
                bends[:, :, :, 1, number] = bends[:, :, :, 0, number]
                continue
            solved = _solve(earth, phase, point, box, spacing)
            slowness[..., phase, number] = _linear(solved.values, solved.nodes_at(nodes))
            bends[:, :, :, phase, number] = solved.bends(starts)
    return RayTables(box, points, slowness, bends)
