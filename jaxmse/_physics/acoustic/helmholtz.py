"""The matrix-free Helmholtz operator: nine points in 2-D, 27 in 3-D."""

import dataclasses
import math
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.kernels import added
from ..._types.errors import InputError, positive
from ..._types.grid import Grid
from ..._types.model import VelocityModel
from ..._types.pytree import Array, MaybeNone, complex_type, is_traced, pytree, real_type, static
from .absorbing import second_difference
from .dispersion import optimal_weights
from .mesh import Mesh, averaged, design_mesh, to_mesh
from .points import Points, axis_weights, event_fields, point_weights

FEWEST_POINTS_PER_WAVELENGTH = 4.0
REFERENCE = 30.0


@pytree
class Stencil:
    """The part of the operator that depends on frequency and not on the model's values.

    With X_i the stretched second difference along axis i, the Laplacian is
    L = sum_i X_i prod_(j != i) (1 + average X_j) / h^2 and the mass is B = prod_i (1 + mass X_i).
    `attenuation` is the complex factor on m of a lossy medium: a number, or a field on the mesh.
    """

    omega: Array
    average: Array
    mass: Array
    differences: tuple[Array, ...]
    volumes: tuple[Array, ...]
    mesh: Mesh = static()
    attenuation: Array | MaybeNone = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a field."""
        return self.mesh.shape

    def at(self, squared_slowness: Array) -> "Helmholtz":
        """The operator for values of m on the mesh."""
        return Helmholtz(self, squared_slowness)

    def sources(self, positions: Array, tensors: Array) -> Array:
        """Phi: the right-hand side of each event for a unit spectrum, along a last axis."""
        return event_fields(self.mesh, positions, tensors)

    def interpolated(self, fields: Array, grid: Grid) -> Array:
        """Fields at the nodes of another grid. Further axes follow."""
        mesh = self.mesh
        matrices = tuple(
            axis_weights(mesh.axis(axis), grid.axis(axis), mirror=mesh.mirrors[axis]).astype(real_type())
            for axis in range(mesh.ndim)
        )
        return to_mesh(fields, matrices)

    # What a monopole couples to is the field itself.
    felt_on = interpolated


def loss_of(quality: Array, grid: Grid, name: str = "quality") -> Array:
    """1 / Q, for a Q that is None, one number or an array on a model's grid."""
    if quality is None:
        return None
    if np.shape(quality) not in ((), grid.shape):
        raise InputError(
            f"{name} has shape {np.shape(quality)}; give one number, or the model's {grid.shape}."
        )
    if is_traced(quality):
        return 1 / quality
    if np.ndim(quality) and not np.all(np.asarray(quality) > 0):
        raise InputError(f"{name} is not above zero at every node; give Q, which may be infinite.")
    return 1 / np.asarray(quality if np.ndim(quality) else positive(quality, name), float)


def attenuation(frequency: Array, loss: Array) -> Array:
    """The factor on squared slowness of a causal, constant Q (Kolsky), whose inverse is the `loss`.

    Velocities hold at `REFERENCE` Hz.
    """
    xp = jnp if isinstance(frequency, jax.Array) else np
    return (1 - (xp.log(frequency / REFERENCE) / np.pi + 0.5j) * loss) ** 2


def design_stencils(
    model: VelocityModel, mesh: Mesh, frequencies: Array, quality: Array | MaybeNone = None
) -> Stencil:
    """Stencils for some frequencies, stacked along a leading axis."""
    slowest, fastest = model.velocity_range
    stencils = []
    for frequency in frequencies:
        omega = 2 * np.pi * frequency
        weights = optimal_weights(omega * mesh.spacing / fastest, omega * mesh.spacing / slowest, mesh.ndim)
        axes = [second_difference(mesh, axis, omega, fastest) for axis in range(mesh.ndim)]
        stencils.append(Stencil(omega, *weights, *zip(*axes), mesh))  # type: ignore[call-arg, arg-type]
    stacked = jax.tree.map(
        lambda *rows: np.array(rows, complex_type() if np.iscomplexobj(rows[0]) else real_type()), *stencils
    )
    loss = loss_of(quality, model.grid)
    if loss is None:
        return stacked
    loss = averaged(loss, model.grid, mesh) if loss.ndim else loss
    factors = attenuation(np.reshape(frequencies, (-1, *[1] * loss.ndim)), loss)
    return dataclasses.replace(stacked, attenuation=factors.astype(complex_type()))


