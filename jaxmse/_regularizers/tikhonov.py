"""First-order Tikhonov smoothing."""

import jax.numpy as jnp

from .._types.pytree import Array, pytree
from .protocols import require_weights
from .total_variation import differences


@pytree
class Tikhonov:
    """weight * sum(|grad x|^2) / 2. `prox` and calling act on the gradient."""

    weight: Array | float = 30.0

    def __post_init__(self) -> None:
        require_weights(weight=self.weight)

    def transform(self, x: Array) -> Array:
        """The gradient of a field by differences, with one more axis in front for the direction."""
        return differences(x)

    def __call__(self, x: Array) -> Array:
        return self.weight * jnp.sum(x**2) / 2

    def prox(self, x: Array, step: Array) -> Array:
        """Scale down a gradient x by 1 + step * weight."""
        return x / (1 + step * self.weight)
