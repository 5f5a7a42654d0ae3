"""What all elastic media share: an array of channels, a box, a band, and the array's symmetries."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._signal.tiling import one_in
from ..._signal.traces import PULSE_WIDTHS
from ..._types.errors import InputError
from ..._types.pytree import Array, real_type
from ..._types.recording import Recording
from ..layout import Layout, by_place
from ..protocol import UNIT_MOMENT, Chords, Linear, Medium, linearised, traveltimes
from .earth import Sensors, sensors_of
from .fibre import averaged

# Sensors within this share of their extent of a line, or of a plane, lie in it.
FLAT = 0.02
RING_POINTS, CHORD_STEPS = 24, 9
# The room for one phase's pulse and its echo, in spans.
PULSE_ROOM = 1.2
# So few stations may lie on a line by chance.
FEWEST_IN_LINE = 8
# A straight run of this share of the stations gives an event aliases around it.
RUN_SHARE = 0.4


@dataclass(frozen=True, eq=False, repr=False)
class ArrayMedium(Medium):
    """P and S waves in the earth `start`, under one array. `box` is where events are sought, on the map.

    The array is a recording whose traces are not used. Of a fibre, each of its channels averages a row
    of `groups`. `limits` is the band, and `change` that of the speeds. If it `sorts`, its channels are in
    order of place, and otherwise in the recording's.
    """

    start: Any
    array: Recording
    groups: np.ndarray | None
    box: np.ndarray
    limits: tuple[float, float]
    change: Array | float = 0.0
    sorts: bool = False
    moment = needs_station_terms = True
    rings = False
    terms = 6

    @cached_property
    def origin(self) -> np.ndarray:
        return np.minimum(self.box[0], self.array.receivers.min(axis=0) * [1, 1, 0])

    @cached_property
    def bounds(self) -> np.ndarray:
        return self.box - self.origin

    @cached_property
    def receivers(self) -> np.ndarray:
        return np.add(self.array.receivers, [0, 0, self.array.ground]) - self.origin

    @cached_property
    def layout(self) -> Layout:
        return Layout.of_recording(self.array)

    @property
    def upward(self) -> np.ndarray:
        return -np.asarray(self.array.directions)[:, 2] * (self.array.gauge_length is None)

    @cached_property
    def sensors(self) -> Sensors:
        return sensors_of(self.array, self.origin, self.start.free_surface)

    @property
    def echo(self) -> float:
        """The latest that the surface's echo is kept at a buried sensor, in s: half a span."""
        return PULSE_WIDTHS / (self.limits[1] - self.limits[0]) / 2

    def sampled(self, waves: Any) -> Any:
        """Waves with enough frequencies for a gate that holds P, S and a span more."""
        corners = self.bounds[0] + np.argwhere(np.ones((2, 2, 2))) * np.ptp(self.bounds, axis=0)
        lag, (low, high) = np.diff(traveltimes(waves, corners), axis=1).max(), self.limits
        frequencies = np.linspace(low, high, math.ceil((lag + 2 * PULSE_ROOM * self.echo) * (high - low)) + 1)
        return dataclasses.replace(waves, frequencies=frequencies.astype(real_type()))

    @cached_property
    def frequencies(self) -> np.ndarray:
        return np.linspace(*self.limits, len(self.traced.frequencies))

    @cached_property
    def pulse_step(self) -> int:
        return max(int(self.period / (PULSE_ROOM * self.span)), 1)

    @cached_property
    def _combs(self) -> list[Any]:
        """The waves at each of `pulse_step` interleaved sets of frequencies, which one program serves."""
        step, count = self.pulse_step, math.ceil(len(self.frequencies) / self.pulse_step)
        combs = self.limits[0] + np.arange(step * count).reshape(count, step).T / self.period
        return [dataclasses.replace(self.on_device, frequencies=comb.astype(real_type())) for comb in combs]

    def linearise_pulses(self, position: np.ndarray, tensor: Array) -> Linear:
        waves, count = self._combs[self.pulse_step // 2], len(self.frequencies[one_in(self.pulse_step)])
        linear = linearised(waves, waves.frequencies, position, tensor)
        return linear._replace(response=linear.response[..., :count], slopes=linear.slopes[..., :count])

    def linearise(self, position: Array, tensor: Array) -> Linear:
        parts = [linearised(waves, waves.frequencies, position, tensor) for waves in self._combs]
        response, slopes = (
            np.stack(combs, axis=-1).reshape(*combs[0].shape[:-1], -1)[..., : len(self.frequencies)]
            for combs in list(zip(*parts))[:2]
        )
        return parts[self.pulse_step // 2]._replace(response=response, slopes=slopes)

    def arrivals(self, position: Array) -> Array:
        return self.traced.arrivals(position)

    @property
    def term_scale(self) -> float:
        return UNIT_MOMENT

    def rock(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At points whose last axis is (x, y, z): each phase's speed, the density, and each phase's 1 / Q."""
        raise NotImplementedError

    @property
    def hears_motion(self) -> bool:
        return self.array.gauge_length is None

    def chords(self, position: np.ndarray) -> Chords:
        rows = self.sensors.index[self.layout.firsts, 0]
        offsets = np.asarray(self.sensors.points[rows]) - position
        speeds, densities, losses = self.rock(
            position + np.linspace(0, 1, CHORD_STEPS)[:, None, None] * offsets
        )
        burials = np.where(self.start.free_surface, self.sensors.burial[rows], np.inf)
        # The far field does not hold within a wavelength.
        return Chords(
            np.linalg.norm(offsets, axis=1).clip(self.wavelength), burials, speeds, losses, densities
        )

    def reach(self, position: np.ndarray) -> float:
        return max(0.15 * float(np.linalg.norm(self.receivers - position, axis=1).min()), self.wavelength)

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The array's centre, its principal axes as rows, and which of them it hardly spans."""
        centre = self.receivers.mean(axis=0)
        _, spans, axes = np.linalg.svd(self.receivers - centre, full_matrices=False)
        return centre, axes, spans < FLAT * spans[0]

    @property
    def in_line(self) -> bool:
        return bool(self._axes[2][1])

    @cached_property
    def _straight_run(self) -> tuple[np.ndarray, np.ndarray] | None:
        """A point and the direction of a line that holds many of the stations, if there is one."""
        places = self.receivers[self.layout.firsts]
        apart = max(len(places) // 4, 1)
        directions = places[apart:] - places[:-apart]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-9
        off = np.linalg.norm(np.cross(places - places[:-apart, None], directions[:, None]), axis=-1)
        # The line that is closest to so many is taken. The one that holds the most would lean into a bend.
        best = np.quantile(off, RUN_SHARE, axis=1).argmin()
        held = np.sum(off[best] < FLAT * np.ptp(places, axis=0).max())
        return (
            (places[best], directions[best]) if held > max(RUN_SHARE * len(places), FEWEST_IN_LINE) else None
        )

    def _others(self, position: np.ndarray, places: np.ndarray) -> np.ndarray:
        inside = (np.abs(np.clip(places, *self.bounds) - places) < self.wavelength).all(axis=1)
        return np.clip(
            places[inside & (np.linalg.norm(places - position, axis=1) > self.wavelength)], *self.bounds
        )

    def _ring(self, position: np.ndarray, point: np.ndarray, axis: np.ndarray, count: int) -> np.ndarray:
        offset, angles = position - point, 2 * np.pi * np.arange(1, count)[:, None] / count
        along = (offset @ axis) * axis
        return self._others(
            position,
            point + along + np.cos(angles) * (offset - along) + np.sin(angles) * np.cross(axis, offset),
        )

    def symmetric(self, position: np.ndarray) -> np.ndarray:
        centre, axes, thin = self._axes
        if self.in_line:
            return self._ring(position, centre, axes[0], RING_POINTS)
        mirrored = position - 2 * ((position - centre) @ axes[2]) * axes[2]
        return self._others(position, mirrored[None][: int(thin[2] and abs(axes[2, 2]) < 0.5)])

    def blind(self, known: np.ndarray) -> bool:
        _, axes, thin = self._axes
        return bool(np.abs(self.array.directions[known] @ axes[thin].T).max(initial=0) < FLAT)

    def aliases(self, position: np.ndarray) -> np.ndarray:
        if self.in_line or self._straight_run is None:
            return self.symmetric(position)
        return np.vstack(
            [self.symmetric(position), self._ring(position, *self._straight_run, 3 * RING_POINTS)]
        )

    def rows(self, recording: Recording) -> np.ndarray:
        if recording.directions is None:
            raise InputError("elastic waves need three components or a fibre; read with component='all'.")
        return super().rows(recording)

    def align(self, recording: Recording) -> Recording:
        if self.groups is not None and len(recording.receivers) > len(self.groups):
            recording = averaged(recording, self.groups)
        recording = super().align(recording)
        return by_place(recording) if self.sorts else recording
