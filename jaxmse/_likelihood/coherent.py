"""An event's coherent waves: what it adds to the mean of the tiles."""

from typing import Any

import jax
import jax.numpy as jnp

from .._solvers.kernels import added, as_complex, phasors, runs, split_product
from .._types.pytree import Array
from .unknowns import Gate, Parts, Waves


def coherent_share(gate: Gate, parts: Parts, xp: Any = jnp) -> Array:
    """The share of each phase's amplitude, (phase, frequency), that survives its scatter in time."""
    blur = (gate.omega * xp.exp(parts["scatter"])[:, None]) ** 2
    return xp.exp(-(blur + xp.logaddexp(0, parts["share"])[:, None]) / 2)


def emitted_coherently(gate: Gate, parts: Parts, xp: Any = jnp) -> Array:
    """The part of an event's spectrum, for a unit size, that each phase carries coherently."""
    return gate.source.emitted(gate, parts, xp) * coherent_share(gate, parts, xp)


def delays(waves: Waves, parts: Parts) -> Array:
    """How much later each arrival is than the waves have it, as (phase, channel)."""
    moved = added(step * slowness for step, slowness in zip(parts["move"], waves.slowness))
    return moved + parts["shift"] + parts["delay"].reshape(len(moved), -1)


def term_weights(gate: Gate, parts: Parts) -> Array:
    """The factors on `Waves.terms`."""
    return jnp.concatenate([gate.source.tensor(parts), parts["move"]])


def sum_of_terms(waves: Waves, weights: Array) -> Array:
    return added(weight * term for weight, term in zip(weights, waves.terms))


def pulse_tiles(gate: Gate, waves: Waves, parts: Parts, heard: Array) -> Array:
    """Each phase's waves from its own start, as (phase, channel, real or imaginary, band, tile).

    `heard` is the `sum_of_terms`. Phases that fill the whole gate are summed into one.
    """
    delayed = phasors(-delays(waves, parts)[..., None] * gate.omega)
    spectra = as_complex(heard) * emitted_coherently(gate, parts)[:, None] * delayed
    if gate.partner is not None:
        # The turn stays zero, so no other derivative passes through the partner.
        spectra += (parts["turn"] * gate.turn)[:, None] * jax.lax.stop_gradient(spectra)[:, gate.partner]
    spectra *= (waves.coherent * jnp.exp(parts["gain"]))[:, None]
    return split_product(spectra if gate.step > 1 else spectra.sum(axis=0)[None], gate.split_synthesis)


def laid_out(pulses: Array, places: Array, count: int) -> Array:
    """The sum of `pulse_tiles` on `count` tiles, among which they begin at `places` (phase, channel)."""
    return added(runs(own, -place[:, None, None], count) for own, place in zip(pulses, places))


def mean_tiles(gate: Gate, waves: Waves, parts: Parts) -> Array:
    """The event's coherent waves in the gate, as (channel, band, tile)."""
    pulses = pulse_tiles(gate, waves, parts, sum_of_terms(waves, term_weights(gate, parts)))
    mean = pulses[0] if gate.step == 1 else laid_out(pulses, waves.starts, gate.length)
    return jax.lax.complex(mean[:, 0], mean[:, 1])
