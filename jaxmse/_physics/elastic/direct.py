"""First P and S arrivals by rays: time, spreading, polarisation, attenuation and the free surface."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.compiling import jit
from ..._types.pytree import Array, pytree
from .earth import Earth, Sensors
from .motion import Incidence, dispersed, in_plan, pattern, radiated, recorded, safe_root

NEWTON_STEPS = 8
# Ray theory fails where a ray grazes a fast layer. Spreading is held within this factor of the distance.
MOST_SPREADING = 3.0
# A level ray crosses no layer, so one rises by at least this share of its length.
LEVEL = 1e-4


class Rays(NamedTuple):
    """A ray for each (phase, point). `times` has the time spent in each layer along a last axis.

    `slowness` is horizontal. `leaves` and `arrives` are 1 downward and -1 upward.
    """

    times: Array
    slowness: Array
    leaves: Array
    arrives: Array
    spreading: Array
    transmission: Array


def _direct(earth: Earth, depth: Array, depths: Array, offsets: Array) -> Rays:
    least = jax.lax.stop_gradient(LEVEL * (offsets + jnp.abs(depths)))
    source = jnp.where(jnp.abs(depth - depths) < least, depths + least, depth)
    thickness, speeds = (
        earth.crossed(jnp.minimum(source, depths), jnp.maximum(source, depths)),
        earth.speeds[:, None],
    )
    crossed = thickness > 0
    fastest = jnp.where(crossed, speeds, 0).max(axis=-1, keepdims=True)
    ratio = jnp.where(crossed, speeds / fastest, 0)
    # Exactly zero in the fastest layer, where rounding would otherwise be multiplied by a huge tangent.
    bend = jnp.where(crossed, (fastest - speeds) * (fastest + speeds) / fastest**2, 1)

    def newton(tangent: Array, thickness: Array, ratio: Array, bend: Array, offsets: Array) -> Array:
        """Offset is concave in the tangent of the angle in the fastest layer, so this rises to the root."""
        inverse = jax.lax.rsqrt(1 + bend * tangent[..., None] ** 2)
        reach = thickness * ratio * inverse
        return tangent + (offsets - tangent * reach.sum(axis=-1)) / (reach * inverse**2).sum(axis=-1)

    fixed = jax.lax.stop_gradient((thickness, ratio, bend, offsets))
    tangent = jax.lax.fori_loop(0, NEWTON_STEPS, lambda _, value: newton(value, *fixed), 0 * fixed[1][..., 0])
    # Two steps from the root carry its first and second derivatives.
    tangent = newton(newton(tangent, thickness, ratio, bend, offsets), thickness, ratio, bend, offsets)[
        ..., None
    ]
    cosines = jnp.sqrt((1 + bend * tangent**2) / (1 + tangent**2))
    paths = thickness / cosines
    ends = jnp.stack([earth.layer(source), earth.layer(depths)], axis=-1)
    slowness = (tangent / jnp.sqrt(1 + tangent**2) / fastest)[..., 0]
    slants = safe_root(1 - (slowness[..., None] * earth.speeds[:, ends]) ** 2).prod(axis=-1)
    spreading = jnp.sqrt(slants * (paths * speeds).sum(axis=-1) * (paths * speeds / cosines**2).sum(axis=-1))
    impedance = earth.density * speeds * cosines
    passing = (
        2 * jnp.sqrt(impedance[..., 1:] * impedance[..., :-1]) / (impedance[..., 1:] + impedance[..., :-1])
    )
    heading = jnp.sign(depths - source) + 0 * slowness
    return Rays(
        paths / speeds,
        slowness,
        heading,
        heading,
        spreading / earth.speeds[:, ends[:, 0]],
        jnp.where(crossed[..., 1:] & crossed[..., :-1], passing, 1).prod(axis=-1),
    )


def _legs(earth: Earth, depths: Array) -> tuple[Array, Array, Array]:
    """From depths down to the top of each layer at its critical angle, as (phase, ..., refractor).

    Returns the time in each layer on the way, the offset covered, and whether such a ray exists.
    """
    speeds = earth.speeds.reshape(2, *[1] * depths.ndim, -1)
    thickness, ratio = earth.crossed(depths[..., None], earth.tops), speeds[..., None, :] / speeds[..., None]
    paths = thickness / safe_root(1 - ratio**2)
    exists = (earth.tops > depths[..., None]) & ~((thickness > 0) & (ratio > 0.9999)).any(axis=-1)
    return (
        paths / speeds[..., None, :],
        (paths * ratio).sum(axis=-1),
        exists & (np.arange(len(earth.tops)) > 0),
    )


@jit
def trace(earth: Earth, position: Array, points: Array) -> Rays:
    """The first to arrive of the direct ray and those refracted along a deeper layer."""
    offsets = in_plan(points, position)[1]
    direct = _direct(earth, position[2], points[:, 2], offsets)
    distance = jnp.sqrt(offsets**2 + (points[:, 2] - position[2]) ** 2)
    direct = direct._replace(
        spreading=jnp.clip(direct.spreading, distance / MOST_SPREADING, distance * MOST_SPREADING)
    )
    if len(earth.tops) == 1:
        return direct
    (down, begins, leaves), (up, ends, arrives) = _legs(earth, position[2:]), _legs(earth, points[:, 2])
    along = (offsets[:, None] - begins - ends) / earth.speeds[:, None]
    totals = jnp.where(leaves & arrives & (along > 0), down.sum(axis=-1) + up.sum(axis=-1) + along, jnp.inf)
    best, first = totals.argmin(axis=-1), totals.min(axis=-1) < direct.times.sum(axis=-1)
    phase, point = np.arange(2)[:, None], np.arange(len(points))
    times = (
        down[phase, 0, best]
        + up[phase, point, best]
        + along * (np.arange(len(earth.tops)) == best[..., None])
    )
    refracted: Any = times, 1 / earth.speeds[phase, best], 1.0, -1.0, MOST_SPREADING / 2 * distance, 1.0
    return Rays(
        *(
            jnp.where(first[..., None] if old.ndim == 3 else first, new, old)
            for new, old in zip(refracted, direct)
        )
    )


@pytree
class DirectWaves:
    """The physics of first arrivals. The surface's echo at a buried sensor is kept if it is under `echo` s
    late.
    """

    earth: Earth
    sensors: Sensors
    frequencies: Array
    echo: Array | float

    def layer_times(self, position: Array) -> Array:
        """The time that each channel's arrivals spend in each layer, at the middle of the band."""
        dispersion = 1 - self.earth.losses / np.pi * (
            jnp.log(self.frequencies.mean() / self.earth.reference) + 1
        )
        times = trace(self.earth, position, self.sensors.points).times * dispersion[:, None]
        return times[:, self.sensors.index].mean(axis=2)

    def arrivals(self, position: Array) -> Array:
        return self.layer_times(position).sum(axis=-1)

    def response(self, position: Array) -> Array:
        earth, sensors = self.earth, self.sensors
        rays, (apart, offsets) = trace(earth, position, sensors.points), in_plan(sensors.points, position)
        start, end = earth.layer(position[2]), earth.layer(sensors.points[:, 2])
        near, far = earth.speeds[:, start, None], earth.speeds[:, end]
        east, north = apart.T / offsets
        incidence = Incidence(east, north, rays.slowness, rays.arrives, far)
        along, leaving = incidence._replace(heading=rays.leaves, speeds=near).directions()
        size = radiated(earth.density[start] * earth.density[end], near, far)
        size *= rays.transmission / rays.spreading
        amplitudes = size * pattern(leaving, along), size * pattern(incidence.across(), along)
        time, loss = rays.times.sum(axis=-1), (rays.times * earth.losses[:, None]).sum(axis=-1)
        delay = dispersed(time, loss, self.frequencies, earth.reference)
        echo = self.echo if earth.free_surface else None
        return recorded(sensors, incidence, amplitudes, delay, self.frequencies, echo)
