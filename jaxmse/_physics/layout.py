"""Which channels belong together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types.pytree import Array


@dataclass(frozen=True, eq=False)
class Layout:
    """For each channel: its `station`, and whether its direction is known (`oriented`).

    Turning a sensor clockwise, seen from above, by a small angle changes what a channel records by that
    angle times `turn` times what its `partner` records. `turn` is zero unless both are horizontals.
    """

    station: np.ndarray
    partner: np.ndarray
    turn: np.ndarray
    oriented: np.ndarray

    @classmethod
    def of_single_channels(cls, count: int) -> "Layout":
        return cls(np.arange(count), np.arange(count), np.zeros(count), np.ones(count, bool))

    @cached_property
    def members(self) -> np.ndarray:
        """Ones at (station, channel) where the channel is that station's."""
        return 1.0 * (self.station == np.arange(self.station.max() + 1)[:, None])

    def by_station(self, values: np.ndarray) -> np.ndarray:
        """Sum a leading channel axis over each station."""
        return np.tensordot(self.members, values, 1)

    def turned(self, waves: Array, angles: np.ndarray, axis: int = -2) -> Array:
        """What sensors record once each station's is turned by its angle. `axis` runs over channels."""
        if not np.any(angles):
            return waves
        angle = (angles[self.station] * np.abs(self.turn)).reshape(-1, *[1] * (-1 - axis))
        real = waves.real.dtype
        across = (self.turn.reshape(angle.shape) * np.sin(angle)).astype(real)
        return np.cos(angle).astype(real) * waves + across * waves.take(self.partner, axis)
