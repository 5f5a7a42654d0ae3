"""G = P A^-1 in one model. By reciprocity, one solve for each receiver gives it everywhere."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._physics.acoustic.helmholtz import Helmholtz, HelmholtzSolver, trailing
from .._physics.acoustic.points import Points
from .._physics.acoustic.tabulate import TOLERANCE, point_fields
from .._physics.acoustic.wave import factorise, solve_factored, solver_for
from .._solvers.compiling import jit
from .._solvers.storage import available_bytes
from .._types.grid import Grid
from .._types.pytree import Array, complex_type, is_traced
from .system import Band, System

# The factors of A are kept for lines 10 and 11 if they take less than this share of the free memory.
FACTOR_MEMORY = 0.2


class Green(NamedTuple):
    """G in a `model`.

    table: what each receiver records of a unit source, unweighted, as (frequency, *table_grid, receiver).
        The last axis repeats the receivers for each further term of the source.
    gram: G G^H, as (frequency, receiver, receiver), with the weights.
    factors: those of A for each band, or None where they are not kept.
    residual: the worst relative residual of the solves.
    """

    model: Array
    table: Array
    gram: Array
    factors: tuple[Any, ...] | None = None
    residual: Array | float = 0.0

    @property
    def converged(self) -> Array:
        return cast(Array, self.residual <= TOLERANCE)


def solver_of(system: System, band: Band) -> HelmholtzSolver:
    return system.solver or solver_for(band.stencils)


def is_current(green: Green | None, model: Array) -> bool:
    """Whether G was solved in a model. A traced one must be the very same, since its values are unknown."""
    if green is None or green.model is model:
        return green is not None
    return not is_traced(green.model, model) and np.array_equal(green.model, model)


@partial(jit, static_argnames="solver")
def _factorised(stencils: Any, model: Array, solver: HelmholtzSolver) -> Any:
    return jax.lax.map(lambda stencil: factorise(stencil.at(model), solver), stencils)


def factors_in(system: System, model: Array, green: Green | None = None) -> tuple[Any, ...]:
    """For each band, the factors of A in a model: those of a `green` that is current, or new ones.

    They are None where they would not fit in memory together, or are traced. Each solve then makes its own.
    """
    if green is not None and green.factors is not None and is_current(green, model):
        return green.factors
    inputs = [
        (band.stencils, system.on_mesh(model, band.mesh), solver_of(system, band)) for band in system.bands
    ]
    if is_traced(inputs):
        return (None,) * len(inputs)
    parts = jax.tree.leaves([_factorised.eval_shape(*one) for one in inputs])
    if sum(part.size * part.dtype.itemsize for part in parts) > FACTOR_MEMORY * available_bytes():
        return (None,) * len(inputs)
    return tuple(_factorised(*one) for one in inputs)


@partial(jit, static_argnames=("grid", "solver", "differentiable"))
def _tabulated(
    stencils: Any,
    factors: Any,
    receivers: Points,
    model: Array,
    response: Array,
    weights: Array,
    grid: Grid,
    solver: HelmholtzSolver,
    differentiable: bool,
) -> tuple[Array, Array, Array]:
    """One band's table, G G^H and residuals."""
    mesh = stencils.mesh

    # Checkpointing refactors in the backward pass, so that memory holds one frequency's factors, not all.
    @jax.checkpoint
    def one(frequency: tuple[Any, Any, Array, Array]) -> tuple[Array, Array, Array]:
        stencil, kept, response, weights = frequency
        operator = stencil.at(model)
        factors = factorise(operator, solver) if kept is None else kept
        if isinstance(operator, Helmholtz) and not differentiable:
            fields, residual = point_fields(stencil, factors, response, model, receivers, solver)
        else:
            sources, tolerance = -response * receivers.deltas(), None if differentiable else TOLERANCE
            found = solve_factored(operator, solver, factors, sources, tolerance, backward=True)
            fields, residual = found.value, found.residual
        # On even nodes, the product of two acoustic waves is summed exactly by every second one.
        stride = 2 if isinstance(operator, Helmholtz) else 1
        rows = (fields * trailing(mesh.interior(), fields))[(slice(None, None, stride),) * mesh.ndim]
        rows = rows.reshape(-1, len(weights)) * (weights * receivers.cell)
        return stencil.felt_on(fields, grid), stride**mesh.ndim * rows.T @ jnp.conj(rows), residual

    return jax.lax.map(one, (stencils, factors, response, weights))


@partial(jit, donate_argnames="table")
def _filled(table: Array, rows: Array, first: int) -> Array:
    """The table with some rows written in place, since a copy of it may not fit in memory."""
    return jax.lax.dynamic_update_slice_in_dim(table, rows, first, 0)


def green_functions(system: System, model: Array) -> Green:
    """G for values of m on the model's grid."""
    frequencies, receivers = system.weights.shape
    if system.table is not None:
        return Green(model, system.table, np.zeros((frequencies, receivers, receivers), complex_type()))
    traced = is_traced(system.stencils, system.receivers, model)
    factors = factors_in(system, model)
    response = jnp.broadcast_to(system.response, (frequencies, 1))
    table = jnp.zeros((frequencies, *system.table_grid.shape, system.terms * receivers), complex_type())
    grams, residuals = [], []
    for band, own_factors in zip(system.bands, factors):
        rows, gram, residual = _tabulated(
            band.stencils,
            own_factors,
            band.receivers,
            system.on_mesh(model, band.mesh),
            response[band.rows],
            system.channel_weights[band.rows],
            system.table_grid,
            solver_of(system, band),
            traced,
        )
        table = table.at[band.rows].set(rows) if is_traced(rows) else _filled(table, rows, band.rows.start)
        grams.append(gram)
        residuals.append(residual.max())
    return Green(model, table, jnp.concatenate(grams), factors, jnp.stack(residuals).max())


def green_in(system: System, green: Green | None, model: Array) -> Green:
    """G in a model: the one given if it is current, and else a new one."""
    return green if green is not None and is_current(green, model) else green_functions(system, model)


def lattice_rows(system: System) -> np.ndarray:
    """The flat index in the table of each node of the lattice."""
    lattice, table = system.lattice, system.table_grid
    corner = np.round(np.subtract(lattice.origin, table.origin)[::-1] / table.spacing).astype(int)
    return np.arange(table.size).reshape(table.shape)[*map(slice, corner, corner + lattice.shape)].ravel()
