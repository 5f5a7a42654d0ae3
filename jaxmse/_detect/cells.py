"""Cells that fill the box in which events are sought."""

import numpy as np

from .._physics.protocol import Medium


def lattice(low: np.ndarray, high: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The centres of a box's cells, as rows."""
    axes = [
        first + (last - first) * (np.arange(count) + 0.5) / count
        for first, last, count in zip(low, high, counts)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def cell_counts(medium: Medium, size: float, most_cells: int, most_sums: int) -> tuple[np.ndarray, float]:
    """How many cells fill the box along each axis, and the size up to which that leaves them.

    They are no smaller than `size`, and larger if there would be too many, or too many times the arrivals.
    """
    extent, arrivals = np.ptp(medium.bounds, axis=0), len(medium.layout.members) * medium.central.shape[1]
    most = min(most_cells, max(most_sums / arrivals, most_cells / 8))
    while np.prod(counts := np.maximum(np.ceil(extent / size), 1)) > most:
        size *= 1.05
    return counts.astype(int), size
