"""The wave solve: an approximate inverse, refined to a tolerance and differentiated implicitly.

It serves `Helmholtz`, and any operator with the same members.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..._solvers.cg import default_tolerance, implicit_solve, safe_divide, transposed
from ..._solvers.compiling import jit
from ..._solvers.protocols import Solution
from ..._types.pytree import Array
from ..operators.elements import ElementMesh
from ..operators.probing import ElementSolver, StencilSolver
from .born import BornSeries
from .dissection import NestedDissection
from .helmholtz import Helmholtz, HelmholtzSolver, Stencil, trailing
from .mesh import Mesh
from .tridiagonal import BlockTridiagonal

MAX_REFINEMENTS = 10
# A refinement that leaves more than this share of the residual has met the limit of the precision.
STALLED = 0.8
# Nodes across a 2-D mesh beyond which nested dissection wins, its compilation included.
WIDE_MESH = 320


def default_solver(mesh: Mesh) -> HelmholtzSolver:
    """Direct in 2-D, iterative in 3-D."""
    if mesh.ndim == 3:
        return BornSeries()
    return BlockTridiagonal() if min(mesh.shape) <= WIDE_MESH else NestedDissection()


def solver_for(operator: Any) -> Any:
    """The default solver of an operator, or of its stencil."""
    if isinstance(operator, Helmholtz | Stencil):
        return default_solver(operator.mesh)
    return ElementSolver() if isinstance(operator.mesh, ElementMesh) else StencilSolver()


def factor_entries(mesh: Mesh, solver: HelmholtzSolver) -> float:
    """About how many complex numbers a solver holds while it factors."""
    if isinstance(solver, BlockTridiagonal):
        return mesh.size * (min(mesh.shape) + 30.0)
    return mesh.size * (25.0 if isinstance(solver, BornSeries) else 35 * math.log2(min(mesh.shape)))


def factorise(operator: Helmholtz, solver: HelmholtzSolver) -> Any:
    """The solver's factors. They only precondition, so no derivative passes through them."""
    return solver.factor(jax.lax.stop_gradient(operator))


# A wavefield solve calls the next two many times. As jitted functions they are traced once.
@partial(jit, static_argnames=("solver", "backward"))
def _refined(
    operator: Helmholtz, solver: HelmholtzSolver, factors: Any, source: Array, tolerance: Any, backward: bool
) -> Any:
    """A^-1 source, its relative residual, and the number of refinements. `backward` transposes A."""
    target = operator.mass(source)
    size = jnp.linalg.norm(target)
    apply, solve = operator.compact, partial(solver.solve, factors)
    if backward:
        apply, solve = partial(transposed, apply), partial(transposed, solve)

    def unfinished(carry: Any) -> Array:
        _, residual, before, count = carry
        left = jnp.linalg.norm(residual)
        is_falling = (count < 2) | (left < STALLED * before)
        return (left > tolerance / 4 * size) & is_falling & (count < MAX_REFINEMENTS)

    def refine(carry: Any) -> Any:
        field, residual, _, count = carry
        field = field + solve(residual)
        return field, target - apply(field), jnp.linalg.norm(residual), count + 1

    start = jnp.zeros_like(target), target, size, 0
    field, residual, _, count = jax.lax.while_loop(unfinished, refine, start)
    return field, safe_divide(jnp.linalg.norm(residual), size), count


@partial(jit, static_argnames=("solver", "backward"))
def solve_factored(
    operator: Helmholtz,
    solver: HelmholtzSolver,
    factors: Any,
    source: Array,
    tolerance: Any = None,
    backward: bool = False,
) -> Solution:
    """A^-1 source, by iterative refinement with factors already made. `backward` transposes A."""
    shape, volume = source.shape, operator.volume()
    source = source.astype(jnp.result_type(operator.omega, 1j)).reshape(*operator.shape, -1)
    tolerance = default_tolerance(source) if tolerance is None else tolerance

    def solve(vector: Array) -> Any:
        return _refined(operator, solver, factors, vector, tolerance, False)

    def solve_transposed(vector: Array) -> Any:
        if volume is None:
            return _refined(operator, solver, factors, vector, tolerance, True)
        field, *status = solve(vector / trailing(volume, vector))
        return trailing(volume, vector) * field, *status

    if backward:
        solution = implicit_solve(partial(transposed, operator), source, solve_transposed, solve, tolerance)
    else:
        solution = implicit_solve(operator, source, solve, solve_transposed, tolerance)
    return solution._replace(value=solution.value.reshape(shape))


@partial(jit, static_argnames="solver")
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
    solver = solver or solver_for(operator)
    return solve_factored(operator, solver, factorise(operator, solver), source, tolerance)
