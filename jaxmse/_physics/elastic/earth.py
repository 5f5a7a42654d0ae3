"""A stack of flat elastic layers, and the sensors in it."""

import dataclasses
import itertools
import math

import jax.numpy as jnp
import numpy as np

from ..._types.errors import InputError
from ..._types.model import VelocityProfile
from ..._types.pytree import Array, is_traced, known, pytree, real_type, static
from ..._types.recording import Recording

# A profile that is not already a few constant layers is cut into this many.
MOST_LAYERS = 24
# Where a profile does not state them: Qs for each km/s of Vs, and Qp over Qs.
Q_PER_SPEED, Q_RATIO = 100.0, 2.0


@pytree
class Earth:
    """Layers from the top down. The first reaches up, and the last down, without end.

    `speeds` and `losses`, which are 1 / Q, are (phase, layer), with P first. The speeds hold at the
    `reference` frequency, and are dispersed about it as a constant Q requires. `surface` is the depth of
    the ground.
    """

    tops: Array
    speeds: Array
    density: Array
    losses: Array
    reference: Array
    surface: Array
    free_surface: bool = static()

    def layer(self, depth: Array) -> Array:
        """The layer that holds each depth."""
        return (depth[..., None] >= self.tops[1:]).sum(axis=-1)

    def crossed(self, upper: Array, lower: Array) -> Array:
        """The thickness of each layer between two depths, along a last axis."""
        xp = (self.tops + upper[..., None] + lower[..., None]).__array_namespace__()
        far = xp.full(1, 1e9, self.tops.dtype)
        tops, bottoms = xp.concatenate([-far, self.tops[1:]]), xp.concatenate([self.tops[1:], far])
        return xp.maximum(xp.minimum(lower[..., None], bottoms) - xp.maximum(upper[..., None], tops), 0)


def gardner(vp: Array) -> Array:
    """Gardner's density for a P velocity, in SI units."""
    return 310 * vp**0.25


def _edges(profile: VelocityProfile, bottom: float, ground: float) -> np.ndarray:
    """Tops of layers: the profile's own if they are few and constant, and else cut where speed changes."""
    depth, velocity = profile.depth, profile.velocity
    top = min(depth[0], ground)
    steps = np.diff(depth) == 0
    if not np.diff(velocity)[~steps].any() and not np.diff(profile.vs)[~steps].any():
        own = np.unique(np.append(top, depth[1:][steps]))
        if len(own) <= 2 * MOST_LAYERS:
            return own
    fine = np.linspace(top, bottom, 2001)
    slowness = 1 / np.array([profile.at(fine), np.interp(fine, depth, profile.vs)])
    edges = [0, len(fine)]
    while len(edges) <= MOST_LAYERS:
        # Split where that most lowers the squared error of slowness.
        best = 0.0, 0
        for first, last in itertools.pairwise(edges):
            part = slowness[:, first:last] - slowness[:, first:last].mean(axis=1, keepdims=True)
            count = np.arange(1, last - first)
            gains = np.append(
                0, (part.cumsum(axis=1)[:, :-1] ** 2).sum(axis=0) * (1 / count + 1 / count[::-1])
            )
            best = max(best, (gains.max(), first + int(gains.argmax())))
        if best[0] < 1e-20:
            break
        edges = sorted([*edges, best[1]])
    return fine[edges[:-1]]


def _row_edges(depth: Array) -> np.ndarray:
    """Tops of layers where the speeds are not known: the profile's interfaces, or else even steps."""
    top, interfaces = min(depth[0], 0.0), depth[1:][np.diff(depth) == 0]
    if len(interfaces) or len(depth) == 1:
        return np.unique(np.append(top, interfaces))
    return np.linspace(top, depth[-1], MOST_LAYERS)


