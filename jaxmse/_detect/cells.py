"""Cells that fill the box in which events are sought, and the stack of arrivals over them."""

import numpy as np
from scipy import sparse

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


def stacked(values: np.ndarray, lags: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Delay and sum, as (cell, first): each row of `values`, at its lag (cell, row) after each of some steps.

    A sparse product does it, which adds many steps at once.
    """
    rows, reach = len(values), int(lags.max()) + 1
    columns = (lags + reach * np.arange(rows, dtype=np.int32)).astype(np.int32, copy=False).ravel()
    pointers = rows * np.arange(len(lags) + 1, dtype=np.int32)
    summing = sparse.csr_array(
        (np.ones(lags.size, np.float32), columns, pointers), shape=(len(lags), rows * reach)
    )
    steps = np.minimum(np.arange(reach)[:, None] + firsts, values.shape[1] - 1)
    return summing @ values[:, steps].reshape(-1, len(firsts))
