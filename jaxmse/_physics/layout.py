"""Which channels belong together."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types.pytree import Array
from .._types.recording import Recording

# A site reaches this many shortest wavelengths, but holds no more than this share of the stations.
SITE_WAVELENGTHS, SITE_SHARE = 4.0, 0.12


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

    @classmethod
    def of_recording(cls, recording: Recording) -> "Layout":
        """Channels with one name and place are one station's."""
        if recording.directions is None:
            return cls.of_single_channels(len(recording.receivers))
        keys = [(name, *place) for name, place in zip(recording.names, recording.receivers.tolist())]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        station, directions = np.array([numbers[key] for key in keys]), recording.directions
        partner, turn = np.arange(len(keys)), np.zeros(len(keys))
        level = np.abs(directions[:, -1]) < 0.02
        for number in numbers.values():
            pair = np.flatnonzero(level & (station == number))
            if len(pair) == 2 and abs(directions[pair[0]] @ directions[pair[1]]) < 0.05:
                own, other = directions[pair], directions[pair[::-1]]
                partner[pair] = pair[::-1]
                turn[pair] = np.sign(own[:, 1] * other[:, 0] - own[:, 0] * other[:, 1])
        return cls(station, partner, turn, np.array(recording.oriented))

    @cached_property
    def firsts(self) -> np.ndarray:
        """Each station's first channel."""
        return self.members.argmax(axis=1)

    def sites(self, receivers: np.ndarray, wavelength: float) -> np.ndarray:
        """Ones at (station, channel) for channels close enough to share a disturbance."""
        stations = receivers[self.firsts]
        distances = np.linalg.norm(stations[:, None] - stations, axis=-1)
        nearest = np.sort(distances, axis=1)[:, int(SITE_SHARE * (len(stations) - 1))]
        reach = np.minimum(nearest, SITE_WAVELENGTHS * wavelength)
        return 1.0 * (distances <= reach[:, None])[:, self.station]

    @cached_property
    def members(self) -> np.ndarray:
        """Ones at (station, channel) where the channel is that station's."""
        return 1.0 * (self.station == np.arange(self.station.max() + 1)[:, None])

    @cached_property
    def _rows(self) -> np.ndarray:
        """Each station's channels. Those with fewer than the most are filled up with -1."""
        order = np.argsort(-self.members, axis=1, kind="stable")[:, : int(self.members.sum(axis=1).max())]
        return np.where(np.take_along_axis(self.members, order, 1) > 0, order, -1)

    def grouped(self, values: Array) -> Array:
        """A leading channel axis as (station, channel of it), with zeros where a station has fewer."""
        groups = values[self._rows]
        groups[self._rows < 0] = 0
        return groups

    def by_station(self, values: Array) -> Array:
        """Sum a leading channel axis over each station."""
        return self.grouped(values).sum(axis=1, dtype=np.result_type(values, float))

    def turned(self, waves: Array, angles: np.ndarray, axis: int = -2) -> Array:
        """What sensors record once each station's is turned by its angle. `axis` runs over channels."""
        if not np.any(angles):
            return waves
        angle = (angles[self.station] * np.abs(self.turn)).reshape(-1, *[1] * (-1 - axis))
        real = waves.real.dtype
        across = (self.turn.reshape(angle.shape) * np.sin(angle)).astype(real)
        return np.cos(angle).astype(real) * waves + across * waves.take(self.partner, axis)


def by_place(recording: Recording) -> Recording:
    """A recording with its stations in order of place, so that not even rounding hangs on a list's."""
    order = np.lexsort((*recording.directions.T, *recording.receivers.T))
    return replace(
        recording,
        traces=recording.traces[:][order],
        receivers=recording.receivers[order],
        heights=recording.heights[order],
        directions=recording.directions[order],
        names=tuple(recording.names[row] for row in order),
        oriented=tuple(recording.oriented[row] for row in order),
        nyquists=tuple(recording.nyquists[row] for row in order if recording.nyquists),
    )
