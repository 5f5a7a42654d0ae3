"""The paper's source penalty."""

import jax.numpy as jnp

from .._types.pytree import Array, pytree
from .protocols import require_weights, shrink


@pytree
class Berhu:
    """R(x) = weight * sum(|x| up to `transition`, (|x|^2 + transition^2) / (2 transition) beyond it).

    `transition` is the paper's epsilon. The inner loop scales the first image to a peak of one, and
    an event that is focused on one node is about ten. Beyond the transition, nodes share it evenly.

    >>> Berhu(transition=1.0).prox(jnp.array([0.5, 1.5, 4.0]), 1.0).round(3).tolist()
    [0.0, 0.5, 2.0]
    """

    weight: Array | float = 1.0
    transition: Array | float = 4.0

    def __post_init__(self) -> None:
        require_weights(weight=self.weight, transition=self.transition)

    def __call__(self, x: Array) -> Array:
        size = jnp.abs(x)
        return self.weight * jnp.sum(
            size + jnp.maximum(size - self.transition, 0) ** 2 / (2 * self.transition)
        )

    def prox(self, x: Array, step: Array) -> Array:
        """Soft-threshold the small values of x by step * weight, and scale down the large ones."""
        size, threshold = jnp.abs(x), step * self.weight
        knee = threshold + self.transition
        return jnp.where(size > knee, self.transition / knee * x, shrink(x, size, threshold))
