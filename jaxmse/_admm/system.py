"""The constraints that Algorithm 1 solves. Positions count from the model's first node."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._physics.acoustic.bands import design_bands
from .._physics.acoustic.helmholtz import HelmholtzSolver, Stencil, design_stencils
from .._physics.acoustic.mesh import Mesh, averaging_matrices, to_mesh
from .._physics.acoustic.points import SINC_NODES, Points, axis_weights, point_weights, receiver_response
from .._physics.acoustic.setup import Setup
from .._types.grid import Grid
from .._types.pytree import Array, complex_type, pytree, real_type, static

# Sources are sought on so many nodes to the shortest wavelength.
NODES_PER_WAVELENGTH = 3.3
# How far a frequency falls before it gets a coarser mesh. Every step is compiled once for each mesh, so
# these bands are wider than a survey's.
BAND_RATIO = 1.45

# Values on the mesh, as (frequency, *mesh[, window]). With several meshes, a tuple of such arrays.
Fields = Any


class Band(NamedTuple):
    """The `rows` of the frequencies that share a mesh, with their stencils and the receivers on that mesh."""

    stencils: Stencil
    receivers: Points
    rows: slice

    @property
    def mesh(self) -> Mesh:
        return self.stencils.mesh


def _as_tuple(parts: Any) -> tuple[Any, ...]:
    return parts if isinstance(parts, tuple) else (parts,)


@pytree
class System:
    """The constraints A(m) u = b and P u = d.

    stencils: what A needs beside the model. Where bands of frequencies have meshes of their own, this, the
        `receivers` and every field of a state are tuples, from the lowest band up.
    receivers, weights: P samples a field at the first, and multiplies it by the second (frequency, receiver).
    data: d, as (frequency, receiver). Where the record is cut, this and every field have a last axis of
        windows, and `spans` has each window's first and last time in its record, in s.
    start: the starting squared slowness, on the model's `grid`. `velocity_range` is its least and greatest.
    lattice: the nodes on which the source is sought. `wavelength` is the shortest among them.
    table_grid: those nodes and a margin, on which G is tabulated.
    response: for each frequency, the factor of `weights` that turns pressure into the recorded quantity.
    noise: the norm over the receivers that noise alone would give d, as (frequency[, window]), if known.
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
    response: Array = 1.0
    spans: Array = None
    noise: Array = None

    @property
    def bands(self) -> tuple[Band, ...]:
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
        return jnp.concatenate([band.stencils.omega for band in self.bands])

    @property
    def is_cut(self) -> bool:
        return self.data.ndim == 3

    @property
    def window_count(self) -> int:
        return self.data.shape[2] if self.is_cut else 1

    @property
    def channel_weights(self) -> Array:
        """What turns a row of the table of G into one of P A^-1, as (frequency, receiver)."""
        return self.weights / self.response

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
        return to_mesh(jnp.asarray(values), averaging_matrices(self.grid, mesh or self.mesh))

    def on_grid(self, values: Array, mesh: Mesh | None = None) -> Array:
        """The transpose of `on_mesh`, without the absorbing layers."""
        mesh = mesh or self.mesh
        matrices = tuple(matrix.T for matrix in averaging_matrices(self.grid, mesh))
        return to_mesh(values * mesh.interior(), matrices)


def interpolated(field: Array, mesh: Mesh, grid: Grid) -> Array:
    """A wavefield on a mesh at the nodes of another grid. Further axes follow."""
    matrices = tuple(
        axis_weights(mesh.axis(axis), grid.axis(axis), mirror=mesh.mirrors[axis]).astype(real_type())
        for axis in range(mesh.ndim)
    )
    return to_mesh(field, matrices)


def with_margin(lattice: Grid) -> Grid:
    """A lattice with the further nodes that interpolation needs at its edges."""
    margin = SINC_NODES - 1
    origin = np.subtract(lattice.origin, margin * lattice.spacing)
    return Grid(tuple(size + 2 * margin for size in lattice.shape), lattice.spacing, tuple(origin.tolist()))


def system_of(
    setup: Setup,
    data: Array,
    weights: Array = 1.0,
    *,
    noise: Array = None,
    spans: Array = None,
    coarsen: bool = False,
) -> System:
    """The system of a set-up. `data` are its receivers' spectra times their `weights`.

    With `coarsen`, lower frequencies get coarser meshes.
    """
    model, frequencies = setup.model, setup.frequencies
    ratio = BAND_RATIO if coarsen else np.inf
    bands = design_bands(model, frequencies, setup.points_per_wavelength, ratio=ratio)[::-1]
    stencils = tuple(
        design_stencils(band.mesh, np.sort(frequencies[band.members]), model.velocity_range, setup.quality)
        for band in bands
    )
    vertical = setup.component == "vertical"
    receivers = tuple(point_weights(band.mesh, setup.local_receivers, vertical=vertical) for band in bands)
    response = receiver_response(2 * np.pi * frequencies, setup.component)[:, None]
    lattice = setup.search_lattice(NODES_PER_WAVELENGTH)
    return System(
        stencils if coarsen else stencils[0],
        receivers if coarsen else receivers[0],
        np.broadcast_to(response * weights, np.shape(data)[:2]).astype(complex_type()),
        data.astype(complex_type()),
        (model.velocity**-2.0).astype(real_type()),
        model.grid,
        model.velocity_range,
        lattice,
        setup.wavelength,
        setup.solver,
        with_margin(lattice),
        response.astype(complex_type()),
        spans,
        None if noise is None else noise.astype(real_type()),
    )
