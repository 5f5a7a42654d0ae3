"""Rough rays. They place time gates and weigh velocity errors; no location is computed from them."""

import numpy as np
from scipy.ndimage import map_coordinates

from .._types.model import VelocityModel, stored

SEGMENTS = 24
# Parabolic sags that are tried, as fractions of the horizontal offset. Positive is downward.
SAGS = np.array([-0.06, 0.0, 0.05, 0.1, 0.16, 0.24])


def trace_rays(
    model: VelocityModel, source: np.ndarray, receivers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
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


def longest_traveltime(model: VelocityModel, receivers: np.ndarray) -> float:
    """The longest first arrival from a corner of the model to a receiver."""
    corners = np.argwhere(np.ones((2,) * model.ndim)) * model.grid.extent
    return max(float(trace_rays(model, corner, receivers)[1].sum(axis=1).max()) for corner in corners)
