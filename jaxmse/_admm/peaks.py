"""The peak finder of line 9."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._types.grid import Grid
from .._types.image import SourceImage
from .._types.iterate import SLOTS
from .._types.pytree import Array

PeakFinder = Callable[[SourceImage, float], np.ndarray]
# The least peak, as a share of the strongest.
FLOOR = 0.05


def find_peaks(
    image: SourceImage, wavelength: float, *, floor: float = FLOOR, limit: int = SLOTS
) -> np.ndarray:
    """Positions of the image's local maxima, the strongest first.

    A peak has nothing higher within half of `wavelength`, the shortest at the depths searched, nor on a
    neighbouring node. It reaches `floor` times the strongest. At most `limit` are returned.
    """
    values, points = np.asarray(image.values), image.points
    order = np.argsort(-values, kind="stable")[: np.count_nonzero(values > floor * values.max())]
    peaks = []
    for rank, node in enumerate(order):
        if not (np.abs(points[order[:rank]] - points[node]).max(axis=1) < wavelength / 2).any():
            peaks.append(node)
        if len(peaks) == limit:
            break
    return np.asarray(points)[peaks]


def lattice_peaks(values: Array, nodes: Array, lattice: Grid, wavelength: float) -> tuple[Array, Array]:
    """`find_peaks` for JAX, of an image's `values` at `nodes` of a lattice.

    It gives `SLOTS` rows of the image, the strongest peak first, and which of them are peaks.
    """
    order = jnp.argsort(-values, stable=True)
    ranks = jnp.full(lattice.size, len(values), order.dtype).at[nodes[order]].set(jnp.arange(len(values)))
    width = 2 * math.ceil(wavelength / 2 / lattice.spacing) - 1
    window = (width,) * lattice.ndim, (1,) * lattice.ndim, "SAME"
    best_nearby = jax.lax.reduce_window(ranks.reshape(lattice.shape), len(values), jax.lax.min, *window)
    is_peak = (best_nearby.ravel() == ranks)[nodes[order]] & (values[order] > FLOOR * values.max())
    chosen = jnp.flatnonzero(is_peak, size=SLOTS)
    return order[chosen], np.arange(SLOTS) < is_peak.sum()
