"""Preconditioned conjugate gradients, with implicit derivatives and an honest status."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._types.pytree import Array
from .compiling import full_precision
from .protocols import Solution

Linear = Callable[[Array], Array]
# A derivative is NaN if its solve misses the tolerance by this factor, and has a residual above this.
SLACK, USELESS = 2.0, 5e-3


def safe_divide(top: Array, bottom: Array) -> Array:
    """top / bottom, and zero where bottom is."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def unit_scale(values: Array) -> Array:
    """The largest magnitude, or one for zeros. Dividing by it keeps squares inside single precision."""
    largest = jnp.abs(values).max()
    return jnp.where(largest > 0, largest, 1)


def transposed(linear: Linear, values: Array) -> Array:
    """The transpose of a linear function that keeps its argument's shape, applied to some values."""
    return jax.vjp(linear, jnp.zeros_like(values))[1](values)[0]


def default_tolerance(values: Array) -> float:
    """A relative residual that the precision of `values` can reach: 2e-4 in single, 1e-11 in double."""
    return 2e-4 if jnp.finfo(values.dtype).bits == 32 else 1e-11


def implicit_solve(
    matvec: Linear,
    rhs: Array,
    solve: Callable[[Array], Any],
    solve_transposed: Callable[[Array], Any],
    tolerance: Any,
) -> Solution:
    """Differentiate a solve through its equation, so that no iterate is stored.

    Both solves return the solution, its relative residual and the iteration count. A derivative has no
    status to report a failure in, so a solve for one that falls far short gives NaN.
    """

    def with_status(method: Callable[[Array], Any], checked: bool) -> Callable[[Any, Array], Any]:
        def run(_: Any, vector: Array) -> Any:
            scale = unit_scale(vector)
            value, residual, iterations = method(vector / scale)
            scale *= (
                jnp.where(residual <= jnp.maximum(SLACK * tolerance, USELESS), 1, jnp.nan) if checked else 1
            )
            return value * scale, (residual, iterations.astype(residual.dtype))

        return run

    # JAX solves a tangent with the function that gave the value. Under a custom root it gets one of its own.
    def tangent_solve(linear: Linear, target: Array) -> Array:
        return jax.lax.custom_linear_solve(
            linear, target, with_status(solve, True), with_status(solve_transposed, True), has_aux=True
        )[0]

    value, status = jax.lax.custom_root(
        lambda guess: matvec(guess) - rhs,
        jnp.zeros_like(rhs),
        lambda *_: with_status(solve, False)(None, rhs),
        tangent_solve,
        has_aux=True,
    )
    residual, iterations = jax.lax.stop_gradient(status)
    return Solution(value, residual, iterations.astype(int), residual <= tolerance)


@full_precision
def conjugate_gradient(
    matvec: Linear,
    rhs: Array,
    *,
    preconditioner: Linear | None = None,
    tolerance: float | None = None,
    max_iterations: int = 200,
) -> Solution:
    """Solve a Hermitian positive definite system. The residual reported is recomputed from the solution.

    >>> solution = conjugate_gradient(lambda x: jnp.array([2.0, 4.0]) * x, jnp.ones(2))
    >>> solution.value.round(3).tolist(), bool(solution.converged)
    ([0.5, 0.25], True)
    """
    tolerance = default_tolerance(rhs) if tolerance is None else tolerance
    return iterated(matvec, rhs, preconditioner or (lambda residual: residual), tolerance, max_iterations)


def iterated(
    matvec: Linear,
    rhs: Array,
    precondition: Linear,
    tolerance: float,
    max_iterations: int,
    recheck: bool = True,
) -> Solution:
    """`conjugate_gradient`. Without `recheck`, the true residual is left to the caller."""

    def solve(target: Array) -> Any:
        size = jnp.linalg.norm(target)

        def unfinished(carry: Any) -> Array:
            # The recurrence drifts from the true residual, so it aims below the tolerance.
            return (jnp.linalg.norm(carry[1]) > tolerance / 2 * size) & (carry[4] < max_iterations)

        def iterate(carry: Any) -> Any:
            value, residual, direction, previous, count = carry
            improved = precondition(residual)
            product = jnp.vdot(residual, improved).real
            direction = improved + safe_divide(product, previous) * direction
            image = matvec(direction)
            length = safe_divide(product, jnp.vdot(direction, image).real)
            return value + length * direction, residual - length * image, direction, product, count + 1

        zero = jnp.zeros_like(target)
        value, residual, *_, count = jax.lax.while_loop(
            unfinished, iterate, (zero, target, zero, 0 * size, 0)
        )
        residual = target - matvec(value) if recheck else residual
        return value, safe_divide(jnp.linalg.norm(residual), size), count

    def solve_transposed(target: Array) -> Any:
        value, *status = solve(jnp.conj(target))
        return jnp.conj(value), *status

    return implicit_solve(matvec, rhs, solve, solve_transposed, tolerance)