def _on_axis(values: Array, axis: int, ndim: int) -> Array:
    return values.reshape([-1 if index == axis else 1 for index in range(ndim)])


def _difference(diagonals: Array, field: Array, axis: int) -> Array:
    size = field.shape[axis]
    padded = jnp.pad(field, [(int(index == axis),) * 2 for index in range(field.ndim)])
    shifted = [jax.lax.slice_in_dim(padded, shift, shift + size, axis=axis) for shift in range(3)]
    return added(_on_axis(diagonal, axis, field.ndim) * part for diagonal, part in zip(diagonals, shifted))


@pytree
class Helmholtz:
    """The paper's A(m, omega) = laplace + omega^2 diag(m), for one frequency. Build it with `helmholtz`.

    The compact scheme (L + omega^2 B m) u = B b has that form once it is divided by the mass B, so here
    A = B^-1 L + omega^2 m. L and B commute, also in the absorbing layers, which makes A complex symmetric
    up to the scaling `volume`. Fields have the shape `mesh.shape`, with any further axes after it. Under
    NumPy's FFT convention a source with spectrum W gives A u = -W delta.
    """

    stencil: Stencil
    squared_slowness: Array

    @property
    def mesh(self) -> Mesh:
        return self.stencil.mesh

    @property
    def omega(self) -> Array:
        return self.stencil.omega

    @property
    def slope(self) -> Array:
        """The derivative of A by m: omega^2, times any attenuation."""
        return self.omega**2 * (1 if self.stencil.attenuation is None else self.stencil.attenuation)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a field."""
        return self.mesh.shape

    @property
    def model(self) -> Array:
        return self.squared_slowness

    def volume(self) -> Array:
        """S, for which S A is symmetric: one in the model, complex in the absorbing layers."""
        ndim = self.mesh.ndim
        return math.prod(  # type: ignore[return-value]
            _on_axis(volume, axis, ndim) for axis, volume in enumerate(self.stencil.volumes)
        )

    def with_squared_slowness(self, squared_slowness: Array) -> "Helmholtz":
        """The operator for other values of m, given on the mesh."""
        return dataclasses.replace(self, squared_slowness=squared_slowness)

    def mass(self, field: Array) -> Array:
        """B applied to a field."""
        for axis, diagonals in enumerate(self.stencil.differences):
            field = field + self.stencil.mass * _difference(diagonals, field, axis)
        return field

    def mass_along(self, axis: int, columns: Array) -> Array:
        """One axis's factor of B, applied to columns that run along that axis."""
        return columns + self.stencil.mass * _difference(self.stencil.differences[axis], columns, 0)

    def laplacian(self, field: Array) -> Array:
        """L applied to a field."""
        total = jnp.zeros_like(field)
        for axis, diagonals in enumerate(self.stencil.differences):
            second = _difference(diagonals, field, axis)
            total = total + self.stencil.average * _difference(diagonals, total, axis) + second
            field = field + self.stencil.average * second
        return total / self.mesh.spacing**2

    def compact(self, field: Array) -> Array:
        """B A applied to a field: the nine-point stencil itself."""
        return self.laplacian(field) + self.mass(self._potential(field))

    def coefficients(self) -> Array:
        """The 2-D stencil of `compact` at every node, as (z, x, row offset, column offset)."""
        stencil, (nz, nx) = self.stencil, self.mesh.shape
        down, across = stencil.differences[0].T[:, None, :, None], stencil.differences[1].T[None, :, None, :]
        column = np.array([0, 1, 0], dtype=np.float32)
        row = column[:, None]
        laplacian = down * (column + stencil.average * across) + (row + stencil.average * down) * across
        mass = (row + stencil.mass * down) * (column + stencil.mass * across)
        potential = jnp.pad(self.slope * self.squared_slowness, 1)
        neighbours = jnp.stack(
            [potential[i : i + nz, j : j + nx] for i in range(3) for j in range(3)], axis=-1
        )
        return laplacian / self.mesh.spacing**2 + mass * neighbours.reshape(nz, nx, 3, 3)

    def __call__(self, field: Array) -> Array:
        """A applied to a field."""
        result = self.laplacian(field)
        for axis, diagonals in enumerate(self.stencil.differences):
            lower, centre, upper = self.stencil.mass * diagonals
            columns = jnp.moveaxis(result, axis, 0)
            solved = jax.lax.linalg.tridiagonal_solve(
                lower.at[0].set(0), 1 + centre, upper.at[-1].set(0), columns.reshape(len(centre), -1)
            )
            result = jnp.moveaxis(solved.reshape(columns.shape), 0, axis)
        return result + self._potential(field)

    def adjoint(self, field: Array) -> Array:
        """The conjugate transpose of A applied to a field."""
        volume = trailing(self.volume(), field)
        return jnp.conj(volume * self(jnp.conj(field) / volume))

    def points(self, positions: Array, *, component: str = "pressure") -> Points:
        """The sampling operator P for rows of (x, [y,] z), measured from the model's first node."""
        return point_weights(self.mesh, positions, vertical=component == "vertical")

    def _potential(self, field: Array) -> Array:
        return trailing(self.slope * self.squared_slowness, field) * field


