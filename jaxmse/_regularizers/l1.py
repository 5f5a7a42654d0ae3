"""The L1 norm."""

import jax.numpy as jnp

from .._types.pytree import Array, pytree
from .protocols import require_weights, shrink


@pytree
class L1:
    """R(x) = weight * sum(|x|).

    >>> L1().prox(jnp.array([0.5, -3.0]), 1.0).round(3).tolist()
    [0.0, -2.0]
    """

    weight: Array | float = 1.0

    def __post_init__(self) -> None:
        require_weights(weight=self.weight)

    def __call__(self, x: Array) -> Array:
        return self.weight * jnp.sum(jnp.abs(x))

    def prox(self, x: Array, step: Array) -> Array:
        """Soft thresholding: lower each magnitude by step * weight, not past zero."""
        return shrink(x, jnp.abs(x), step * self.weight)
