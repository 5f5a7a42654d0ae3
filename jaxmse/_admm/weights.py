"""What each frequency of each window counts for, in placing its events and in correcting the model."""

from functools import partial

import jax
import jax.numpy as jnp

from .._solvers.cg import safe_divide, unit_scale
from .._solvers.compiling import jit
from .._types.pytree import Array
from .system import System

# A frequency's signal is taken to be at least this share of its noise, and its error that of this share of
# the mean signal.
LEAST_SIGNAL, LEAST_ERROR = 0.1, 0.05


def spectral_weights(system: System, number: Array | int) -> tuple[Array, Array]:
    """For each frequency of a window, one over its likely error, and the size of its signal.

    Both are for data that are scaled to a peak of one. The error is the noise, plus a share of the signal
    that grows with frequency, as the effect of a wrong traveltime does. Low frequencies thus lead where they
    are clean, and a poor model skips fewer cycles.
    """
    data = system.by_window(system.data)[..., number]
    scaled = data / unit_scale(data)
    power = jnp.sum(scaled.real**2 + scaled.imag**2, axis=1)
    # Events that overlap make the spectrum ragged.
    power = jnp.convolve(jnp.pad(power, 1, "edge"), jnp.array([0.25, 0.5, 0.25]), "valid") + 1e-12
    noise = 0.0 if system.noise is None else system.by_window(system.noise)[:, number] / unit_scale(data)
    noise_power = jnp.minimum(noise**2, power)
    signal = power - (1 - LEAST_SIGNAL) * noise_power
    error = noise_power + (signal + LEAST_ERROR * signal.mean()) * (system.omega / system.omega[-1]) ** 2
    return jax.lax.rsqrt(error), jnp.sqrt(signal)


@jit
def model_weights(system: System, membership: Array) -> Array:
    """The weights (frequency, window) of squared residuals in line 11, of which the largest is one.

    Loud and faint events count alike. A window with no event counts for nothing, since its waves have no
    source that would test the model.
    """
    data = system.by_window(system.data)
    weights = jax.vmap(partial(spectral_weights, system), out_axes=1)(jnp.arange(system.window_count))[0]
    if system.is_cut:
        energies = jnp.sum(weights[:, None] ** 2 * jnp.abs(data / unit_scale(data)) ** 2, axis=(0, 1))
        weights = weights**2 * safe_divide(membership.sum(axis=0), energies)
        return weights / unit_scale(weights)
    return (weights / weights.max()) ** 2
