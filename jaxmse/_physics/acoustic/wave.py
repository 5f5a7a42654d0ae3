"""The Helmholtz solve: an approximate inverse, refined to a tolerance and differentiated implicitly."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..._solvers.cg import default_tolerance, implicit_solve, safe_divide
from ..._solvers.protocols import Solution
from ..._types.pytree import Array
from .born import BornSeries
from .dissection import NestedDissection
from .helmholtz import Helmholtz, HelmholtzSolver, trailing
from .mesh import Mesh
from .tridiagonal import BlockTridiagonal

MAX_REFINEMENTS = 10
# Nodes across a 2-D mesh beyond which nested dissection wins, its compilation included.
WIDE_MESH = 320


def default_solver(mesh: Mesh) -> HelmholtzSolver:
    """Direct in 2-D, iterative in 3-D."""
    if mesh.ndim == 3:
        return BornSeries()
    return BlockTridiagonal() if min(mesh.shape) <= WIDE_MESH else NestedDissection()


def factor_entries(mesh: Mesh, solver: HelmholtzSolver) -> float:
    """About how many complex numbers a solver holds while it factors."""
    if isinstance(solver, BlockTridiagonal):
        return mesh.size * (min(mesh.shape) + 30.0)
    return mesh.size * (25.0 if isinstance(solver, BornSeries) else 35 * math.log2(min(mesh.shape)))


def factorise(operator: Helmholtz, solver: HelmholtzSolver) -> Any:
    """The solver's factors. They only precondition, so no derivative passes through them."""
    return solver.factor(jax.lax.stop_gradient(operator))


# A wavefield solve calls the next two many times. As jitted functions they are traced once.
@partial(jax.jit, static_argnames="solver")
def _refined(
    operator: Helmholtz, solver: HelmholtzSolver, factors: Any, source: Array, tolerance: Any
) -> Any:
    """A^-1 source, its relative residual, and the number of refinements."""
    target = operator.mass(source)
    size = jnp.linalg.norm(target)

    def unfinished(carry: Any) -> Array:
        return (jnp.linalg.norm(carry[1]) > tolerance / 4 * size) & (carry[2] < MAX_REFINEMENTS)

    def refine(carry: Any) -> Any:
        field = carry[0] + solver.solve(factors, carry[1])
        return field, target - operator.compact(field), carry[2] + 1

    field, residual, count = jax.lax.while_loop(unfinished, refine, (jnp.zeros_like(target), target, 0))
    return field, safe_divide(jnp.linalg.norm(residual), size), count


@partial(jax.jit, static_argnames="solver")
def solve_factored(
    operator: Helmholtz, solver: HelmholtzSolver, factors: Any, source: Array, tolerance: Any = None
) -> Solution:
    """A^-1 source, by iterative refinement with factors already made."""
    shape = source.shape
    source = source.astype(operator.stencil.volumes[0].dtype).reshape(*operator.mesh.shape, -1)
    tolerance = default_tolerance(source) if tolerance is None else tolerance
    volume = trailing(operator.volume(), source)

    def solve(vector: Array) -> Any:
        return _refined(operator, solver, factors, vector, tolerance)

    def transposed(vector: Array) -> Any:
        field, *status = solve(vector / volume)
        return volume * field, *status

    solution = implicit_solve(operator, source, solve, transposed, tolerance)
    return solution._replace(value=solution.value.reshape(shape))


@partial(jax.jit, static_argnames="solver")
def solve_helmholtz(
    operator: Helmholtz,
    source: Array,
    *,
    solver: HelmholtzSolver | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Solve A u = source. Axes of `source` after the mesh's are further right-hand sides.

    >>> import jaxmse, numpy as np
    >>> operator = jaxmse.helmholtz(jaxmse.VelocityModel(np.full((5, 5), 2000.0), 10.0), 15.0)
    >>> solution = solve_helmholtz(operator, -operator.points([[20.0, 20.0]]).deltas())
    >>> bool(solution.converged)
    True
    """
    solver = solver or default_solver(operator.mesh)
    return solve_factored(operator, solver, factorise(operator, solver), source, tolerance)
