"""A diagonal quadratic with bounds and a regularizer, by the primal-dual method of Chambolle and Pock."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._types.pytree import Array
from .compiling import jit
from .protocols import Solution

CHECK_EVERY = 25


@partial(jit, static_argnames="max_iterations")
def minimise_regularized(
    curvature: Array,
    target: Array,
    regularizer: Any,
    strength: Array,
    bounds: tuple[Array, Array],
    *,
    tolerance: float = 1e-3,
    max_iterations: int = 3000,
) -> Solution:
    """Minimise sum(curvature * (x - target)^2) / 2 + strength * R(x), with x within bounds.

    `curvature` should be positive and average about one. The residual is the relative change of x over the
    last 25 iterations.
    """
    extra = regularizer.extra_fields(target.ndim) if hasattr(regularizer, "extra_fields") else 0

    def transform(fields: Array) -> Array:
        if not hasattr(regularizer, "transform"):
            return fields[0]
        return regularizer.transform(fields[0], fields[1:]) if extra else regularizer.transform(fields[0])

    start = jnp.zeros((1 + extra, *target.shape), target.dtype).at[0].set(jnp.clip(target, *bounds))

    def transposed(dual: Array) -> Array:
        return jax.linear_transpose(transform, start)(dual)[0]

    def power(_: int, vector: Array) -> Array:
        return transposed(transform(vector / jnp.linalg.norm(vector)))

    rough = jax.random.normal(jax.random.key(0), start.shape, start.dtype)
    size = jax.lax.stop_gradient(jnp.sqrt(1.1 * jnp.linalg.norm(jax.lax.fori_loop(0, 30, power, rough))))
    # The quadratic is strongly convex, which favours a short primal step and a long dual one.
    primal_step, dual_step = 0.2 / size, 5 / size

    def iterate(_: int, carry: Any) -> Any:
        fields, dual = carry
        moved = fields - primal_step * transposed(dual)
        fitted = (moved[0] + primal_step * curvature * target) / (1 + primal_step * curvature)
        moved = moved.at[0].set(jnp.clip(fitted, *bounds))
        dual = dual + dual_step * transform(2 * moved - fields)
        return moved, dual - dual_step * regularizer.prox(dual / dual_step, strength / dual_step)

    def block(fields: Array, dual: Array, _: Array, count: Array) -> Any:
        moved, dual = jax.lax.fori_loop(0, CHECK_EVERY, iterate, (fields, dual))
        before, after, first = jax.lax.stop_gradient((fields[0], moved[0], start[0]))
        change = jnp.linalg.norm(after - before) / jnp.maximum(jnp.linalg.norm(first), 1e-30)
        return moved, dual, change, count + CHECK_EVERY

    # A scan, unlike a while loop, can be differentiated in reverse.
    @jax.checkpoint
    def unless_converged(carry: Any, _: None) -> Any:
        return jax.lax.cond(carry[2] > tolerance, block, lambda *held: held, *carry), None

    first = (start, jnp.zeros_like(transform(start)), jnp.asarray(jnp.inf, start.dtype), 0)
    fields, _, change, count = jax.lax.scan(
        unless_converged, first, length=-(-max_iterations // CHECK_EVERY)
    )[0]
    return Solution(fields[0], change, count, change <= tolerance)
