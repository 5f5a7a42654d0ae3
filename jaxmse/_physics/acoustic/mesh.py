"""The grid on which the wave equation is solved, and the way from a model's grid to it."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ..._types.grid import Grid
from ..._types.model import VelocityModel
from ..._types.pytree import Array, real_type

# Absorbing nodes on each side, by number of dimensions: in 3-D they are most of the work.
ABSORBING_NODES = {2: 10, 3: 6}
# Undamped nodes between the model and its absorbing layers.
GUARD_NODES = 2
# Rows of a banded matrix that are multiplied at once.
ROWS = 12


@dataclass(frozen=True)
class Mesh(Grid):
    """A solver's grid: the model and its absorbing layers, in coordinates from the model's first node.

    The field is zero one node beyond each end. Under a free surface that node lies at z = 0. An
    axisymmetric mesh has radius in place of x, with nodes half a spacing off the axis. `layers` counts the
    absorbing nodes before and after each array axis.
    """

    layers: tuple[tuple[int, int], ...]
    free_surface: bool
    axisymmetric: bool = False

    @property
    def mirrors(self) -> tuple[int, ...]:
        """For each array axis, the field's parity about coordinate zero; 0 where it has none."""
        return (-int(self.free_surface), *(int(self.axisymmetric),) * (self.ndim - 1))

    def interior(self) -> np.ndarray:
        """One at the nodes outside the absorbing layers, zero in them."""
        inner = [size - sum(layers) for size, layers in zip(self.shape, self.layers)]
        return np.pad(np.ones(inner, real_type()), self.layers)


def design_mesh(model: VelocityModel, spacing: float, *, axisymmetric: bool = False) -> Mesh:
    """A mesh that covers the model."""
    shape, origin, layers = [], [], []
    for axis, length in enumerate(model.grid.extent[::-1]):
        mirrored = model.free_surface if axis == 0 else axisymmetric
        absorbing = ABSORBING_NODES[model.ndim]
        inner = math.ceil(length / spacing - 1e-9) + (GUARD_NODES if mirrored else 2 * GUARD_NODES + 1)
        before = 0 if mirrored else absorbing
        first = (1.0 if axis == 0 else 0.5) if mirrored else -(before + GUARD_NODES)
        shape.append(before + inner + absorbing)
        origin.append(first * spacing)
        layers.append((before, absorbing))
    return Mesh(tuple(shape), spacing, tuple(origin[::-1]), tuple(layers), model.free_surface, axisymmetric)


def along(matrix: Array, field: Array, axis: int) -> Array:
    """Multiply one axis of a field by a matrix. A NumPy field stays in NumPy, which compiles nothing."""
    if isinstance(field, np.ndarray):
        return np.moveaxis(np.tensordot(matrix, field, (1, axis)), 0, axis)
    return jnp.moveaxis(jnp.tensordot(matrix, field, (1, axis), precision="highest"), 0, axis)


def averaging_matrices(grid: Grid, mesh: Mesh) -> tuple[np.ndarray, ...]:
    """For each axis, weights from a model's nodes to a mesh's.

    A tent as wide as the coarser spacing interpolates onto a finer mesh and averages onto a coarser one.
    The model's edge values continue through the absorbing layers.
    """
    matrices = []
    for axis, size in enumerate(grid.shape):
        nodes = grid.spacing * np.arange(size)
        distance = np.abs(np.clip(mesh.axis(axis), 0, nodes[-1])[:, None] - nodes)
        tent = np.maximum(1 - distance / max(grid.spacing, mesh.spacing), 0)
        matrices.append((tent / tent.sum(axis=1, keepdims=True)).astype(real_type()))
    return tuple(matrices)


def to_mesh(field: Array, matrices: tuple[Array, ...]) -> Array:
    """Apply one matrix along each leading axis of a field."""
    if (
        not isinstance(field, np.ndarray)
        and jnp.iscomplexobj(field)
        and not any(map(jnp.iscomplexobj, matrices))
    ):
        # Two real products are half the work of a complex one.
        return jax.lax.complex(to_mesh(field.real, matrices), to_mesh(field.imag, matrices))
    for axis, matrix in enumerate(matrices):
        field = along(matrix, field, axis)
    return field


def averaged(values: Array, grid: Grid, mesh: Mesh) -> Array:
    """Values on a model's grid, averaged onto a mesh. Any axes before the grid's are kept."""
    for axis, matrix in enumerate(averaging_matrices(grid, mesh)):
        values = along(matrix, values, values.ndim - grid.ndim + axis)
    return values


def resample(field: np.ndarray, matrices: tuple[np.ndarray, ...], out: np.ndarray) -> None:
    """`to_mesh` for real, banded matrices and a complex field (*mesh, source), written into `out`."""
    real = field.real.dtype
    values = field.view(real)
    for axis, matrix in enumerate(matrices):
        values = values.reshape(math.prod(out.shape[:axis]), matrix.shape[1], -1)
        shape = len(values), len(matrix), values.shape[-1]
        result = out.view(real).reshape(shape) if axis == len(matrices) - 1 else np.empty(shape, real)
        for first in range(0, len(matrix), ROWS):
            rows = slice(first, first + ROWS)
            used = np.flatnonzero(matrix[rows].any(axis=0))
            band = slice(used[0], used[-1] + 1) if len(used) else slice(1)
            np.matmul(matrix[rows, band], values[:, band], out=result[:, rows])
        values = result
