"""P and S waves in a gridded earth under real topography, as the loop sees them."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates

from ..._types.model import VelocityModel
from ..._types.pytree import Array, MaybeNone, real_type
from ..protocol import Medium
from .array import ArrayMedium
from .bent import BentWaves, spline
from .earth import Q_PER_SPEED, Q_RATIO, gardner
from .modes import MODES, Modes, smooth_modes
from .tables import STILL_TO_GO, GridEarth, RayTables, nodes_of

# Errors of the speeds are correlated over this share of the distance across the box and the array.
CORRELATED = 0.2
# The pieces of each step of a ray over which a change of the grid's speeds is summed.
PIECES = 4


@dataclass(frozen=True, eq=False, repr=False)
class GriddedMedium(ArrayMedium):
    """`tables` are those of the `start`. An update keeps their rays, and changes the times along them.

    `change` (phase, mode) holds the coefficients of the smooth modes of that `length`.
    """

    start: GridEarth
    tables: RayTables = field(kw_only=True)
    length: float | None = field(kw_only=True, default=None)
    name = "elastic grid"

    @cached_property
    def origin(self) -> np.ndarray:
        return np.array(self.start.model.origin)

    @cached_property
    def _rays(self) -> tuple[np.ndarray, np.ndarray]:
        """The tabulated rays on the map, (x, y, z, phase, point, step, axis), and the time of each step."""
        tables = self.tables
        offsets = (
            nodes_of(tables.box, tables.bends.shape[:3])[:, :, :, None, None, None] - tables.points[:, None]
        )
        paths = (
            offsets * STILL_TO_GO[:, None] + np.linalg.norm(offsets, axis=-1, keepdims=True) * tables.bends
        )
        paths += tables.points[:, None]
        middles = (paths[..., 1:, :] + paths[..., :-1, :]) / 2
        slowness = np.stack(
            [self.start.slowness_at(phase, middles[:, :, :, phase]) for phase in range(2)], axis=3
        )
        return paths, slowness * (np.linalg.norm(np.diff(paths, axis=-2), axis=-1) + 1e-12)

    @cached_property
    def _unchanged(self) -> BentWaves:
        (paths, times), tables, earth = self._rays, self.tables, self.start
        steps, line = np.diff(paths, axis=-2), paths[..., -1, :] - paths[..., 0, :]
        lengths, distance = np.linalg.norm(steps, axis=-1) + 1e-12, np.linalg.norm(line, axis=-1) + 1e-12
        speeds, nodes = lengths / times, nodes_of(tables.box, tables.slowness.shape[:3])
        shear = 1 / earth.slowness_at(1, paths[..., 1:, :])
        losses = 1000 / (Q_PER_SPEED * shear * np.array([Q_RATIO, 1])[:, None, None])
        arrays = {
            "box": self.tables.box - self.origin,
            "slowness": tables.slowness,
            "speeds": 1 / np.stack([earth.slowness_at(phase, nodes) for phase in range(2)], axis=-1),
            "change": 0 * distance,
            "turn": np.moveaxis(steps[..., -1, :] / lengths[..., -1:] - line / distance[..., None], -1, 3),
            # Exact where the speed has a constant gradient. It knows no focusing, and so no caustics.
            "spreading": (speeds * lengths).sum(axis=-1) / speeds[..., 0] / distance,
            "losses": (losses * times).sum(axis=-1) / times.sum(axis=-1),
            "far": 1 / np.array([earth.slowness_at(phase, tables.points) for phase in range(2)]),
            "frequencies": self.limits,
            "echo": self.echo,
            "reference": self.limits[1],
        }
        on_device: Any = {name: jnp.asarray(values, real_type()) for name, values in arrays.items()}
        return self.sampled(
            BentWaves(**on_device, sensors=self.sensors, free_surface=earth.model.free_surface)
        )

    @cached_property
    def _known_shares(self) -> dict[float | None, tuple[Modes, np.ndarray]]:
        return {}

    def _shares(self, length: float | None) -> tuple[Modes, np.ndarray]:
        """A correlation length's modes, and their means along the rays, (x, y, z, phase, point, mode)."""
        if length not in self._known_shares:
            (paths, times), held = self._rays, np.vstack([self.box, self.tables.points])
            box = np.array([held.min(axis=0), held.max(axis=0)])
            modes = smooth_modes(box, length or CORRELATED * float(np.ptp(box, axis=0).max()))
            weights = (times / times.sum(axis=-1, keepdims=True)).astype(np.float32)[..., None, :]
            middles = (paths[..., 1:, :] + paths[..., :-1, :]) / 2
            shares = [
                [(one @ modes.at(own))[..., 0, :] for one, own in zip(*rows)]
                for rows in zip(weights, middles)
            ]
            self._known_shares[length] = modes, np.array(shares)
        return self._known_shares[length]

    @cached_property
    def traced(self) -> BentWaves:
        if not np.any(self.change):
            return self._unchanged
        change = np.einsum("xyzpsm,pm->xyzps", self._shares(self.length)[1], self.change)
        return dataclasses.replace(self._unchanged, change=jnp.asarray(change, real_type()))

    @cached_property
    def wavelength(self) -> float:
        # A few slow nodes under the ground would make every search finer than its events need.
        return float(np.quantile(self._unchanged.speeds[..., 1], 0.05)) / self.limits[1]

    def _on_nodes(self, coefficients: np.ndarray, length: float | None) -> np.ndarray:
        """A sum of the modes on the model's nodes."""
        modes, grid = self._shares(length)[0], self.start.model.grid
        z, y, x = (modes.along(2 - axis, grid.axis(axis)) for axis in range(3))
        return (z[:, None] * y * coefficients) @ x.T

    @cached_property
    def model(self) -> VelocityModel:
        start = self.start.model
        if not np.any(self.change):
            return start
        p_factor, s_factor = (np.exp(self._on_nodes(row, self.length)) for row in np.asarray(self.change))
        vp = start.velocity * p_factor
        return dataclasses.replace(start, velocity=vp, vs=np.minimum(start.vs * s_factor, 0.86 * vp))

    @property
    def velocity(self) -> np.ndarray:
        """The grid's speeds, as (phase, z, y, x)."""
        return (1 / GridEarth(self.model).slowness).astype(real_type())

    def _later(self, position: Array, velocity: Array) -> Array:
        """How much longer the rays from a position take in other speeds. By Fermat, they need not move."""
        offsets = (position - self.sensors.points)[:, None]
        bends = spline(jnp.asarray(self.tables.bends), self._unchanged.box, position)
        paths = offsets * STILL_TO_GO[:, None] + jnp.linalg.norm(offsets, axis=-1, keepdims=True) * bends
        steps, pieces = (
            jnp.diff(paths, axis=-2),
            (np.arange(PIECES)[:, None, None, None, None] + 0.5) / PIECES,
        )
        index = (self.sensors.points[:, None] + paths[..., :-1, :] + pieces * steps) / self.model.spacing
        change = 1 / jnp.asarray(velocity) - 1 / self.velocity
        along = [
            map_coordinates(change[phase], list(index[:, phase].T[::-1]), 1, "nearest").T
            for phase in range(2)
        ]
        return jnp.sum(jnp.stack(along).mean(axis=1) * jnp.linalg.norm(steps, axis=-1), axis=-1)

    def response(self, position: Array, velocity: Array | MaybeNone = None) -> Array:
        later = 0.0 if velocity is None else self._later(position, velocity)
        return jax.tree.map(jnp.asarray, self.traced).response(position, later)

    @cached_property
    def _surface(self) -> np.ndarray:
        """The ground above each station."""
        firsts = self.layout.firsts
        return np.column_stack([self.receivers[firsts, :2], -self.array.heights[firsts] - self.origin[2]])

    def rock(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        speeds = 1 / np.array(
            [self.start.slowness_at(phase, points + self.origin) for phase in range(2)], float
        )
        loss = 1000 / (Q_PER_SPEED * speeds[1])
        return speeds, np.asarray(gardner(speeds[0])), np.array([loss / Q_RATIO, loss])

    def ground(self, positions: np.ndarray) -> Array:
        """Between the stations' elevations by inverse distance, and below any air in the grid."""
        squares = np.sum((positions[..., None, :2] - self._surface[:, :2]) ** 2, axis=-1)
        squares += (0.01 * self.model.spacing) ** 2
        between = squares**-2.0 @ self._surface[:, 2] / np.sum(squares**-2.0, axis=-1)
        first_rock, spacing = self.start.first_rock, self.model.spacing
        columns = np.clip(
            np.round(positions[..., 1::-1] / spacing).astype(int), 0, np.subtract(first_rock.shape, 1)
        )
        rock = spacing * first_rock[columns[..., 0], columns[..., 1]]
        return np.clip(np.maximum(between, rock), *self.bounds[:, 2])

    def delay_kernel(self, position: np.ndarray, length: float | None) -> np.ndarray:
        shares = spline(self._shares(length)[1], self.tables.box - self.origin, position)
        times = self.traveltimes(position[None])[0][..., None] * shares[:, self.sensors.index].mean(axis=2)
        return -(times[:, :, None] * np.eye(2)[:, None, :, None]).reshape(*times.shape[:2], -1)

    def faster_s(self, length: float | None) -> np.ndarray:
        return np.outer([0.0, 1.0], np.arange(MODES + 1) == 0).ravel()

    def with_change(
        self, unknowns: np.ndarray, length: float | None, bounds: tuple[float, float]
    ) -> "GriddedMedium":
        """The medium for values of the unknowns of `delay_kernel`, scaled down to keep Vp in bounds."""
        change, start = unknowns.reshape(2, -1), self.start.model.velocity
        wanted = self._on_nodes(change[0], length)
        room = np.log(np.where(wanted > 0, bounds[1], bounds[0]) / start)
        share = min(float(np.min((np.abs(room) + 1e-12) / (np.abs(wanted) + 1e-12))), 1)
        changed = dataclasses.replace(self, change=share * change, length=length)
        kept = "_unchanged", "_rays", "_known_shares", "layout"
        changed.__dict__.update({name: getattr(self, name) for name in kept})
        return changed

    def learnt(self, start: Medium, root: Array, spread: float, length: float | None) -> dict[str, Any]:
        count, left = self._shares(length)[1].shape[-1], np.ones(self.model.velocity.shape)
        if root is not None and spread:
            # Of P's unknowns, with their covariance made diagonal.
            vectors, sizes, _ = np.linalg.svd(root[-2 * count : -count] / spread, full_matrices=False)
            prior, posterior = np.zeros((2, *left.shape))
            for vector, size in zip(vectors.T, sizes):
                squares = self._on_nodes(vector, length) ** 2
                prior, posterior = prior + squares, posterior + size**2 * squares
            left = posterior / prior
        return {
            "model_change": self.model.velocity / start.model.velocity - 1,
            "model_constraint": np.clip(1 - left, 0, 1),
        }
