"""Line 6: the source prox, and how it ties frequencies together. A source is (frequency, node, term)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._regularizers.protocols import norm
from .._types.pytree import Array

COUPLINGS = ("time", "group", "frequency", "mean")
# Origin times tried for each frequency, so that a pulse between two of them is still sharp.
TIME_OVERSAMPLING = 2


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


def coupled_prox(source: Array, regularizer: Any, step: Array, coupling: str) -> Array:
    """Transform across frequency, apply the prox, and transform back.

    The prox is mapped over frequencies, or over origin times, and gets one value a node: a complex one, or
    the norm of a group. A tensor's terms are a group, and under "group" so are all frequencies of a node.
    """
    matrix = frame(coupling, len(source)).astype(source.dtype)
    values = jnp.tensordot(matrix, source, 1)
    prox = jax.vmap(lambda nodes: regularizer.prox(nodes[:, 0], step)[:, None])
    if coupling == "group" or source.shape[-1] > 1:
        size = norm(values, (0, 2) if coupling == "group" else 2)
        values = values * (prox(size) / jnp.where(size > 0, size, 1))
    else:
        values = prox(values)
    return jnp.tensordot(matrix.conj().T, values, 1)
