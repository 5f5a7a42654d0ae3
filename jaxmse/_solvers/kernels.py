"""Small array operations, in the forms that XLA runs fastest on a CPU.

It vectorises neither complex arithmetic nor sums, nor a gather of single elements. So large arrays hold their
real and imaginary parts apart, a sum is a product, and a gather takes whole runs.
"""

from collections.abc import Callable, Iterable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._types.pytree import Array


def in_blocks(program: Callable[..., Any], rows: tuple[Any, ...], size: int) -> Any:
    """A program's results for any number of rows of its arguments. Blocks of one `size` compile once."""
    count = len(jax.tree.leaves(rows)[0])
    blocks = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    results = [program(*jax.tree.map(lambda column, block=block: column[block], rows)) for block in blocks]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def phasors(angles: Array) -> Array:
    """exp(i angles)."""
    return jax.lax.complex(jnp.cos(angles), jnp.sin(angles))


def added(terms: Iterable[Array]) -> Array:
    """The sum of a few arrays, one by one."""
    return cast(Array, sum(terms))


def summed(values: Array) -> Array:
    """The sum over the last axis."""
    return values @ np.ones(values.shape[-1], values.dtype)


def as_complex(pairs: Array) -> Array:
    """Complex numbers from a last axis on which real and imaginary parts alternate."""
    pairs = pairs.reshape(*pairs.shape[:-1], -1, 2)
    return jax.lax.complex(pairs[..., 0], pairs[..., 1])


def split_matrix(matrix: Array) -> Array:
    """A complex matrix (n, *more) as the real one (2 n, real or imaginary, *more) of `split_product`."""
    xp = matrix.__array_namespace__()
    of_real, of_imaginary = xp.stack([matrix.real, matrix.imag], 1), xp.stack([-matrix.imag, matrix.real], 1)
    return xp.concatenate([of_real, of_imaginary])


def split_product(values: Array, matrix: Array) -> Array:
    """Complex `values` (..., n) times a `split_matrix`, as (..., real or imaginary, *more)."""
    return jnp.tensordot(jnp.concatenate([values.real, values.imag], axis=-1), matrix, 1)


def runs(values: Array, first: Array, count: int) -> Array:
    """`count` entries of each row of `values`, from its own `first`, with zeros beyond the row's ends.

    `first` broadcasts against the rows.
    """
    length = values.shape[-1]
    first = jnp.clip(first, -count, length)
    begins = count + first + length * np.arange(values.size // length).reshape(values.shape[:-1])
    line = jnp.pad(values.ravel(), count)
    taken = jax.vmap(lambda begin: jax.lax.dynamic_slice(line, (begin,), (count,)))(begins.ravel())
    places = first[..., None] + np.arange(count)
    return jnp.where((places >= 0) & (places < length), taken.reshape(*begins.shape, count), 0)
