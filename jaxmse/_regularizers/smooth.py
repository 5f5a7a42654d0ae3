"""Any smooth function as a regularizer."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp

from .._types.pytree import Array, pytree, static


@pytree
class Smooth:
    """R(x) = weight * function(x), for a real-valued, smooth, convex function.

    The prox takes accelerated gradient steps. Autodiff gives the gradient, and the step follows the
    curvature at zero and at x. A plain function given as a regularizer is wrapped in this class.

    >>> Smooth(lambda x: jnp.sum(x**2) / 2).prox(jnp.array([2.0]), 1.0).round(3).tolist()
    [1.0]
    """

    function: Callable[[Array], Array] = static()
    weight: Array | float = 1.0
    _: KW_ONLY
    iterations: int = static(default=40)

    def __call__(self, x: Array) -> Array:
        return self.weight * self.function(x)

    def prox(self, x: Array, step: Array) -> Array:
        """Minimise step * R(y) + |y - x|^2 / 2 over y, numerically."""

        def gradient(y: Array) -> Array:
            return step * jnp.conj(jax.grad(self)(y))

        def curvature(at: Array) -> Array:
            def power(_: int, vector: Array) -> Array:
                return jax.jvp(gradient, (at,), (vector / jnp.maximum(jnp.linalg.norm(vector), 1e-30),))[1]

            start = jax.random.normal(jax.random.key(0), x.shape, x.dtype)
            return jnp.nan_to_num(jnp.linalg.norm(jax.lax.fori_loop(0, 10, power, start)))

        steepest = 1 + 1.2 * jax.lax.stop_gradient(jnp.maximum(curvature(x), curvature(jnp.zeros_like(x))))
        momentum = (jnp.sqrt(steepest) - 1) / (jnp.sqrt(steepest) + 1)

        def descend(_: int, carry: Any) -> Any:
            previous, ahead = carry
            value = ahead - (ahead - x + gradient(ahead)) / steepest
            return value, value + momentum * (value - previous)

        return jax.lax.fori_loop(0, self.iterations, descend, (x, x))[0]
