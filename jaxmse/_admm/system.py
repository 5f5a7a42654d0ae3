"""The constraints that Algorithm 1 solves. Positions count from the model's first node."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._physics.acoustic.helmholtz import HelmholtzSolver, Stencil
from .._physics.acoustic.mesh import Mesh, along, averaged, averaging_matrices
from .._physics.acoustic.points import SINC_NODES, Points
from .._solvers.cg import unit_scale
from .._types.errors import InputError
from .._types.grid import Grid
from .._types.iterate import P_SLOWNESS, SLOTS, Fields
from .._types.pytree import Array, MaybeNone, assign, pytree, real_type, static

# Sources are sought on so many nodes to the shortest wavelength.
NODES_PER_WAVELENGTH = 3.3


class Band(NamedTuple):
    """The `rows` of the frequencies that share a mesh, with their stencils and the receivers on that mesh."""

    stencils: Any
    receivers: Points
    rows: slice

    @property
    def mesh(self) -> Mesh:
        return self.stencils.mesh


class Shots(NamedTuple):
    """Known sources, as a state has its events. `signatures` are None where they are to be fitted."""

    positions: Array
    tensors: Array
    windows: Array
    signatures: Array | MaybeNone = None


def _as_tuple(parts: Any) -> tuple[Any, ...]:
    return parts if isinstance(parts, tuple) else (parts,)


def with_margin(lattice: Grid) -> Grid:
    """A lattice with the further nodes that interpolation needs at its edges."""
    margin = SINC_NODES - 1
    origin = np.subtract(lattice.origin, margin * lattice.spacing)
    return Grid(tuple(size + 2 * margin for size in lattice.shape), lattice.spacing, tuple(origin.tolist()))


@pytree
class System:
    """The constraints A(m) u = b and P u = d.

    stencils: what A needs beside the model. Where bands of frequencies have meshes of their own, this, the
        `receivers` and every field of a state are tuples, from the lowest band up.
    receivers, weights: P samples a field at the first, and multiplies it by the second (frequency, receiver).
    data: d, as (frequency, receiver), at the `frequencies` in Hz. Where the record is cut, this and every
        field have a last axis of windows, and `spans` has each window's first and last time in its record.
    start: the starting m on the model's `grid`, with the names of its `unknowns`. `velocity_range` is the
        least and greatest P velocity, and `limits` has any bounds of the other unknowns, by name.
    lattice: the nodes on which the source is sought. `wavelength` is the shortest among them.
    table_grid: those nodes and a margin, on which G is tabulated. A source there has so many `terms`.
    response: for each frequency, the factor of `weights` that turns the field into the recorded quantity.
    noise: the norm over the receivers that noise alone would give d, as (frequency[, window]), if known.
    duration: the seconds over which origin times are sought, where the frequencies are not evenly spaced.
    slot_count: the events that a state has room for.
    shots: the sources, if they are known.
    table: G, if a `Physics` gave it. There is then no A, and there are no fields.
    """

    stencils: Any
    receivers: Any
    weights: Array
    data: Array
    start: Array
    grid: Grid = static()
    velocity_range: tuple[float, float] = static()
    lattice: Grid = static()
    wavelength: float = static()
    solver: HelmholtzSolver | None = static(default=None)
    table_grid: Grid = static(default=None)
    response: Array | float = 1.0
    spans: Array | MaybeNone = None
    noise: Array | MaybeNone = None
    frequencies: Array | MaybeNone = None
    duration: float | None = static(default=None)
    bandwidth: float = static(default=None)
    unknowns: tuple[str, ...] = static(default=(P_SLOWNESS,))
    limits: Any = None
    terms: int = static(default=1)
    slot_count: int = static(default=SLOTS)
    shots: Shots | None = None
    table: Array | MaybeNone = None

    def __post_init__(self) -> None:
        if self.frequencies is None:
            omega = np.concatenate([band.stencils.omega for band in self.bands])
            assign(self, frequencies=omega / (2 * np.pi))
        if self.bandwidth is None:
            assign(self, bandwidth=float(np.ptp(self.frequencies)))
        assign(self, table_grid=self.table_grid or with_margin(self.lattice))

    @property
    def bands(self) -> tuple[Band, ...]:
        """The groups of frequencies that share a mesh."""
        bands, first = [], 0
        for stencils, receivers in zip(_as_tuple(self.stencils), _as_tuple(self.receivers)):
            bands.append(Band(stencils, receivers, slice(first, first + len(stencils.omega))))
            first += len(stencils.omega)
        return tuple(bands)

    @property
    def mesh(self) -> Mesh:
        """The mesh, or the finest of several."""
        return self.bands[-1].mesh

    @property
    def omega(self) -> Array:
        """The angular frequencies."""
        return (2 * np.pi * self.frequencies).astype(real_type())

    @property
    def period(self) -> float:
        """The seconds over which origin times differ. Evenly spaced frequencies fold later ones back."""
        return self.duration or (len(self.data) - 1) / self.bandwidth

    @property
    def is_acoustic(self) -> bool:
        """Whether A is the built-in acoustic operator, whose H is diagonal."""
        return all(isinstance(band.stencils, Stencil) for band in self.bands)

    @property
    def is_cut(self) -> bool:
        """Whether the data have an axis of windows."""
        return self.data.ndim == 3

    @property
    def window_count(self) -> int:
        """The number of windows, which is 1 if the data are not cut."""
        return self.data.shape[2] if self.is_cut else 1

    @property
    def channel_weights(self) -> Array:
        """What turns a row of the table of G into one of P A^-1, as (frequency, receiver)."""
        return self.weights / self.response

    @property
    def unit(self) -> Array:
        """What the model step measures m in: the start or, of an unknown that is not positive, its peak."""
        units = [jnp.where((one > 0).all(), one, unit_scale(one)) for one in self.by_unknown(self.start)]
        return jnp.stack(units).reshape(self.start.shape)

    def require_operator(self, step: str) -> None:
        """Raise if there is no A."""
        if not self.bands:
            raise InputError(
                f"{step} needs a wave operator, and a Physics only says how a point is heard; give an "
                "admm.Operator, or update the physics' velocity with the default search."
            )

    def operator(self, row: int, model: Array | MaybeNone = None) -> Any:
        """A(m) at one of the frequencies, for a model on the grid or for the start."""
        self.require_operator("operator")
        row = range(len(self.data))[row]
        band = next(band for band in self.bands if row < band.rows.stop)
        stencil = jax.tree.map(lambda values: jnp.asarray(values[row - band.rows.start]), band.stencils)
        return stencil.at(self.on_mesh(self.start if model is None else model, band.mesh))

    def by_unknown(self, values: Array) -> Array:
        """Values like the model, with a first axis of unknowns even if there is one."""
        return values.reshape(-1, *self.grid.shape)

    def by_window(self, values: Array) -> Array:
        """Values like the data, with a last axis of windows even if the record is whole."""
        return values if self.is_cut else values[..., None]

    def like_data(self, values: Array) -> Array:
        """The inverse of `by_window`."""
        return values if self.is_cut else values[..., 0]

    def by_band(self, fields: Fields) -> list[Array]:
        """A state's fields as one array (frequency, *mesh, window) for each band."""
        return [self.by_window(part) for part in _as_tuple(fields)]

    def like_fields(self, parts: Sequence[Array]) -> Fields:
        """The inverse of `by_band`."""
        fields = tuple(self.like_data(part) for part in parts)
        return fields if isinstance(self.stencils, tuple) else fields[0]

    def on_mesh(self, values: Array, mesh: Mesh | None = None) -> Array:
        """Values on the model's grid, averaged onto a mesh."""
        return averaged(jnp.asarray(values), self.grid, mesh or self.mesh)

    def on_grid(self, values: Array, mesh: Mesh | None = None) -> Array:
        """The transpose of `on_mesh`, without the absorbing layers."""
        mesh = mesh or self.mesh
        values = values * mesh.interior()
        for axis, matrix in enumerate(averaging_matrices(self.grid, mesh)):
            values = along(matrix.T, values, values.ndim - mesh.ndim + axis)
        return values