def layered(
    profile: VelocityProfile,
    bottom: float,
    band: tuple[float, float],
    datum: float = 0.0,
    ground: float = 0.0,
) -> Earth:
    """A profile as layers, down to `bottom`, with depths counted from `datum`. The `ground` is at that z."""
    xp, fixed, depth = jnp if is_traced(profile) else np, known(profile), known(profile.depth)
    if depth is None:
        raise InputError("a profile's depths cannot be traced by jit or vmap; pass only its speeds.")
    if fixed is not None:
        fixed.require_elastic()
    tops = _row_edges(depth) if fixed is None else _edges(fixed, bottom, ground)
    thickness = np.diff(tops, append=max(bottom, tops[-1] + 1e-4 * abs(bottom - ground)))
    inside = tops[:, None] + thickness[:, None] * np.linspace(0.005, 0.995, 100)

    def mean(values: Array) -> np.ndarray:
        return xp.interp(inside, depth, values).mean(axis=1)

    def mean_slowness(speeds: Array) -> np.ndarray:
        return (1 / xp.interp(inside, depth, speeds)).mean(axis=1)

    speeds = 1 / xp.array([mean_slowness(profile.velocity), mean_slowness(profile.vs)])
    density = gardner(speeds[0]) if profile.density is None else mean(profile.density)
    loss_s = 1000 / (Q_PER_SPEED * speeds[1]) if profile.qs is None else mean(1 / profile.qs)
    loss_p = loss_s / Q_RATIO if profile.qp is None else mean(1 / profile.qp)
    if profile.qs is None and profile.qp is not None:
        loss_s = Q_RATIO * loss_p
    reference = profile.reference_frequency or band[1]
    columns = tops - datum, speeds, density, [loss_p, loss_s], reference, ground - datum
    return Earth(
        *((xp if is_traced(values) else np).asarray(values, real_type()) for values in columns),
        profile.free_surface,
    )  # type: ignore[call-arg]


@pytree
class Sensors:
    """Each channel as a sum of the motion at one or two `points`: `index` (channel, end), with `weights`.

    The weights are vectors. A fibre's two ends are those of its gauge. `burial` is each point's depth below
    its own ground, and `order` the number of time derivatives of displacement that are recorded.
    """

    points: Array
    burial: Array
    index: Array
    weights: Array
    order: int = static()
    buried: bool = static()


def sensors_of(recording: Recording, origin: np.ndarray, free_surface: bool) -> Sensors:
    """A recording's channels, with positions counted from `origin`. None stands above a free surface."""
    directions, places = (
        recording.directions[:, None],
        np.column_stack([recording.receivers, recording.heights]),
    )
    ends, weights = places[:, None], directions
    if recording.gauge_length is not None:
        sides = np.array([[-1.0], [1.0]])
        ends = ends + np.pad(sides * directions * recording.gauge_length / 2, ((0, 0), (0, 0), (0, 1)))
        weights = sides * directions / recording.gauge_length
    # Ends that differ by rounding alone are one point.
    digits = max(6 - math.floor(math.log10(np.ptp(ends.reshape(-1, 4), axis=0).max() or 1e3)), 3)
    unique, index = np.unique(ends.reshape(-1, 4).round(digits), axis=0, return_inverse=True)
    burial = np.maximum(unique[:, 2], 0)
    points = (
        np.column_stack([unique[:, :2], (burial if free_surface else unique[:, 2]) - unique[:, 3]]) - origin
    )
    real = real_type()
    return Sensors(
        points.astype(real),
        burial.astype(real),
        index.reshape(ends.shape[:2]),
        weights.astype(real),
        int(recording.component != "strain"),
        bool(burial.any()),
    )


def moved(sensors: Sensors, array: Recording, places: Array, free_surface: bool) -> Sensors:
    """An array's sensors with its stations at other `places`, which JAX may trace."""
    channels, half = len(array.receivers) // len(places), (array.gauge_length or 0) / 2
    sides = np.array([[-half], [half]]) if half else np.zeros((1, 1))
    points = (places[:, None] + sides * array.directions[::channels, None]).reshape(-1, 3)
    index = np.repeat(np.arange(len(points)).reshape(len(places), -1), channels, axis=0)
    points = jnp.asarray(points).at[:, 2].set(jnp.where((points[:, 2] < 0) & free_surface, 0, points[:, 2]))
    return dataclasses.replace(sensors, points=points, burial=points[:, 2], index=index)
