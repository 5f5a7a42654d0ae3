"""A regular grid of nodes."""

import math
from dataclasses import dataclass

import numpy as np

from .pytree import Array


@dataclass(frozen=True)
class Grid:
    """Equally spaced nodes.

    `shape` is in array order, (nz, nx) or (nz, ny, nx). `origin` is the first node as a point, (x, z) or
    (x, y, z), in metres.
    """

    shape: tuple[int, ...]
    spacing: float
    origin: tuple[float, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def extent(self) -> np.ndarray:
        """Distance from the first node to the last along x, (y,) z."""
        return (np.array(self.shape[::-1]) - 1) * self.spacing

    def axis(self, index: int) -> np.ndarray:
        """Coordinates of the nodes along an array axis."""
        return self.origin[::-1][index] + self.spacing * np.arange(self.shape[index])

    def points(self, nodes: Array) -> np.ndarray:
        """Positions of nodes given by flat index."""
        index = np.stack(np.unravel_index(np.asarray(nodes), self.shape)[::-1], axis=-1)
        return np.array(self.origin) + self.spacing * index
