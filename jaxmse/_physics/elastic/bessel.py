"""Bessel functions of orders 0 to 3, which JAX lacks for large arguments."""

import jax.numpy as jnp
import numpy as np

from ..._types.pytree import Array

SWITCH, NODES, TERMS = 20.0, 32, 8


def bessel(x: Array) -> Array:
    """J_0 to J_3 along a first axis: by Bessel's integral, and for large x by Hankel's expansion."""
    orders = np.arange(4.0).reshape(4, *[1] * x.ndim)
    angles = np.pi * (np.arange(NODES) + 0.5) / NODES
    swing = jnp.minimum(x, SWITCH)[..., None] * np.sin(angles)
    turns = np.outer(angles, np.arange(4))
    near = jnp.moveaxis(jnp.cos(swing) @ np.cos(turns) + jnp.sin(swing) @ np.sin(turns), -1, 0) / NODES
    far, series = jnp.maximum(x, SWITCH), 1.0
    for term in range(TERMS, 0, -1):
        series = 1 + 1j * (4 * orders**2 - (2 * term - 1) ** 2) / (8 * term * far) * series
    wave = series * jnp.exp(1j * far) * np.exp(-0.5j * np.pi * (orders + 0.5))
    return jnp.where(x < SWITCH, near, jnp.sqrt(2 / (np.pi * far)) * wave.real)
