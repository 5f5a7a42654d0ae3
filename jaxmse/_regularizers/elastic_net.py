"""The elastic net."""

import jax.numpy as jnp

from .._types.pytree import Array, pytree
from .protocols import require_weights, shrink


@pytree
class ElasticNet:
    """R(x) = weight * sum(|x| + ridge * |x|^2 / 2)."""

    weight: Array | float = 1.0
    ridge: Array | float = 0.1

    def __post_init__(self) -> None:
        require_weights(weight=self.weight, ridge=self.ridge)

    def __call__(self, x: Array) -> Array:
        return self.weight * jnp.sum(jnp.abs(x) + self.ridge * jnp.abs(x) ** 2 / 2)

    def prox(self, x: Array, step: Array) -> Array:
        """Soft-threshold x by step * weight, and scale down what is left."""
        return shrink(x, jnp.abs(x), step * self.weight) / (1 + step * self.weight * self.ridge)
