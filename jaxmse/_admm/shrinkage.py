"""Line 6: the source prox, and how it ties frequencies together. A source is (frequency, node, term)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._regularizers.protocols import norm
from .._solvers.primal_dual import minimise_regularized
from .._types.pytree import Array

COUPLINGS = ("time", "group", "frequency", "mean")
# Origin times tried for each frequency, so that a pulse between two of them is still sharp.
TIME_OVERSAMPLING = 2
# The prox of a penalty with a transform, such as TV, takes so many steps of its own.
PRIMAL_DUAL_STEPS = 50


def frame(coupling: str, count: int) -> np.ndarray:
    """The matrix (slice, frequency) from spectra to the values that are penalised."""
    if coupling == "time":
        slices = TIME_OVERSAMPLING * count
        return np.exp(2j * np.pi * np.outer(np.arange(slices), np.arange(count)) / slices) / np.sqrt(slices)
    return np.full((1, count), count**-0.5) if coupling == "mean" else np.eye(count)


def magnitudes(source: Array, coupling: str) -> Array:
    """For each node, the largest value that the prox sees: the source image."""
    xp = np if isinstance(source, np.ndarray) else jnp
    values = xp.tensordot(frame(coupling, len(source)).astype(source.dtype), source, 1)
    power = (values.real**2 + values.imag**2).sum(axis=-1)
    power = power.sum(axis=0) if coupling == "group" else power.max(axis=0)
    # Most nodes are exactly zero, where a bare root has no derivative.
    return xp.where(power == 0, 0, xp.sqrt(xp.where(power == 0, 1, power)))


def is_on_grid(regularizer: Any) -> bool:
    """Whether a source regularizer asks for the whole image on its lattice."""
    return hasattr(regularizer, "transform") or bool(getattr(regularizer, "on_grid", False))


def coupled_prox(
    source: Array, regularizer: Any, step: Array | float, coupling: str, shape: Any = None
) -> Array:
    """Transform across frequency, apply the prox, and transform back.

    The prox is mapped over frequencies, or over origin times, and gets one value a node: a complex one, or
    the norm of a group. A tensor's terms are a group, and under "group" so are all frequencies of a node.
    The nodes have a lattice's `shape`, if one is given. A penalty with a `transform` acts on their sizes.
    """
    matrix, has_transform = (
        frame(coupling, len(source)).astype(source.dtype),
        hasattr(regularizer, "transform"),
    )
    values = jnp.tensordot(matrix, source, 1)

    @jax.vmap
    def prox(nodes: Array) -> Array:
        image, options = nodes.reshape(shape or -1), {"tolerance": 0.0, "max_iterations": PRIMAL_DUAL_STEPS}
        if has_transform:
            return minimise_regularized(1.0, image, regularizer, step, (0, jnp.inf), **options).value.ravel()
        return regularizer.prox(image, step).ravel()

    if coupling == "group" or source.shape[-1] > 1 or has_transform:
        size = norm(values, (0, 2) if coupling == "group" else 2)
        values = values * (prox(size)[..., None] / jnp.where(size > 0, size, 1))
    else:
        values = jnp.asarray(prox(values))[..., None]
    return jnp.tensordot(matrix.conj().T, values, 1)
