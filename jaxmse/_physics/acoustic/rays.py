"""Rough rays. They place time gates and weigh velocity errors; no location is computed from them."""

import math

import numpy as np
from scipy.ndimage import map_coordinates, zoom

from ..._types.model import VelocityModel, stored
from ..._types.pytree import Array
from .mesh import to_mesh

SEGMENTS = 24
# Correlation lengths across a model, at most, by number of dimensions.
MOST_KNOTS = {2: 40, 3: 10}
# Parabolic sags that are tried, as fractions of the horizontal offset. Positive is downward.
SAGS = np.array([-0.06, 0.0, 0.05, 0.1, 0.16, 0.24])


def trace_rays(model: VelocityModel, source: Array, receivers: Array) -> tuple[np.ndarray, np.ndarray]:
    """The fastest of a few bent paths to each receiver: segment midpoints, and the time spent in each.

    Positions are measured from the model's first node.
    """
    fraction = np.linspace(0, 1, SEGMENTS + 1)
    chord = receivers - source
    paths = np.repeat((source + chord[:, None] * fraction[:, None])[None], len(SAGS), axis=0)
    offset = np.linalg.norm(chord[:, :-1], axis=1)
    paths[..., -1] += 4 * SAGS[:, None, None] * offset[:, None] * fraction * (1 - fraction)
    middles = (paths[:, :, 1:] + paths[:, :, :-1]) / 2
    index = np.moveaxis(middles[..., ::-1], -1, 0) / model.spacing
    velocity = map_coordinates(stored(model.velocity), index, order=1, mode="nearest")
    times = np.linalg.norm(np.diff(paths, axis=2), axis=-1) / velocity
    best = times.sum(axis=-1).argmin(axis=0), np.arange(len(receivers))
    return middles[best], times[best]


def smoothing(extent: float, length: float, coordinates: np.ndarray) -> np.ndarray:
    """Along one axis, the root of a Gaussian covariance: from white noise on knots to coordinates."""
    knots = np.arange(-length, extent + 1.5 * length, 0.6 * length)
    matrix = np.exp(-(((coordinates[..., None] - knots) / length) ** 2))
    return matrix / np.maximum(np.linalg.norm(matrix, axis=-1, keepdims=True), 1e-30)


def _knot_length(model: VelocityModel, length: float) -> float:
    return max(length, float(model.grid.extent.max()) / MOST_KNOTS[model.ndim])


def variance_left(model: VelocityModel, root: Array, length: float) -> np.ndarray:
    """On the model's grid, the variance of the field whose unknowns, those of `ray_kernel`, end `root`."""
    grid, coarse = model.grid, _knot_length(model, length)
    matrices = [smoothing(size, coarse, np.linspace(0, size, 40)) for size in grid.extent]
    sizes = [matrix.shape[1] for matrix in matrices]
    fields = to_mesh(
        root[-math.prod(sizes) :].reshape(*sizes, -1).astype(np.float32),
        tuple(matrix.astype(np.float32) for matrix in matrices),
    )
    return zoom((fields**2).sum(axis=-1).T, np.array(grid.shape) / 40, order=1, mode="nearest")


def ray_kernel(model: VelocityModel, source: np.ndarray, receivers: np.ndarray, length: float) -> np.ndarray:
    """Each arrival's delay by independent unknowns of a relative velocity error, as (receiver, unknown).

    The error is a Gaussian field with the covariance exp(-r^2 / (2 length^2)).
    """
    points, times = trace_rays(model, source, receivers)
    # A field too fine for the knots is replaced by a coarser, weaker one that gives the same delays.
    coarse = _knot_length(model, length)
    *others, last = (
        smoothing(size, coarse, points[..., axis]) for axis, size in enumerate(model.grid.extent)
    )
    kernel = -times[..., None] * np.sqrt(length / coarse)
    for weights in others:
        kernel = (kernel[..., None] * weights[:, :, None]).reshape(*times.shape, -1)
    return (kernel.mT @ last).reshape(len(receivers), -1)


def longest_traveltime(model: VelocityModel, receivers: Array) -> float:
    """The longest first arrival from a corner of the model to a receiver."""
    corners = np.argwhere(np.ones((2,) * model.ndim)) * model.grid.extent
    return max(float(trace_rays(model, corner, receivers)[1].sum(axis=1).max()) for corner in corners)
