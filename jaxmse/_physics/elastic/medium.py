"""P and S waves in flat layers, as the loop sees them."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..._signal.tiling import ramp
from ..._solvers.compiling import small_jit
from ..._types.model import VelocityModel, VelocityProfile
from ..._types.pytree import Array, MaybeNone, complex_type, real_type
from ..protocol import Medium
from .array import ArrayMedium
from .direct import DirectWaves
from .earth import layered
from .wavenumber import damped_spectra, plan

# The most (frequency, wavenumber, layer) that the complete response may take for each event.
MOST_PLANE_WAVES = 2e7

_layer_times = small_jit(DirectWaves.layer_times)


@dataclass(frozen=True, eq=False, repr=False)
class ElasticMedium(ArrayMedium):
    """P and S waves in a profile. `change` scales each layer's speeds, as logarithms."""

    start: VelocityProfile
    name = "elastic"

    @cached_property
    def _unchanged(self) -> DirectWaves:
        extent = np.ptp(np.concatenate([self.box, self.array.receivers]), axis=0)
        # Rays to far stations dive below the deepest event.
        bottom = max(self.box[1, 2], self.array.receivers[:, 2].max()) + extent.max() / 4
        earth = layered(self.start, bottom, self.limits, self.origin[2], self.array.ground)
        limits = np.array(self.limits, real_type())
        return self.sampled(DirectWaves(earth, self.sensors, limits, self.echo))

    @cached_property
    def traced(self) -> DirectWaves:
        earth = self._unchanged.earth
        speeds = (earth.speeds * np.exp(self.change)).astype(real_type())
        return dataclasses.replace(self._unchanged, earth=dataclasses.replace(earth, speeds=speeds))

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
    def velocity(self) -> Array:
        """The layers' speeds, as (phase, layer)."""
        return self.traced.earth.speeds

    def response(self, position: Array, velocity: Array | MaybeNone = None) -> Array:
        waves = self.traced
        if velocity is not None:
            waves = dataclasses.replace(waves, earth=dataclasses.replace(waves.earth, speeds=velocity))
        return jax.tree.map(jax.numpy.asarray, waves).response(position)

    def rock(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        earth = self.traced.earth
        layers = earth.layer(points[..., 2])
        speeds, density, losses = (
            np.asarray(one, float) for one in (earth.speeds, earth.density, earth.losses)
        )
        return speeds[:, layers], density[layers], losses[:, layers]

    def _prior_root(self, length: float | None) -> np.ndarray:
        """From independent unknowns to layers: one error common to all, and one that varies with depth."""
        tops = self._unchanged.earth.tops
        length = length or float(self.bounds[1, 2] - tops[0]) / 10
        middles = tops + np.diff(tops, append=tops[-1] + length) / 2
        return np.linalg.cholesky(
            1 + np.exp(-np.abs(middles[:, None] - middles) / length) + 1e-9 * np.eye(len(tops))
        )

    def delay_kernel(self, position: np.ndarray, length: float | None) -> np.ndarray:
        times = np.asarray(_layer_times(self.on_device, position.astype(real_type()))) @ self._prior_root(
            length
        )
        return -(times[:, :, None] * np.eye(2)[:, None, :, None]).reshape(*times.shape[:2], -1)

    def faster_s(self, length: float | None) -> np.ndarray:
        root = self._prior_root(length)
        return np.outer([0, 1], np.linalg.solve(root, np.ones(len(root)))).ravel()

    def with_change(
        self, unknowns: np.ndarray, length: float | None, bounds: tuple[float, float]
    ) -> "ElasticMedium":
        """The medium for values of the unknowns of `delay_kernel`, with Vp kept within bounds."""
        start = self._unchanged.earth.speeds
        speeds = start * np.exp(unknowns.reshape(2, -1) @ self._prior_root(length).T)
        # Layers below the box may have started beyond the bounds.
        speeds[0] = np.clip(speeds[0], np.minimum(bounds[0], start[0]), np.maximum(bounds[1], start[0]))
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
            + np.where(np.diff(self.profile.depth, append=np.inf), 1e-3, -1e-3) * self.wavelength
        )
        change = np.expm1(np.broadcast_to(self.change, left.shape))
        return {
            "profile": self.profile,
            "model_change": change[:, rows],
            "model_constraint": np.clip(1 - left, 0, 1)[:, rows],
        }

    def remainder(self, position: np.ndarray) -> Any:
        """What the complete response adds to the direct waves, timed from each phase's arrival.

        None where it would cost too much, or where the ground is too uneven for flat layers.
        """
        waves, linear = self.traced, self.linearise(position, np.ones(6))
        if np.abs(self.array.heights + self.array.ground).max() > self.wavelength / 4:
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
