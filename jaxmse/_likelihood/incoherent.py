"""An event's incoherent waves: what it adds to the variance of the tiles."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._signal.tiling import BANDS
from .._solvers.kernels import added
from .._types.pytree import Array
from .coherent import coherent_share, delays
from .unknowns import BEFORE, Gate, Parts, Waves

# The width of the shortest pulse's power, in tiles.
PULSE_WIDTH = 0.6
# The unknowns that shape an envelope, beside its arrival.
SHAPING = "scatter", "decay", "tail"


def energies(gate: Gate, waves: Waves, parts: Parts, xp: Any = jnp) -> tuple[Array, Array]:
    """The energy of each arrival, (phase, channel, band), and its incoherent part."""
    tensor, source = gate.source.tensor(parts), gate.source.emitted(gate, parts, xp)[:, None]
    pattern = waves.energy.reshape(*waves.energy.shape[:-2], -1) @ xp.outer(tensor, tensor).ravel()
    pattern *= xp.exp(2 * parts["gain"])[:, None] * xp.exp(parts["colour"]).reshape(-1, 1, BANDS)
    power = waves.weights * (source.real**2 + source.imag**2)
    whole = power.sum(axis=-1)[:, None]
    lost = (power * (1 - coherent_share(gate, parts, xp) ** 2)[:, None]).sum(axis=-1)[:, None]
    return pattern * whole, pattern * xp.where(waves.coherent[:, None] > 0, lost, whole)


def incoherent_energies(gate: Gate, waves: Waves, parts: Parts) -> Array:
    """The incoherent energy of each arrival and that of its coda, as (2, phase, channel, band)."""
    whole, lost = energies(gate, waves, parts)
    return jnp.stack([lost, whole * jnp.exp(parts["coda"])[:, None, None]])


def shaping_of(waves: Waves, parts: Parts) -> Array:
    """Each arrival's time in the gate, and the source's `SHAPING` unknowns, as (kind, phase, channel)."""
    arrivals = waves.arrivals + delays(waves, parts)
    own = [parts[name][:, None] for name in SHAPING if len(parts[name])]
    return jnp.stack(jnp.broadcast_arrays(arrivals, *own))


def envelopes(gate: Gate, shaping: Iterable[Array], tiles: Array) -> tuple[Array, Array]:
    """The power of each arrival and of its coda, as (phase, channel, tile), at some tiles of the stretch.

    Both have about unit area, and tails that fall as a power.
    """
    arrivals, scatter, decay, *tail = (values[..., None] for values in shaping)
    lag, scatter, rate = (tiles - BEFORE).astype(arrivals.dtype) - arrivals, jnp.exp(scatter), jnp.exp(-decay)
    squared_width = PULSE_WIDTH**2 + scatter**2
    sharpness = jax.lax.rsqrt(squared_width)
    # Scattering delays energy. No path is much faster than the first arrival's.
    bell = 1 / (1 + jnp.square((lag - scatter) * sharpness) / 7)
    arrival = 0.44 * sharpness * bell * jnp.square(bell * bell)
    onset = lag * jax.lax.rsqrt(lag * lag + 4 * squared_width)
    rise = (1 + onset) / 2
    coda = rise * rise * rise * gate.source.coda_fall(lag * onset * rate, *tail)
    around_arrival, around_coda = gate.source.leakage(gate, tiles, lag, rate)
    return arrival + around_arrival, (coda + around_coda) * rate


def envelope_slopes(gate: Gate, shaping: Array, tiles: Array) -> list[tuple[Array, Array]]:
    """The derivatives of `envelopes` by each kind of `shaping`."""

    def slopes(kind: int) -> tuple[Array, Array]:
        def changed(values: Array) -> tuple[Array, Array]:
            return envelopes(gate, [*shaping[:kind], values, *shaping[kind + 1 :]], tiles)

        return jax.jvp(changed, (shaping[kind],), (jnp.ones_like(shaping[kind]),))[1]

    return [slopes(kind) for kind in range(len(shaping))]


def spread_in_time(sizes: Array, shapes: tuple[Array, Array]) -> Array:
    """`incoherent_energies` laid out by their `envelopes`, as (channel, band, tile)."""
    by_phase = sizes[0][..., None] * shapes[0][:, :, None] + sizes[1][..., None] * shapes[1][:, :, None]
    return added(by_phase)


def variance_tiles(gate: Gate, waves: Waves, parts: Parts) -> Array:
    """The event's incoherent power in its stretch."""
    shapes = envelopes(gate, shaping_of(waves, parts), np.arange(gate.stretch))
    return spread_in_time(incoherent_energies(gate, waves, parts), shapes)
