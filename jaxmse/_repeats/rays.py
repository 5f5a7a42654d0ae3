"""Traveltimes near a located event, from its own rays alone."""

from typing import NamedTuple

import numpy as np

from .._types.events import Events


class Rays(NamedTuple):
    """An event's `traveltimes` (phase, station), and their derivatives `slowness` (phase, station, axis).

    Each ray is taken to run straight for its station's distance, in the direction in which it leaves.
    `covariance` is that of the position against its neighbours'.
    """

    position: np.ndarray
    traveltimes: np.ndarray
    slowness: np.ndarray
    distances: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, events: Events, row: int, stations: np.ndarray) -> "Rays":
        columns = events.positions, events.traveltimes, events.slowness, events.relative_covariances
        position, traveltimes, slowness, covariance = (np.array(column[row]) for column in columns)
        return cls(
            position, traveltimes, slowness, np.linalg.norm(stations - position, axis=1) + 1, covariance
        )

    def _offsets(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each ray's far end to some points, and the ray's slowness."""
        sizes = np.linalg.norm(self.slowness, axis=-1, keepdims=True) + 1e-12
        moves = (points - self.position)[..., None, None, :]
        return moves + self.distances[:, None] * self.slowness / sizes, sizes

    def times(self, points: np.ndarray) -> np.ndarray:
        """The traveltimes (..., phase, station) from points (..., axis)."""
        offsets, sizes = self._offsets(points)
        return self.traveltimes + sizes[..., 0] * (np.linalg.norm(offsets, axis=-1) - self.distances)

    def slowness_at(self, point: np.ndarray) -> np.ndarray:
        offsets, sizes = self._offsets(point)
        return sizes * offsets / np.linalg.norm(offsets, axis=-1, keepdims=True).clip(1e-9)
