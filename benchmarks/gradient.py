"""Records in an earth whose speeds rise linearly along one direction, where traveltimes have a closed form.

No code is shared with the package's physics.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import butter, fftconvolve, sosfilt

import jaxmse

DENSITY = 2500.0


class Earth(NamedTuple):
    """Vp at the origin, its `gradient` along (x, y, z) in 1/s, and Vp over Vs."""

    speed: float
    gradient: tuple[float, float, float]
    ratio: float = 1.75

    def vp(self, places):
        return self.speed + np.asarray(places) @ self.gradient

    def traveltimes(self, source, stations):
        """As (phase, station)."""
        rise, squares = np.linalg.norm(self.gradient), np.sum((stations - source) ** 2, axis=-1)
        p = np.arccosh(1 + rise**2 * squares / (2 * self.vp(source) * self.vp(stations))) / rise
        return np.array([p, self.ratio * p])

    def direction(self, source, stations):
        """In which the rays leave the source, as (station, axis)."""
        change = [
            self.traveltimes(source - step, stations)[0] - self.traveltimes(source + step, stations)[0]
            for step in np.eye(3)
        ]
        return np.transpose(change / np.linalg.norm(change, axis=0))

    def profile(self, top, bottom):
        vp = self.vp([[0, 0, top], [0, 0, bottom]])
        return jaxmse.VelocityProfile([top, bottom], vp, vs=vp / self.ratio)

    def grid(self, first, counts, spacing, **options):
        """`first` and `counts` are along (x, y, z)."""
        vp = self.vp(first + spacing * np.moveaxis(np.indices(counts), 0, -1)).T
        return jaxmse.VelocityModel(vp, spacing, origin=first, vs=vp / self.ratio, **options)


def motions(earth, source, tensor, stations):
    """The far field of P and S, (phase, station, axis), at the surface. It is doubled there, with z up."""
    leaving = earth.direction(source, stations)
    arriving = -np.array([earth.direction(station, source[None])[0] for station in stations])
    pushed = leaving @ tensor[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
    along = np.sum(pushed * leaving, axis=1, keepdims=True)
    across = pushed - along * leaving
    across -= np.sum(across * arriving, axis=1, keepdims=True) * arriving
    distances = np.linalg.norm(stations - source, axis=1, keepdims=True)
    size = 2 / (4 * np.pi * DENSITY * earth.vp(source) ** 3 * distances)
    return np.array([along * arriving, earth.ratio**3 * across]) * size * [1, 1, -1]


def brune(frequencies, corner, dt):
    """The spectrum of a pulse's velocity, through an anti-alias filter."""
    turns = 2j * np.pi * frequencies
    return turns / (1 + turns / (2 * np.pi * corner)) ** 2 * np.exp(-((frequencies * dt / 0.42) ** 8))


def traces(earth, stations, events, *, dt, samples, corner, scattered, random, delays=0.0):
    """Ground velocity (station, east north up, sample), and the onsets (event, phase, station).

    Each arrival is a Brune pulse, followed by a coda of random waves with `scattered` times its energy.
    """
    times, total = dt * np.arange(samples), np.zeros((len(stations), 3, samples))
    onsets = np.array(
        [event.times + earth.traveltimes(event.positions, stations) + delays for event in events]
    )
    lags, frequencies = dt * np.arange(round(40 / corner / dt)), np.fft.rfftfreq(2 * samples, dt)
    pulse = brune(frequencies, corner, dt)
    for event, arrivals in zip(events, onsets):
        for motion, due in zip(
            event.amplitudes * 2**0.5 * motions(earth, event.positions, event.tensors, stations), arrivals
        ):
            waves = (
                np.fft.irfft(pulse * np.exp(-2j * np.pi * np.outer(due, frequencies)))[:, None, : len(times)]
                / dt
            )
            coda = (
                random.normal(size=(len(stations), 3, len(lags)))
                * np.exp(-lags * corner / 10)
                * (lags > 0.5 / corner)
            )
            # Scattering spreads energy over the components, and fills in the nodes of the pattern.
            level = np.hypot(motion, 0.3 * np.linalg.norm(motion, axis=1, keepdims=True))
            coda *= np.sqrt(scattered / np.sum(coda**2, axis=-1, keepdims=True)) * level[..., None]
            coda[..., 0] = motion
            total += fftconvolve(waves, coda, axes=-1)[..., :samples]
    return total, onsets.reshape(len(events), 2, len(stations))


def random_events(random, count, low, high, seconds, moments):
    """Double couples in a box, between two times, with moments evenly spread in their logarithm."""
    tensors = jaxmse.double_couple(*random.uniform([0, 30, -180], [360, 90, 180], (count, 3)).T)
    sizes = np.exp(random.uniform(*np.log(moments), count))
    return jaxmse.Events(
        random.uniform(low, high, (count, 3)),
        np.sort(random.uniform(*seconds, count)),
        sizes,
        tensors=tensors,
    )


def noise(random, shape, dt, microseism=0.0):
    """White noise of unit size, uneven between stations, under a microseism so many times as large."""
    swell = sosfilt(butter(2, (0.1, 0.4), "bandpass", fs=1 / dt, output="sos"), random.normal(size=shape))
    uneven = np.exp(random.normal(0, 0.4, (shape[0], 1, 1)))
    return uneven * random.normal(size=shape) + microseism * swell / swell.std()


def spiral(count, radius, random):
    """Stations in plan, spread over a disc."""
    radii, angles = radius * np.sqrt((np.arange(count) + 0.3) / count), 2.4 * np.arange(count)
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]) + random.normal(
        0, radius / 15, (count, 2)
    )
