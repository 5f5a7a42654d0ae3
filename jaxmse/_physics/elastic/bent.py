"""First P and S arrivals along tabulated rays, as smooth functions of the source's place."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.kernels import added
from ..._types.pytree import Array, pytree, static
from .earth import Sensors, gardner
from .motion import Incidence, dispersed, pattern, radiated, recorded, safe_root


def spline(table: Array, box: Array, position: Array) -> Array:
    """A table's quadratic B-spline at one position. Its nodes fill a `box`, with one more on every side."""
    xp = (position + table[(0,) * table.ndim]).__array_namespace__()
    counts = np.array(table.shape[:3], np.float32)
    index = 1 + (position - box[0]) / (box[1] - box[0]) * (counts - 3)
    nearest = xp.clip(xp.round(index), 1, counts - 2)
    off, first = index - nearest, nearest.astype(int) - 1
    weights = xp.stack([(0.5 - off) ** 2 / 2, 0.75 - off**2, (0.5 + off) ** 2 / 2], axis=1)
    if xp is np:
        block = table[tuple(slice(start, start + 3) for start in first)]
    else:
        starts = (*first, *[0 * first[0]] * (table.ndim - 3))
        block = jax.lax.dynamic_slice(table, starts, (3, 3, 3, *table.shape[3:]))
    for along in weights:
        block = added(weight * part for weight, part in zip(along, block))
    return block


def _unit(vectors: Array) -> Array:
    return vectors / jnp.sqrt(jnp.sum(vectors**2, axis=0) + 1e-20)


def _carried(vectors: Array, start: Array, end: Array) -> Array:
    """Vectors under the least rotation that takes one direction to another, as a ray carries its motion."""
    both = start + end
    along_start, along_both = (jnp.sum(vectors * one, axis=0) for one in (start, both))
    return (
        vectors + 2 * along_start * end - along_both * both / jnp.maximum(jnp.sum(start * both, axis=0), 1e-3)
    )


@pytree
class BentWaves:
    """The physics of first arrivals in a grid. Every table has the nodes (x, y, z) of `spline` first.

    slowness (phase, point): the traveltime over the straight distance. speeds (phase): of the rock.
    change (phase, point): the mean along the ray of an update's logarithmic change of speed.
    turn (axis, phase, point): the ray's direction at the sensor, less that of the straight line.
    spreading, losses (phase, point): the geometrical spreading over the distance, and the mean of 1 / Q.
    `far` are the speeds at the sensors, and the rest is as in `DirectWaves`.
    """

    box: Array
    slowness: Array
    speeds: Array
    change: Array
    turn: Array
    spreading: Array
    losses: Array
    far: Array
    sensors: Sensors
    frequencies: Array
    echo: Array
    reference: Array
    free_surface: bool = static()

    def _distances(self, position: Array) -> Array:
        return safe_root(jnp.sum((self.sensors.points - position) ** 2, axis=-1))

    def times(self, position: Array) -> Array:
        """Traveltimes (phase, point) at the reference frequency."""
        slowness, change = (spline(table, self.box, position) for table in (self.slowness, self.change))
        return self._distances(position) * slowness * jnp.exp(-change)

    def arrivals(self, position: Array) -> Array:
        losses = spline(self.losses, self.box, position)
        dispersion = 1 - losses / np.pi * (jnp.log(self.frequencies.mean() / self.reference) + 1)
        return (self.times(position) * dispersion)[:, self.sensors.index].mean(axis=2)

    def response(self, position: Array, later: Array | float = 0.0) -> Array:
        """As `Physics.response`, with each ray (phase, point) `later` by so many seconds."""
        near, turn, spreading, losses = (
            spline(table, self.box, position)
            for table in (self.speeds, self.turn, self.spreading, self.losses)
        )
        distances, near = self._distances(position), near[:, None]
        leaving = _unit(-jnp.moveaxis(jax.jacfwd(self.times)(position), -1, 0))
        arriving = _unit(((self.sensors.points - position).T / distances)[:, None] + turn)
        # Straight above a source, any direction will do for the radial one.
        level = jnp.where(jnp.sum(arriving[:2] ** 2, axis=0) < 1e-10, 1e-5, arriving[:2])
        sine = jnp.linalg.norm(level, axis=0)
        east, north = level / sine
        incidence = Incidence(east, north, sine / self.far, jnp.where(arriving[2] > 0, 1.0, -1.0), self.far)
        size = radiated(gardner(near[0]) * gardner(self.far[0]), near, self.far) / (spreading * distances)
        in_plane, sideways = (
            size * pattern(_carried(motion, arriving, leaving), leaving)
            for motion in (incidence.directions()[1], incidence.across())
        )
        times = self.times(position) + later
        delay = dispersed(times, times * losses, self.frequencies, self.reference)
        echo = self.echo if self.free_surface else None
        return recorded(self.sensors, incidence, (in_plane, sideways), delay, self.frequencies, echo)
