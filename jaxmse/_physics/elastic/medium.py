"""The elastic physics as the loop sees it."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..._signal.tiling import ramp
from ..._signal.traces import PULSE_WIDTHS
from ..._types.errors import InputError
from ..._types.model import VelocityModel, VelocityProfile
from ..._types.pytree import Array, complex_type, real_type
from ..._types.recording import Recording
from ..layout import Layout, by_place
from ..protocol import UNIT_MOMENT, Medium, traveltimes
from .direct import DirectWaves
from .earth import layered, sensors_of
from .fibre import averaged
from .wavenumber import damped_spectra, plan

# The most (frequency, wavenumber, layer) that the complete response may take for each event.
MOST_PLANE_WAVES = 2e7
# Sensors within this share of their extent of a line, or of a plane, lie in it.
FLAT = 0.02
RING_POINTS = 24
# So few stations may lie on a line by chance.
FEWEST_IN_LINE = 8

_layer_times = jax.jit(DirectWaves.layer_times)


@dataclass(frozen=True, eq=False, repr=False)
class ElasticMedium(Medium):
    """P and S waves in a profile, under one array. `box` is where events are sought, in the map's metres.

    The array is a recording whose traces are not used. Of a fibre, each of its channels averages a row
    of `groups`. `change` scales each layer's speeds, as logarithms. If it `sorts`, its channels are in order
    of place, and otherwise in the recording's.
    """

    start: VelocityProfile
    array: Recording
    groups: np.ndarray | None
    box: np.ndarray
    limits: tuple[float, float]
    change: Array = 0.0
    sorts: bool = False
    moment = needs_station_terms = True
    rings = False
    terms = 6
    name = "elastic"

    @cached_property
    def origin(self) -> np.ndarray:
        return np.minimum(self.box[0], self.array.receivers.min(axis=0) * [1, 1, 0])

    @cached_property
    def bounds(self) -> np.ndarray:
        return self.box - self.origin

    @cached_property
    def receivers(self) -> np.ndarray:
        return self.array.receivers - self.origin

    @cached_property
    def layout(self) -> Layout:
        return Layout.of_recording(self.array)

    @property
    def upward(self) -> np.ndarray:
        return -self.array.directions[:, 2] * (self.array.gauge_length is None)

    @cached_property
    def _unchanged(self) -> DirectWaves:
        extent = np.ptp(np.concatenate([self.box, self.array.receivers]), axis=0)
        # Rays to far stations dive below the deepest event.
        bottom = max(self.box[1, 2], self.array.receivers[:, 2].max()) + extent.max() / 4
        earth, (low, high) = layered(self.start, bottom, self.limits, self.origin[2]), self.limits
        span = PULSE_WIDTHS / (high - low)
        waves = DirectWaves(
            earth, sensors_of(self.array, self.origin), np.array(self.limits, real_type()), span / 2
        )
        corners = self.bounds[0] + np.argwhere(np.ones((2, 2, 2))) * np.ptp(self.bounds, axis=0)
        # A gate holds P, S and a span more.
        lag = np.diff(traveltimes(waves, corners), axis=1).max()
        frequencies = np.linspace(low, high, math.ceil((lag + 1.2 * span) * (high - low)) + 1)
        return dataclasses.replace(waves, frequencies=frequencies.astype(real_type()))

    @cached_property
    def traced(self) -> DirectWaves:
        earth = self._unchanged.earth
        speeds = (earth.speeds * np.exp(self.change)).astype(real_type())
        return dataclasses.replace(self._unchanged, earth=dataclasses.replace(earth, speeds=speeds))

    @cached_property
    def frequencies(self) -> np.ndarray:
        return np.linspace(*self.limits, len(self._unchanged.frequencies))

    @cached_property
    def wavelength(self) -> float:
        earth = self._unchanged.earth
        first, last = earth.layer(self.bounds[:, 2])
        return float(earth.speeds[1, first : last + 1].min()) / self.limits[1]

    @cached_property
    def profile(self) -> VelocityProfile:
        """The starting profile, or its layers as they now stand."""
        if not np.any(self.change):
            return self.start
        earth, start = self.traced.earth, self.start
        stated = start.qp is not None or start.qs is not None
        vp, vs, density, qp, qs = (
            np.repeat(row, 2)[:-1] for row in (*earth.speeds, earth.density, *1 / earth.losses)
        )
        return VelocityProfile(
            np.repeat(earth.tops + self.origin[2], 2)[1:],
            vp,
            vs=vs,
            density=density,
            qp=qp if stated else None,
            qs=qs if stated else None,
            free_surface=start.free_surface,
            reference_frequency=start.reference_frequency,
        )

    @cached_property
    def model(self) -> VelocityModel:
        """Vp on a grid that holds the array and the box."""
        extent = np.maximum(self.bounds[1], self.receivers.max(axis=0))
        spacing = float(min(extent.max() / 200, extent[2] / 50))
        shape = np.ceil(extent / spacing).astype(int)[::-1] + 1
        column = self.profile.at(self.origin[2] + spacing * np.arange(shape[0]))
        velocity = np.broadcast_to(column[:, None, None], shape)
        return VelocityModel(
            velocity, spacing, origin=tuple(self.origin), free_surface=self.start.free_surface
        )

    @property
    def term_scale(self) -> float:
        return UNIT_MOMENT

    @property
    def velocity(self) -> np.ndarray:
        """The layers' speeds, as (phase, layer)."""
        return self.traced.earth.speeds

    def response(self, position: Array, velocity: Array = None) -> Array:
        waves = self.traced
        if velocity is not None:
            waves = dataclasses.replace(waves, earth=dataclasses.replace(waves.earth, speeds=velocity))
        return jax.tree.map(jax.numpy.asarray, waves).response(position)

    def arrivals(self, position: Array) -> Array:
        return self.traced.arrivals(position)

    def reach(self, position: np.ndarray) -> float:
        return max(0.15 * float(np.linalg.norm(self.receivers - position, axis=1).min()), self.wavelength)

    def _prior_root(self, length: float | None) -> np.ndarray:
        """From independent unknowns to layers: one error common to all, and one that varies with depth."""
        tops = self._unchanged.earth.tops
        length = length or float(self.bounds[1, 2] - tops[0]) / 10
        middles = tops + np.diff(tops, append=tops[-1] + length) / 2
        return np.linalg.cholesky(
            1 + np.exp(-np.abs(middles[:, None] - middles) / length) + 1e-9 * np.eye(len(tops))
        )

    def delay_kernel(self, position: np.ndarray, length: float | None) -> np.ndarray:
        times = np.asarray(_layer_times(self.traced, position.astype(real_type()))) @ self._prior_root(length)
        return -(times[:, :, None] * np.eye(2)[:, None, :, None]).reshape(*times.shape[:2], -1)

    def with_change(
        self, unknowns: np.ndarray, length: float | None, bounds: tuple[float, float]
    ) -> "ElasticMedium":
        """The medium for values of the unknowns of `delay_kernel`, with Vp kept within bounds."""
        start = self._unchanged.earth.speeds
        speeds = start * np.exp(unknowns.reshape(2, -1) @ self._prior_root(length).T)
        speeds[0] = np.clip(speeds[0], *bounds)
        speeds[1] = np.minimum(speeds[1], 0.8 * speeds[0])
        changed = dataclasses.replace(self, change=np.log(speeds / start))
        changed.__dict__.update(_unchanged=self._unchanged, layout=self.layout)
        return changed

    def learnt(self, start: Medium, root: Array, spread: float, length: float | None) -> dict[str, Any]:
        prior, layers = self._prior_root(length), len(self._unchanged.earth.tops)
        left = np.ones((2, layers))
        if root is not None and spread:
            left = ((prior @ root[-2 * layers :].reshape(2, layers, -1)) ** 2).sum(axis=-1) / (2 * spread**2)
        rows = self._unchanged.earth.layer(
            self.profile.depth
            - self.origin[2]
            + np.where(np.diff(self.profile.depth, append=np.inf), 0.01, -0.01)
        )
        change = np.expm1(np.broadcast_to(self.change, left.shape))
        return {
            "profile": self.profile,
            "model_change": change[:, rows],
            "model_constraint": np.clip(1 - left, 0, 1)[:, rows],
        }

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
        """A point and the direction of a line that holds two in five of the stations, if there is one."""
        places = self.receivers[self.layout.firsts]
        apart = max(len(places) // 4, 1)
        directions = places[apart:] - places[:-apart]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-9
        off = np.linalg.norm(np.cross(places - places[:-apart, None], directions[:, None]), axis=-1)
        counts = (off < FLAT * np.ptp(places, axis=0).max()).sum(axis=1)
        best = counts.argmax()
        return (
            (places[best], directions[best])
            if counts[best] > max(0.4 * len(places), FEWEST_IN_LINE)
            else None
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

    def remainder(self, position: np.ndarray) -> Any:
        """What the complete response adds to the direct waves, timed from each phase's arrival.

        None where it would cost too much, or where the ground is too uneven for flat layers.
        """
        waves, linear = self.traced, self.linearise(position, np.ones(6))
        if np.abs(self.array.heights).max() > self.wavelength / 4:
            return None
        begins = linear.arrivals[0] - self.span / 2
        # Whole gates, so that the program compiled for one event serves the next.
        period = self.period / 2 * math.ceil(2 * begins.max() / self.period + 2.2)
        points = np.column_stack([waves.sensors.points[:, :2], waves.sensors.burial + waves.earth.surface])
        sensors = dataclasses.replace(waves.sensors, points=points)
        grid = plan(waves.earth, sensors, position, 1.15 * self.limits[1], period)
        layers = len(waves.earth.tops) + len(np.unique(points[:, 2]))
        if len(grid.frequencies) * grid.wavenumbers * (layers + len(points) / 20) > MOST_PLANE_WAVES:
            return None
        spectra = np.asarray(damped_spectra(waves.earth, sensors, position.astype(real_type()), grid))
        # Both go through one filter, whose ringing the undamping would otherwise raise, and then into time.
        count = math.ceil(1.3 * self.limits[1] * self.period)
        times = self.period * np.arange(count) / count
        gate = begins[:, None] + times
        inner = np.exp(2j * np.pi * np.outer(grid.frequencies, times)).astype(complex_type())
        fade = ramp((1.15 - grid.frequencies / self.limits[1]) / 0.15) * ramp(
            grid.frequencies / self.limits[0]
        )
        shifted = spectra * (fade * np.exp(2j * np.pi * np.outer(begins, grid.frequencies))).astype(
            spectra.dtype
        )
        whole = shifted @ inner * (np.exp(grid.damping * gate) / period).astype(real_type())
        fourier = np.exp(-2j * np.pi * np.outer(times, self.frequencies)).astype(complex_type())
        direct = linear.response.sum(axis=1) * np.exp(2j * np.pi * np.outer(begins, self.frequencies)).astype(
            spectra.dtype
        )
        rest = (whole * (self.period / count) - direct @ fourier.conj().T / count) * ramp(
            5 * (self.period - times) / self.span
        )
        late = ramp(0.5 + 5 * (gate - linear.arrivals.mean(axis=0)[:, None]) / self.span)
        parts = np.stack([rest * (1 - late), rest * late], axis=1).astype(spectra.dtype) @ fourier
        return parts * np.exp(2j * np.pi * (linear.arrivals - begins)[..., None] * self.frequencies).astype(
            spectra.dtype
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
