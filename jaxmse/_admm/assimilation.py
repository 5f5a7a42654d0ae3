"""Lines 3 and 7: the data-assimilated wavefield, of which the inner loop needs only A u.

For a source b it satisfies A u = b + G^H (G G^H + eta I)^-1 (d - G b), with eta = lambda / mu. So these
lines run on G, and form no wavefield.
"""

import jax
import jax.numpy as jnp

from .._solvers.dense import inverses
from .._types.pytree import Array

POWER_STEPS = 30


def largest_eigenvalue(gram: Array) -> Array:
    """Of each matrix (..., n, n), by power iteration, which is several times quicker than a decomposition."""
    scale = jnp.maximum(jnp.abs(gram).max(axis=(-2, -1), keepdims=True), 1e-36)

    def step(vector: Array, _: None) -> tuple[Array, Array]:
        image = gram / scale @ vector
        length = jnp.sqrt(jnp.sum(image.real**2 + image.imag**2, axis=-2, keepdims=True) + 1e-36)
        return image / length, length

    start = jnp.exp(1j * jnp.arange(gram.shape[-1]) ** 2).astype(gram.dtype)[:, None] + 0 * gram[..., :1]
    return (scale * jax.lax.scan(step, start, length=POWER_STEPS)[1][-1])[..., 0, 0]


def damped_inverse(gram: Array, penalty_ratio: Array) -> Array:
    """(gram + eta I)^-1, with eta a share of the largest eigenvalue."""
    largest = largest_eigenvalue(gram)[..., None, None]
    return inverses(gram / largest + penalty_ratio * jnp.eye(gram.shape[-1])) / largest


def assimilated_source(columns: Array, inverse: Array, data: Array, source: Array) -> Array:
    """A u at one frequency. `columns` is G transposed, and `inverse` is (G G^H + eta I)^-1."""
    misfit = inverse @ (data - source.ravel() @ columns)
    return source + jnp.conj(columns @ jnp.conj(misfit)).reshape(source.shape)
