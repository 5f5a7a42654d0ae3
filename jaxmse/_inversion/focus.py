"""Lines 3 and 5-8 of Algorithm 1: the inner loop, which focuses the source.

The data-assimilated wavefield for a source b satisfies A u = b + G^H (G G^H + eta I)^-1 (d - G b), with
G = P A^-1 and eta = lambda / mu. The loop only ever needs A u, so it runs on G and forms no wavefield.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._regularizers.adapter import with_regularizer
from .._regularizers.berhu import Berhu
from .._regularizers.protocols import Penalty
from .._types.errors import one_of
from .._types.pytree import Array, pytree
from .coupling import COUPLINGS, coupled_prox, magnitudes


@pytree
class Imaging:
    """The inner loop's problem: G as `columns` (frequency, node, term, receiver) and d as `data`.

    Both are weighted. `nodes` index the survey's search lattice, and `points` are their positions.
    `multiplier` is v / lambda at the nodes, or zero.
    """

    columns: Array
    data: Array
    nodes: Array
    points: Array
    multiplier: Array = 0.0


@pytree
class SourceImage:
    """The inner loop's answer at `points`: `source` after the last prox and `unshrunk` before it.

    Both are (frequency, node, term). `values` and `unshrunk_values` are their images, one number a node.
    """

    nodes: Array
    points: Array
    source: Array
    unshrunk: Array
    values: Array
    unshrunk_values: Array


def damped_inverse(gram: Array, penalty_ratio: Array) -> Array:
    """(gram + eta I)^-1, with eta a share of the largest eigenvalue."""
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(gram))
    largest = jnp.maximum(values[..., -1:], 1e-30)
    return (vectors / (jnp.maximum(values, 0) + penalty_ratio * largest)[..., None, :]) @ vectors.conj().mT


@partial(jax.jit, static_argnames=("coupling", "iterations", "momentum"))
def _focus(
    imaging: Imaging,
    regularizer: Any,
    threshold: Array,
    penalty_ratio: Array,
    coupling: str,
    iterations: int,
    momentum: bool,
) -> tuple[Array, ...]:
    shape = imaging.columns.shape[:3]
    columns = imaging.columns.reshape(shape[0], -1, imaging.columns.shape[-1])
    inverse = damped_inverse(columns.mT @ columns.conj(), penalty_ratio)

    def assimilate(matrix: Array, weighting: Array, data: Array, source: Array) -> Array:
        misfit = weighting @ (data - source.ravel() @ matrix)
        return source + jnp.conj(matrix @ jnp.conj(misfit)).reshape(source.shape)

    source_free = jax.vmap(assimilate)(columns, inverse, imaging.data, jnp.zeros(shape, columns.dtype))
    # Regularizers see a first image whose peak is one, whatever the units of the traces.
    scale = jax.lax.stop_gradient(jnp.maximum(magnitudes(source_free, coupling).max(), 1e-30))

    def iterate(carry: Any, count: Array) -> Any:
        previous, ahead, _ = carry
        unshrunk = (
            jax.vmap(assimilate)(columns, inverse, imaging.data / scale, ahead) + imaging.multiplier / scale
        )
        source = coupled_prox(unshrunk, regularizer, threshold, coupling).astype(columns.dtype)
        push = count / (count + 3) if momentum else 0
        return (source, source + push * (source - previous), unshrunk), None

    zero = jnp.zeros_like(source_free)
    (source, _, unshrunk), _ = jax.lax.scan(iterate, (zero,) * 3, np.arange(iterations, dtype=np.float32))
    source, unshrunk = scale * source, scale * unshrunk
    return source, unshrunk, magnitudes(source, coupling), magnitudes(unshrunk, coupling)


def focus_source(
    imaging: Imaging,
    regularizer: Penalty | None = None,
    *,
    coupling: str = "time",
    threshold: Array = 0.3,
    penalty_ratio: Array = 0.2,
    iterations: int = 15,
    momentum: bool = True,
) -> SourceImage:
    """Alternate data assimilation and the source prox, starting from the source-free wavefield.

    `threshold` is the prox's step, as a share of the first image's peak. `penalty_ratio` is lambda / mu, as
    a share of the largest eigenvalue of G G^H. The result is differentiable in both, in the data and in the
    regularizer's parameters.
    """
    one_of(coupling, COUPLINGS, "coupling")
    image = with_regularizer(
        Berhu() if regularizer is None else regularizer,
        lambda held: _focus(imaging, held, threshold, penalty_ratio, coupling, iterations, momentum),
    )
    # Positions stay out of single precision, which cannot hold UTM coordinates.
    return SourceImage(imaging.nodes, imaging.points, *image)
