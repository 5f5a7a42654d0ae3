"""A user's A(m) u on one mesh, with its sources and receivers."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.cg import transposed
from ..._solvers.kernels import added
from ..._types.grid import Grid
from ..._types.pytree import Array, MaybeNone, is_traced, pytree, real_type, static
from ..acoustic.mesh import Mesh, to_mesh
from ..acoustic.points import Points, axis_weights
from .elements import ElementMesh, node_shares
from .space import Space

Apply = Callable[[Mapping[str, Array], Array, Space], Array]


class Coupling(NamedTuple):
    """A derivative of some `orders` along z and x, of a sum of the components with some `factors`."""

    orders: tuple[int, int]
    factors: tuple[float, ...]


# The strains through which the terms xx, zz and xz of a moment tensor act on the components x and z. The
# last is scaled so that the terms' length is the tensor's Frobenius norm.
STRAINS = (
    (Coupling((0, 1), (1, 0)),),
    (Coupling((1, 0), (0, 1)),),
    (Coupling((1, 0), (0.5**0.5, 0)), Coupling((0, 1), (0, 0.5**0.5))),
)


@dataclass(frozen=True)
class Form:
    """What an equation's programs are compiled for. `reach` is that of a stencil, in nodes."""

    apply: Apply
    unknowns: tuple[str, ...]
    components: int
    solid: bool
    mesh: Mesh
    fastest: float
    reach: int = 1

    @property
    def has_elements(self) -> bool:
        return isinstance(self.mesh, ElementMesh)

    @property
    def terms(self) -> tuple[tuple[Coupling, ...], ...]:
        """How each term of a source acts. A monopole acts on every component."""
        return STRAINS if self.solid else ((Coupling((0, 0), (1,) * self.components),),)

    def scale(self, axis: int) -> np.ndarray:
        """What a stored field has been multiplied by along an axis, so that its plain norm is an integral."""
        size = self.mesh.shape[axis]
        return (np.sqrt(node_shares(size)) if self.has_elements else np.ones(size)).astype(real_type())

    def weights(self, axis: int, coordinates: Array, order: int = 0) -> Array:
        """Weights (point, node) that give a stored field's value, or its derivative, along one axis."""
        mesh, xp = self.mesh, jnp if is_traced(coordinates) else np
        if not isinstance(mesh, ElementMesh):
            weights = axis_weights(mesh.axis(axis), coordinates, order=order, mirror=mesh.mirrors[axis])
        elif mesh.mirrors[axis] and not self.solid:
            # Pressure is odd about a free surface, and zero on it.
            signs = xp.where(coordinates < 0, -1, 1)[:, None] ** (1 - order)
            weights = signs * mesh.weights(axis, xp.abs(coordinates), order) * (mesh.axis(axis) > 0)
        else:
            weights = mesh.weights(axis, xp.clip(coordinates, *mesh.axis(axis)[[0, -1]]), order)
        return (weights / self.scale(axis)).astype(real_type())

    def points(
        self, positions: Array, factors: Array | float | tuple[float, ...], orders: tuple[int, int] = (0, 0)
    ) -> Points:
        """P for rows of (x, z), each of which sums the components with its row of `factors`."""
        weights = [self.weights(axis, positions[:, 1 - axis], order) for axis, order in enumerate(orders)]
        if self.components > 1:
            weights.append(np.broadcast_to(factors, (len(positions), self.components)).astype(real_type()))
        return Points(tuple(weights), self.mesh.spacing**2)

    def receivers(self, positions: Array, directions: Array, component: str) -> Points:
        """P for a recording's channels. Those of a solid that have no `directions` point up."""
        if self.solid:
            return self.points(positions, (0, -1) if directions is None else directions)
        return self.points(positions, 1 / self.components, (int(component == "vertical"), 0))

    def applied(self, fields: Mapping[str, Array], field: Array, space: Space) -> Array:
        """The user's function of one plain field (component, z, x), on the mesh or on one of its elements."""
        is_held: Array | bool = False
        if self.has_elements and self.mesh.free_surface and not self.solid:
            is_held = space.coordinates[0][:, None] == 0
        free = jnp.where(is_held, 0, field)
        result = self.apply(fields, free if self.components > 1 else free[0], space)
        return jnp.where(is_held, field / self.mesh.spacing**2, result)


