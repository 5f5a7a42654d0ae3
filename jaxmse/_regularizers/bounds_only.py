"""No penalty."""

import jax.numpy as jnp

from .._types.pytree import Array, pytree


@pytree
class BoundsOnly:
    """R = 0, which leaves only the bounds that every model update obeys."""

    def __call__(self, x: Array) -> Array:
        return jnp.zeros(())

    def prox(self, x: Array, step: Array) -> Array:
        """Return x as it is."""
        return x
