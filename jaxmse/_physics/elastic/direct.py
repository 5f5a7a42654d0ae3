"""First P and S arrivals by rays: time, spreading, polarisation, attenuation and the free surface."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._types.pytree import Array, pytree
from ..protocol import UNIT_MOMENT
from .earth import Earth, Sensors

NEWTON_STEPS = 8
# Ray theory fails where a ray grazes a fast layer. Spreading is held within this factor of the distance.
MOST_SPREADING = 3.0
PAIRS = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])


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


def _root(values: Array) -> Array:
    return jnp.sqrt(jnp.maximum(values, 1e-6))


def _direct(earth: Earth, depth: Array, depths: Array, offsets: Array) -> Rays:
    source = jnp.where(jnp.abs(depth - depths) < 0.5, depths + 0.5, depth)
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
    slants = _root(1 - (slowness[..., None] * earth.speeds[:, ends]) ** 2).prod(axis=-1)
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
    paths = thickness / _root(1 - ratio**2)
    exists = (earth.tops > depths[..., None]) & ~((thickness > 0) & (ratio > 0.9999)).any(axis=-1)
    return (
        paths / speeds[..., None, :],
        (paths * ratio).sum(axis=-1),
        exists & (np.arange(len(earth.tops)) > 0),
    )


def trace(earth: Earth, position: Array, points: Array) -> Rays:
    """The first to arrive of the direct ray and those refracted along a deeper layer."""
    offsets = _root(((points[:, :2] - position[:2]) ** 2).sum(axis=-1))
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


def _pattern(first: Array, second: Array) -> Array:
    """first . M . second for each unit term of the tensor. The vectors' axis is the first."""
    rows, columns = PAIRS
    factors = np.array([0.5] * 3 + [0.5**0.5] * 3, np.float32).reshape(6, *[1] * (first.ndim - 1))
    return factors * (first[rows] * second[columns] + first[columns] * second[rows])


def _surface_waves(speeds: Array, slowness: Array) -> tuple[Array, Array]:
    """The P and SV waves that a free surface returns for a rising P, and for a rising SV.

    Returns their motion (radial or down, wave, phase, point), and their delay for each metre of depth.
    """
    alpha, beta = speeds
    squares = 1 / speeds[:, None] ** 2 - slowness**2
    size = jnp.sqrt(jnp.maximum(jnp.abs(squares), 1e-14))
    a, b = vertical = jnp.where(squares > 0, size, -1j * size)
    bend, rising_p = 1 / beta**2 - 2 * slowness**2, np.array([[True], [False]])
    cross, bottom = 4 * slowness**2 * a * b, bend**2 + 4 * slowness**2 * a * b
    same = (cross - bend**2) / bottom
    p = jnp.where(rising_p, same, -4 * slowness * b * bend * beta / alpha / bottom)
    s = jnp.where(rising_p, 4 * slowness * a * bend * alpha / beta / bottom, same)
    motion = jnp.array([[p * alpha * slowness, s * beta * b], [p * alpha * a, -s * beta * slowness]])
    return motion, vertical + jnp.where(rising_p, a, b)


@pytree
class DirectWaves:
    """The physics of first arrivals. The surface's echo at a buried sensor is kept if it is under `echo` s
    late.
    """

    earth: Earth
    sensors: Sensors
    frequencies: Array
    echo: Array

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
        earth, sensors, omega = self.earth, self.sensors, 2 * np.pi * self.frequencies
        rays, apart = trace(earth, position, sensors.points), sensors.points[:, :2] - position[:2]
        # Straight above a source, any direction will do for the radial one.
        apart = jnp.where((apart**2).sum(axis=-1, keepdims=True) < 1e-6, 1.0, apart)
        east, north = apart.T / jnp.linalg.norm(apart, axis=-1)
        start, end = earth.layer(position[2]), earth.layer(sensors.points[:, 2])
        near, far = earth.speeds[:, start, None], earth.speeds[:, end]

        def vector(radial: Array, down: Array) -> Array:
            return jnp.stack([radial * east, radial * north, down])

        def directions(speeds: Array, heading: Array) -> tuple[Array, Array]:
            """Along the ray, and the motion in its vertical plane."""
            sine = jnp.minimum(rays.slowness * speeds, 1)
            cosine = heading * _root(1 - sine**2)
            return vector(sine, cosine), vector(
                jnp.stack([sine[0], cosine[1]]), jnp.stack([cosine[0], -sine[1]])
            )

        across = jnp.stack([-north, east, 0 * east])[:, None] * np.array([[0], [1]], np.float32)
        along, leaving = directions(near, rays.leaves)
        size = (
            UNIT_MOMENT
            / (4 * np.pi)
            / jnp.sqrt(earth.density[start] * earth.density[end] * near * far)
            / near**2
        )
        size *= rays.transmission / rays.spreading
        in_plane, sideways = size * _pattern(leaving, along), size * _pattern(across, along)
        # Each wave's motion for a unit P-SV and a unit SH amplitude, and its delay after the first.
        waves: list[Any] = [(directions(far, rays.arrives)[1], across, 0.0)]
        if earth.free_surface:
            motion, lags = _surface_waves(far, rays.slowness)
            lags *= sensors.burial
            kept = (rays.arrives < 0) * jnp.exp(-(jnp.minimum(jnp.abs(lags.real) / self.echo, 5) ** 4))
            waves += [
                (kept[wave] * vector(*motion[:, wave]), wave * kept[wave] * across, lags[wave])
                for wave in (0, 1)
            ]
        if not sensors.buried:
            waves = [(sum(wave[0] for wave in waves), sum(wave[1] for wave in waves), 0.0)]

        time, loss = (
            rays.times.sum(axis=-1)[..., None],
            (rays.times * earth.losses[:, None]).sum(axis=-1)[..., None],
        )
        delay = time - loss * (jnp.log(self.frequencies / earth.reference) / np.pi + 0.5j)
        total = 0
        for plane, shear, lag in waves:
            spectra = (1j * omega) ** sensors.order * jnp.exp(
                -1j * omega * (delay + jnp.asarray(lag)[..., None])
            )
            for index, weights in zip(sensors.index.T, sensors.weights.transpose(1, 2, 0)):
                heard = [(motion[..., index] * weights[:, None]).sum(axis=0) for motion in (plane, shear)]
                total += (in_plane[..., index] * heard[0] + sideways[..., index] * heard[1])[
                    ..., None
                ] * spectra[:, index]
        return total
