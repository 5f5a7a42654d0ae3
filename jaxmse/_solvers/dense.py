"""Dense inverses that are safe to run from several threads."""

import jax
import jax.numpy as jnp

from .._types.pytree import Array


def inverses(matrices: Array) -> Array:
    """Of each matrix (..., n, n), one at a time.

    On a CPU, jaxlib deals a batch out to XLA's threads and waits on one of them. As many such calls at once
    as there are cores wait on one another for ever.
    """
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    return jax.lax.map(jnp.linalg.inv, flat).reshape(matrices.shape)