@pytree
class Equation:
    """What A needs beside the unknowns, at one frequency or, stacked, at several: the `known` fields."""

    omega: Array
    known: dict[str, Array]
    form: Form = static()

    @property
    def mesh(self) -> Mesh:
        return self.form.mesh

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a field. Several components make a last axis."""
        return self.mesh.shape + (self.form.components,) * (self.form.components > 1)

    def at(self, model: Array | MaybeNone) -> "WaveOperator":
        """The operator for the unknowns' values on the mesh."""
        return WaveOperator(self, model)

    def sources(self, positions: Array, tensors: Array) -> Array:
        """Phi: the right-hand side of each event for a unit spectrum, along a last axis."""
        return -added(
            self.form.points(positions, factors, orders).deltas() * tensors[:, term]
            for term, couplings in enumerate(self.form.terms)
            for orders, factors in couplings
        )

    def _on_grid(self, fields: Array, grid: Grid, coupling: Coupling) -> Array:
        if self.form.components > 1:
            fields = added(
                factor * fields[:, :, row] for row, factor in enumerate(coupling.factors) if factor
            )
        orders = enumerate(coupling.orders)
        return to_mesh(fields, tuple(self.form.weights(axis, grid.axis(axis), n) for axis, n in orders))

    def felt_on(self, fields: Array, grid: Grid) -> Array:
        """What each term of a source at a grid's nodes couples to, for fields along a last axis.

        That axis then runs over the terms and, within each, over the fields.
        """
        terms = [sum(self._on_grid(fields, grid, one) for one in term) for term in self.form.terms]
        return jnp.concatenate(terms, axis=-1)

    def interpolated(self, fields: Array, grid: Grid) -> Array:
        """Fields at the nodes of a grid. Further axes follow."""
        return to_mesh(fields, tuple(self.form.weights(axis, grid.axis(axis)) for axis in range(2)))


@pytree
class WaveOperator:
    """A(m) at one frequency. It has the members of `Helmholtz` that the solves use.

    `model` has the unknowns on the mesh, along a first axis if there are several. Fields have `shape`, with
    any further axes after it. On elements they are stored times the root of each node's share of the area.
    """

    stencil: Equation
    model: Array

    @property
    def mesh(self) -> Mesh:
        return self.stencil.mesh

    @property
    def omega(self) -> Array:
        return self.stencil.omega

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stencil.shape

    @property
    def fields(self) -> dict[str, Array]:
        """The m of the user's function: the known fields and the unknowns, by name."""
        unknowns = jnp.reshape(self.model, (-1, *self.mesh.shape))
        return self.stencil.known | dict(zip(self.stencil.form.unknowns, unknowns))

    @property
    def space(self) -> Space:
        coordinates = tuple(jnp.asarray(self.mesh.axis(axis), real_type()) for axis in range(2))
        return Space(self.omega, coordinates, self.mesh, self.stencil.form.fastest)

    @property
    def scale(self) -> np.ndarray:
        """What a stored field has been multiplied by, as (z, x)."""
        return np.outer(self.stencil.form.scale(0), self.stencil.form.scale(1))

    def at_frequency(self, omega: Array) -> "WaveOperator":
        return WaveOperator(dataclasses.replace(self.stencil, omega=omega), self.model)

    def __call__(self, field: Array) -> Array:
        """A applied to a field."""
        form, fields, space = self.stencil.form, self.fields, self.space
        batch = jnp.asarray(field).reshape(*self.mesh.shape, form.components, -1).transpose(3, 2, 0, 1)
        # One field at a time keeps the function's intermediate arrays small.
        result = jax.lax.map(lambda one: form.applied(fields, one / self.scale, space) * self.scale, batch)
        return result.transpose(2, 3, 1, 0).reshape(field.shape)

    def adjoint(self, field: Array) -> Array:
        """The conjugate transpose of A applied to a field."""
        return jnp.conj(transposed(self, jnp.conj(field)))

    def points(
        self, positions: Array, *, component: str = "pressure", directions: Array | MaybeNone = None
    ) -> Points:
        """P for rows of (x, z) from the model's first node. In a solid, each has a row of `directions`."""
        return self.stencil.form.receivers(np.asarray(positions, float), directions, component)

    # A has no mass to be multiplied by, and is not taken to be symmetric.
    compact = __call__

    def mass(self, field: Array) -> Array:
        return field

    def volume(self) -> Any:
        return None
