"""Lines 3 and 5-8 of Algorithm 1: the inner loop, which focuses the source.

The data-assimilated wavefield for a source b satisfies A u = b + G^H (G G^H + eta I)^-1 (d - G b), with
G = P A^-1 and eta = lambda / mu. The loop only ever needs A u, so it runs on G and forms no wavefield.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._regularizers.adapter import with_regularizer
from .._regularizers.berhu import Berhu
from .._regularizers.protocols import Penalty
from .._types.errors import one_of
from .._types.image import SourceImage
from .._types.pytree import Array, pytree
from .coupling import COUPLINGS, coupled_prox, magnitudes

MOST_ITERATIONS, TOLERANCE = 300, 2e-3
POWER_STEPS = 30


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


def _largest_eigenvalue(gram: Array) -> Array:
    """By power iteration, which is several times quicker than a decomposition."""

    def step(vector: Array, _: None) -> tuple[Array, Array]:
        image = gram @ vector
        length = jnp.sqrt(jnp.sum(image.real**2 + image.imag**2, axis=-2, keepdims=True) + 1e-36)
        return image / length, length

    start = jnp.exp(1j * jnp.arange(gram.shape[-1]) ** 2).astype(gram.dtype)[:, None] + 0 * gram[..., :1]
    return jax.lax.scan(step, start, length=POWER_STEPS)[1][-1]


def damped_inverse(gram: Array, penalty_ratio: Array) -> Array:
    """(gram + eta I)^-1, with eta a share of the largest eigenvalue."""
    largest = _largest_eigenvalue(gram)
    return jnp.linalg.inv(gram / largest + penalty_ratio * jnp.eye(gram.shape[-1])) / largest


@partial(jax.jit, static_argnames=("coupling", "iterations", "momentum"))
def _focus(
    imaging: Imaging,
    regularizer: Any,
    threshold: Array,
    penalty_ratio: Array,
    tolerance: Array,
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

    zero = jnp.zeros(shape, columns.dtype)
    # Regularizers see a first image whose peak is one, whatever the units of the traces.
    scale = jnp.maximum(
        magnitudes(jax.vmap(assimilate)(columns, inverse, imaging.data, zero), coupling).max(), 1e-30
    )

    def iterate(previous: Array, ahead: Array, _: Array, count: Array, __: Array) -> Any:
        unshrunk = (
            jax.vmap(assimilate)(columns, inverse, imaging.data / scale, ahead) + imaging.multiplier / scale
        )
        source = coupled_prox(unshrunk, regularizer, threshold, coupling).astype(columns.dtype)
        push = count / (count + 3) if momentum else 0
        now, before = jax.lax.stop_gradient((source, ahead))
        change = jnp.linalg.norm(now - before) / jnp.maximum(jnp.linalg.norm(now), 1e-30)
        return source, source + push * (source - previous), unshrunk, count + 1, change

    def unless_converged(carry: Any, _: None) -> Any:
        return jax.lax.cond(carry[-1] > tolerance, iterate, lambda *held: held, *carry), None

    start = zero, zero, zero, 0 * scale, jnp.inf + 0 * scale
    (source, _, unshrunk, _, change), _ = jax.lax.scan(unless_converged, start, length=iterations)
    source, unshrunk = scale * source, scale * unshrunk
    return source, unshrunk, magnitudes(source, coupling), magnitudes(unshrunk, coupling), change


def focus_source(
    imaging: Imaging,
    regularizer: Penalty | None = None,
    *,
    coupling: str = "time",
    threshold: Array = 0.3,
    penalty_ratio: Array = 0.2,
    iterations: int = MOST_ITERATIONS,
    momentum: bool = True,
    tolerance: float = TOLERANCE,
) -> SourceImage:
    """Alternate data assimilation and the source prox, starting from the source-free wavefield.

    `threshold` is the prox's step, as a share of the first image's peak. `penalty_ratio` is lambda / mu, as
    a share of the largest eigenvalue of G G^H. It stops after `iterations`, or once one more would change the
    source by less than `tolerance` of itself. The result is differentiable in the threshold, the ratio, the
    data, the columns and the regularizer's parameters.
    """
    one_of(coupling, COUPLINGS, "coupling")
    image = with_regularizer(
        Berhu() if regularizer is None else regularizer,
        lambda held: _focus(
            imaging, held, threshold, penalty_ratio, tolerance, coupling, int(iterations), momentum
        ),
    )
    # Positions stay out of single precision, which cannot hold UTM coordinates.
    return SourceImage(imaging.nodes, imaging.points, *image)
