"""Cells that fill the box in which events are sought, and the stack of arrivals over them."""

import math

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


class Stack:
    """Delay and sum: each row of some values, at its lag (cell, row) in steps.

    A sparse product does it, which adds many steps at once, and short integers make that three times as fast.
    """

    def __init__(self, lags: np.ndarray) -> None:
        (cells, rows), self.reach = lags.shape, int(lags.max()) + 1
        columns = lags.astype(np.int32, copy=False) + self.reach * np.arange(rows, dtype=np.int32)
        self.summing = sparse.csr_array(
            (np.ones(lags.size, np.int16), columns.ravel(), rows * np.arange(cells + 1, dtype=np.int32)),
            shape=(cells, rows * self.reach),
        )

    def highest(self, values: np.ndarray, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For lags that count from each of some steps, the highest sum and its cell."""
        steps = np.minimum(np.arange(self.reach)[:, None] + firsts, values.shape[1] - 1)
        lagged = values[:, steps]
        # Each step has a unit of its own, in which no sum can overflow.
        units = np.abs(lagged).max(axis=1).sum(axis=0) / (np.iinfo(np.int16).max - len(values)) + 1e-30
        sums = self.summing @ np.rint(lagged / units).astype(np.int16).reshape(-1, len(firsts))
        cells = _row_of_highest(sums)
        return units * sums[cells, np.arange(len(firsts))], cells


def _row_of_highest(sums: np.ndarray) -> np.ndarray:
    """`argmax` down each column, which NumPy does slowly. The highest of each run of rows is found first."""
    run = math.isqrt(len(sums))
    firsts = np.arange(0, len(sums), run)
    whole = sums[: len(sums) // run * run].reshape(-1, run, sums.shape[1]).max(axis=1)
    highest = np.vstack([whole, sums[firsts[-1] :].max(axis=0)])
    rows = np.minimum(run * highest.argmax(axis=0) + np.arange(run)[:, None], len(sums) - 1)
    return rows[0] + np.take_along_axis(sums, rows, 0).argmax(axis=0)
