"""Lines 3 and 7: the data-assimilated wavefield, of which the inner loop needs only A u.

For a source b it satisfies A u = b + G^H (G G^H + eta I)^-1 (d - G b), with eta = lambda / mu. So these
lines run on G, and form no wavefield.
"""

import jax.numpy as jnp

from .._solvers.dense import inverses, largest_eigenvalue
from .._types.pytree import Array


def damped_inverse(gram: Array, penalty_ratio: Array | float) -> Array:
    """(gram + eta I)^-1, with eta a share of the largest eigenvalue."""
    largest = largest_eigenvalue(gram)[..., None, None]
    return inverses(gram / largest + penalty_ratio * jnp.eye(gram.shape[-1])) / largest


def assimilated_source(columns: Array, inverse: Array, data: Array, source: Array) -> Array:
    """A u at one frequency. `columns` is G transposed, and `inverse` is (G G^H + eta I)^-1."""
    misfit = inverse @ (data - source.ravel() @ columns)
    return source + jnp.conj(columns @ jnp.conj(misfit)).reshape(source.shape)
