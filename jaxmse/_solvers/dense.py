"""Small dense linear algebra that is safe under `vmap`, `scan` and threads.

On a CPU, jaxlib deals a batch of decompositions out to XLA's threads and waits on one of them. As many such
calls at once as there are cores wait on one another for ever. So these take one matrix at a time.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from .._types.pytree import Array
from .compiling import full_precision

POWER_STEPS = 30


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """Of one matrix."""
    return sequential_vmap(jnp.linalg.inv)(matrix)


@inverse.defjvp
@full_precision
def _inverse_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = inverse(*primals)
    return value, -value @ tangents[0] @ value


def inverses(matrices: Array) -> Array:
    """Of each matrix (..., n, n)."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    return jax.lax.map(inverse, flat).reshape(matrices.shape)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def pseudo_inverse(matrix: Array, cutoff: float) -> Array:
    """Of one matrix, without the singular values under the share `cutoff` of the largest."""
    return sequential_vmap(partial(jnp.linalg.pinv, rtol=cutoff))(matrix)


@pseudo_inverse.defjvp
@full_precision
def _pseudo_derivative(cutoff: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's, for a constant rank."""
    (matrix,), (change,) = primals, tangents
    value, turned = pseudo_inverse(matrix, cutoff), change.conj().T
    off_range = value @ value.conj().T @ (turned - turned @ matrix @ value)
    off_domain = (turned - value @ matrix @ turned) @ value.conj().T @ value
    return value, off_range + off_domain - value @ change @ value


def solve_positive(matrix: Array, vector: Array) -> Array:
    """The solution of one positive definite system by Gauss-Jordan elimination, or NaN if it is not one."""

    def eliminate(row: Array, system: Array) -> Array:
        pivot = system[row] / jnp.where(system[row, row] > 0, system[row, row], jnp.nan)
        is_pivot = jnp.arange(len(system))[:, None] == row
        return jnp.where(is_pivot, pivot, system - system[:, row, None] * pivot)

    return jax.lax.fori_loop(0, len(matrix), eliminate, jnp.column_stack([matrix, vector]))[:, -1]


def largest_eigenvalue(gram: Array) -> Array:
    """Of each Hermitian matrix (..., n, n), by power iteration, which is quicker than a decomposition."""
    scale = jnp.maximum(jnp.abs(gram).max(axis=(-2, -1), keepdims=True), 1e-36)

    def step(vector: Any, _: None) -> tuple[Any, Any]:
        image = gram / scale @ vector
        length = jnp.sqrt(jnp.sum(image.real**2 + image.imag**2, axis=-2, keepdims=True) + 1e-36)
        return image / length, length

    phases = jnp.exp(1j * jnp.arange(gram.shape[-1]) ** 2).astype(jnp.result_type(gram, 1j))
    start = phases[:, None] + 0 * gram[..., :1]
    return (scale * jax.lax.scan(step, start, length=POWER_STEPS)[1][-1])[..., 0, 0]
