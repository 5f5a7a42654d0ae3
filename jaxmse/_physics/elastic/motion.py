"""The two ends of a ray: what a moment tensor sends along it, and what a sensor records of that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._types.pytree import Array, MaybeNone
from ..protocol import UNIT_MOMENT
from .earth import Sensors

PAIRS = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])


def safe_root(values: Array) -> Array:
    return jnp.sqrt(jnp.maximum(values, 1e-6))


def in_plan(points: Array, position: Array) -> tuple[Array, Array]:
    """The offsets (point, east or north) from a position, and their lengths.

    Straight above a source any direction will do, so no offset is shorter than rounding could make it.
    """
    apart = points - position
    least = jax.lax.stop_gradient(1e-6 * jnp.abs(apart).max()) + 1e-15
    apart = jnp.where(jnp.abs(apart[:, :2]).max(axis=-1, keepdims=True) < least, least, apart[:, :2])
    return apart, jnp.linalg.norm(apart, axis=-1)


class Incidence(NamedTuple):
    """Rays (phase, point) at one end: their direction in plan, their horizontal slowness, 1 for downward or
    -1 for upward, and the speed there. Vectors have their own axis first.
    """

    east: Array
    north: Array
    slowness: Array
    heading: Array
    speeds: Array

    def vector(self, radial: Array, down: Array) -> Array:
        return jnp.stack([radial * self.east, radial * self.north, down])

    def directions(self) -> tuple[Array, Array]:
        """Along the ray, and the motion in its vertical plane: that of P, and of SV."""
        sine = jnp.minimum(self.slowness * self.speeds, 1)
        cosine = self.heading * safe_root(1 - sine**2)
        motion = self.vector(jnp.stack([sine[0], cosine[1]]), jnp.stack([cosine[0], -sine[1]]))
        return self.vector(sine, cosine), motion

    def across(self) -> Array:
        """The motion of SH. P has none."""
        level = jnp.stack([-self.north, self.east, 0 * self.east]).reshape(3, -1, self.east.shape[-1])
        return level * np.array([[0], [1]], np.float32)


def radiated(densities: Array, near: Array, far: Array) -> Array:
    """A unit moment's displacement at unit distance, for the product of both ends' densities, and speeds."""
    return UNIT_MOMENT / (4 * np.pi) / jnp.sqrt(densities * near * far) / near**2


def dispersed(time: Array, loss: Array, frequencies: Array, reference: Array) -> Array:
    """The complex delay at each frequency of a traveltime whose integral of 1 / Q is `loss`."""
    return time[..., None] - loss[..., None] * (jnp.log(frequencies / reference) / np.pi + 0.5j)


def pattern(first: Array, second: Array) -> Array:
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


def recorded(
    sensors: Sensors,
    incidence: Incidence,
    amplitudes: tuple[Array, Array],
    delay: Array,
    frequencies: Array,
    echo: Array | MaybeNone,
) -> Array:
    """Spectra (term, phase, channel, frequency), for `amplitudes` (term, phase, point) of P-SV and of SH.

    The surface's echo is kept if it is under `echo` seconds late. With None there is no free surface.
    """
    omega, across, (in_plane, sideways) = 2 * np.pi * frequencies, incidence.across(), amplitudes
    # Each wave's motion for a unit P-SV and a unit SH amplitude, and its delay after the first.
    waves: list[Any] = [(incidence.directions()[1], across, 0.0)]
    if echo is not None:
        motion, lags = _surface_waves(incidence.speeds, incidence.slowness)
        lags *= sensors.burial
        kept = (incidence.heading < 0) * jnp.exp(-(jnp.minimum(jnp.abs(lags.real) / echo, 5) ** 4))
        waves += [
            (kept[wave] * incidence.vector(*motion[:, wave]), wave * kept[wave] * across, lags[wave])
            for wave in (0, 1)
        ]
    if not sensors.buried:
        waves = [(sum(wave[0] for wave in waves), sum(wave[1] for wave in waves), 0.0)]
    total: Any = 0
    for plane, shear, lag in waves:
        spectra = (1j * omega) ** sensors.order * jnp.exp(-1j * omega * (delay + jnp.asarray(lag)[..., None]))
        for index, weights in zip(sensors.index.T, sensors.weights.transpose(1, 2, 0)):
            heard = [(motion[..., index] * weights[:, None]).sum(axis=0) for motion in (plane, shear)]
            amplitude = in_plane[..., index] * heard[0] + sideways[..., index] * heard[1]
            total += amplitude[..., None] * spectra[:, index]
    return total
