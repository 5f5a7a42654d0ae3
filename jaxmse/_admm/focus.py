"""Lines 5-8: the inner loop, which focuses the source."""

from typing import Any

import jax
import jax.numpy as jnp

from .._regularizers.adapter import with_regularizer
from .._regularizers.berhu import Berhu
from .._regularizers.protocols import Penalty
from .._solvers.cg import unit_scale
from .._solvers.compiling import jit
from .._types.errors import InputError, one_of
from .._types.image import SourceImage
from .._types.pytree import Array, MaybeNone, pytree, static
from .assimilation import assimilated_source, damped_inverse
from .shrinkage import COUPLINGS, coupled_prox, is_on_grid, magnitudes

MOST_ITERATIONS, TOLERANCE = 300, 2e-3


@pytree
class Imaging:
    """The inner loop's problem: G as `columns` (frequency, node, term, receiver) and d as `data`.

    Both are weighted. `nodes` index the survey's search lattice, and `points` are their positions.
    `multiplier` is v / lambda at the nodes, or zero.
    """

    columns: Array
    data: Array
    nodes: Array
    points: Array | MaybeNone
    multiplier: Array | float = 0.0


@pytree
class InnerLoop:
    """The options of `focus_source`, and the `shape` of the lattice if the prox is to see it."""

    threshold: Array | float
    penalty_ratio: Array | float
    tolerance: Array | float
    coupling: str = static()
    iterations: int = static()
    momentum: bool = static()
    shape: tuple[int, ...] | None = static(default=None)


@jit
def focused(imaging: Imaging, regularizer: Any, loop: InnerLoop) -> tuple[Array, ...]:
    """The fields of a `SourceImage` that follow its points."""
    shape, coupling = imaging.columns.shape[:3], loop.coupling
    columns = imaging.columns.reshape(shape[0], -1, imaging.columns.shape[-1])
    inverse = damped_inverse(columns.mT @ columns.conj(), loop.penalty_ratio)

    def assimilate(source: Array, data: Array) -> Array:
        return jax.vmap(assimilated_source)(columns, inverse, data, source)

    zero = jnp.zeros(shape, columns.dtype)
    # Regularizers see a first image whose peak is one, whatever the units of the traces.
    size = unit_scale(imaging.data)
    scale = size * jnp.maximum(magnitudes(assimilate(zero, imaging.data / size), coupling).max(), 1e-30)

    def iterate(previous: Array, ahead: Array, _: Array, count: Array, __: Array) -> Any:
        unshrunk = assimilate(ahead, imaging.data / scale) + imaging.multiplier / scale
        source = coupled_prox(unshrunk, regularizer, loop.threshold, coupling, loop.shape).astype(
            columns.dtype
        )
        push = count / (count + 3) if loop.momentum else 0
        now, before = jax.lax.stop_gradient((source, ahead))
        change = jnp.linalg.norm(now - before) / jnp.maximum(jnp.linalg.norm(now), 1e-30)
        return source, source + push * (source - previous), unshrunk, count + 1, change

    # Checkpointing keeps only each iteration's sources for a gradient.
    @jax.checkpoint
    def unless_converged(carry: Any, _: None) -> Any:
        return jax.lax.cond(carry[-1] > loop.tolerance, iterate, lambda *held: held, *carry), None

    start = zero, zero, zero, 0 * scale, jnp.inf + 0 * scale
    (source, _, unshrunk, _, change), _ = jax.lax.scan(unless_converged, start, length=loop.iterations)
    images = magnitudes(source, coupling), magnitudes(unshrunk, coupling)
    return *(scale * part for part in (source, unshrunk, *images)), change


def require_plain(regularizer: Any) -> None:
    """Raise if a source regularizer needs the lattice, which nodes that are picked here and there lack."""
    if is_on_grid(regularizer):
        raise InputError(
            f"{type(regularizer).__name__} has a transform or is on_grid, and here the source is held on "
            "scattered nodes; use algorithm='admm' or admm.focus, or a prox that acts on each value alone."
        )


def focus_source(
    imaging: Imaging,
    regularizer: Penalty | None = None,
    *,
    coupling: str = "time",
    threshold: Array | float = 0.3,
    penalty_ratio: Array | float = 0.2,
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
    regularizer = Berhu() if regularizer is None else regularizer
    require_plain(regularizer)
    loop = InnerLoop(threshold, penalty_ratio, tolerance, coupling, int(iterations), momentum)
    image = with_regularizer(regularizer, lambda held: focused(imaging, held, loop))
    # Positions stay out of single precision, which cannot hold UTM coordinates.
    return SourceImage(imaging.nodes, imaging.points, *image)


def focus_with(imaging: Imaging, choices: Any) -> SourceImage:
    """`focus_source` with the regularizer and the options of some `Choices`."""
    return focus_source(
        imaging,
        choices.source_regularizer,
        coupling=choices.coupling,
        threshold=choices.threshold,
        penalty_ratio=choices.penalty_ratio,
        iterations=choices.inner_iterations,
        momentum=choices.momentum,
    )