class HelmholtzSolver(Protocol):
    """An approximate inverse of the Helmholtz operator. It must be hashable, as a frozen dataclass is."""

    def factor(self, operator: Helmholtz) -> Any:
        """Do the work that all right-hand sides share, and return it as a pytree."""

    def solve(self, factors: Any, sources: Array) -> Array:
        """Solve `operator.compact(u) = sources`, with the right-hand sides along a last axis."""


def trailing(values: Array, field: Array) -> Array:
    """Give values on the mesh the extra axes of a batch of fields."""
    return values.reshape(values.shape + (1,) * (field.ndim - values.ndim))


def require_resolved(model: VelocityModel, frequency: float, spacing: float) -> None:
    """Raise if a mesh spacing is too coarse for a frequency."""
    wavelength = model.velocity_range[0] / frequency
    if wavelength / spacing < FEWEST_POINTS_PER_WAVELENGTH - 1e-6:
        raise InputError(
            f"{frequency:g} Hz is too high for a {spacing:g} m grid: {wavelength / spacing:.1f} points a "
            f"wavelength, where {FEWEST_POINTS_PER_WAVELENGTH:g} are needed. Lower the band, or use a "
            f"spacing of at most {wavelength / FEWEST_POINTS_PER_WAVELENGTH:.3g} m."
        )


def helmholtz(
    model: VelocityModel, frequency: float, *, spacing: float | None = None, quality: Array | MaybeNone = None
) -> Helmholtz:
    """The operator for a model at a frequency in Hz, on a mesh with the model's spacing or another.

    `quality` is Q: a number, or an array on the model's grid. The velocities are then those at 30 Hz.

    >>> operator = helmholtz(VelocityModel(np.full((21, 31), 2000.0), 10.0), 15.0)
    >>> operator(jnp.ones(operator.mesh.shape, complex)).shape == operator.mesh.shape
    True
    """
    spacing = model.spacing if spacing is None else positive(spacing, "spacing")
    require_resolved(model, positive(frequency, "frequency"), spacing)
    mesh = design_mesh(model, spacing)
    stencil = jax.tree.map(
        lambda rows: jnp.asarray(rows[0]), design_stencils(model, mesh, np.array([frequency]), quality)
    )
    return Helmholtz(stencil, mesh_slowness(model, mesh))


def mesh_slowness(model: VelocityModel, mesh: Mesh) -> Array:
    """The model's squared slowness on a mesh."""
    return averaged(1 / model.velocity**2, model.grid, mesh).astype(real_type())
