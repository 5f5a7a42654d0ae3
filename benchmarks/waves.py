"""Acoustic waves by finite differences in time: a solver that shares nothing with jaxmse's."""

import jax
import jax.numpy as jnp
import numpy as np

SPACING, STEP, SPONGE = 4.0, 0.0005, 45
# The second derivative to sixth order.
WEIGHTS = np.array([2, -27, 270, -490, 270, -27, 2], np.float32) / 180 / SPACING**2


def _laplacian(field):
    """Under a free surface in the first row, about which the field is odd."""
    padded = jnp.pad(jnp.concatenate([-field[3:0:-1], field]), ((0, 3), (3, 3)))
    rows, columns = field.shape
    return sum(
        weight * (padded[k : k + rows, 3:-3] + padded[3:-3, k : k + columns])
        for k, weight in enumerate(WEIGHTS)
    )


@jax.jit
def _march(squares, damping, sources, wavelets, down, across):
    def advance(fields, amplitudes):
        before, now = fields
        force = _laplacian(now) + (sources[0].T * amplitudes) @ sources[1]
        return (now, (2 * now - (1 - damping) * before + squares * force) / (1 + damping)), None

    def sample(fields, amplitudes):
        heard = ((down @ fields[1]) * across).sum(axis=1)
        return jax.lax.scan(advance, fields, amplitudes)[0], heard

    return jax.lax.scan(sample, (0 * squares, 0 * squares), wavelets)[1].T


def _kernels(points, shape):
    """Windowed sincs down and across, mirrored in the surface."""

    def sinc(offsets):
        return np.sinc(offsets) * np.cos(np.pi * np.clip(offsets / 10, -0.5, 0.5)) ** 2

    x, z = points.T[..., None] / SPACING
    rows, columns = np.arange(shape[0]), np.arange(shape[1]) - SPONGE
    return sinc(rows - z) - sinc(rows + z), sinc(columns - x)


def record(velocity, receivers, positions, wavelets, dt):
    """Traces of point sources. `wavelets` (source, sample) are sampled every `STEP`, and `velocity` every
    `SPACING`.
    """
    velocity = np.pad(velocity, ((0, SPONGE), (SPONGE, SPONGE)), "edge")
    rows, columns = np.indices(velocity.shape)
    outside = np.maximum.reduce([rows - rows.max(), -columns, columns - columns.max()]) + SPONGE
    damping = 200 * STEP * (np.maximum(outside, 0) / SPONGE) ** 2
    steps = wavelets.T.reshape(-1, round(dt / STEP), len(positions)) / SPACING**2
    sources, (down, across) = _kernels(positions, velocity.shape), _kernels(receivers, velocity.shape)
    return np.asarray(_march((velocity * STEP) ** 2, damping, sources, steps, down, across), float)
