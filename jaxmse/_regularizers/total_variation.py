"""The paper's model penalty."""

import jax.numpy as jnp

from .._types.pytree import Array, pytree
from .protocols import norm, require_weights, shrink


def differences(field: Array) -> Array:
    """Forward differences along each axis, stacked first, and zero across the far edges."""
    return jnp.stack(
        [
            jnp.diff(field, axis=axis, append=jnp.take(field, jnp.array([-1]), axis))
            for axis in range(field.ndim)
        ]
    )


@pytree
class TotalVariation:
    """Isotropic total variation: weight * sum(|grad x|). `prox` and calling act on the gradient."""

    weight: Array | float = 1.0

    def __post_init__(self) -> None:
        require_weights(weight=self.weight)

    def transform(self, x: Array) -> Array:
        """The gradient of a field by differences, with one more axis in front for the direction."""
        return differences(x)

    def __call__(self, x: Array) -> Array:
        return self.weight * jnp.sum(norm(x, 0))

    def prox(self, x: Array, step: Array) -> Array:
        """Shorten the gradient x at each node by step * weight, not past zero."""
        return shrink(x, norm(x, 0), step * self.weight)
