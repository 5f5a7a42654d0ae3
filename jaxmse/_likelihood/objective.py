"""J, the negative log-likelihood of the record, which fits events and gives their covariance.

Each tile of the record is a complex variable about the sum of the events' coherent waves. Its variance is
the background plus each event's incoherent waves: the part of its arrivals that the physics gets wrong, and
their coda. Where an event's errors are small, J is a matched filter. Where they swamp its waves, J asks only
whether energy arrives at the right times. The errors' sizes are unknowns of J like any other.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._signal.tiling import BANDS, REDUNDANCY
from .._solvers.compiling import small_jit
from .._types.pytree import Array
from .unknowns import BEFORE, Excerpt, Gate, Parts, Waves

# A tile is Student's t with twice this many degrees of freedom, so that a knock costs its logarithm.
TAIL = 4.0
# The stiffness of the limit on scatter. Without it, a blur would stand in for a coda, and lose the onset.
WALL = 30.0
# The width of the shortest pulse's power, in tiles.
PULSE_WIDTH = 0.6


class Evaluation(NamedTuple):
    """J less its value without the event, for each channel and then for the prior.

    `gradient` is that of the sum, and `pulls` that of each channel's share by its own delays, gain and turn.
    `mean` and `variance` are what the event adds to the tiles, and `curvature` is Fisher's information.
    """

    value: Array
    gradient: Array
    pulls: Array
    mean: Array
    variance: Array
    curvature: Array = None


def tile_cost(residual: Array, variance: Array, xp: Any = jnp) -> Array:
    """Each tile's share of J: r^H C^-1 r + log det C, with a heavy tail."""
    power = residual.real**2 + residual.imag**2
    # `log1p` takes several times as long.
    return ((TAIL + 1) * xp.log(1 + power / (TAIL * variance)) + xp.log(variance)) / REDUNDANCY


def coherent_share(gate: Gate, parts: Parts, xp: Any = jnp) -> Array:
    """The share of each phase's amplitude, (phase, frequency), that survives its scatter in time."""
    blur = (gate.omega * xp.exp(parts["scatter"])[:, None]) ** 2
    return xp.exp(-(blur + xp.logaddexp(0, parts["share"])[:, None]) / 2)


def delays(waves: Waves, parts: Parts) -> Array:
    """How much later each arrival is than the waves have it, as (phase, channel)."""
    moved: Array = sum(step * slowness for step, slowness in zip(parts["move"], waves.slowness))
    return moved + parts["shift"] + parts["delay"].reshape(len(moved), -1)


def mean_tiles(gate: Gate, waves: Waves, parts: Parts) -> Array:
    """The event's coherent waves in the gate, as (channel, band, tile)."""
    heard = sum(weight * term for weight, term in zip(gate.source.tensor(parts), waves.response))
    heard += sum(step * slope for step, slope in zip(parts["move"], waves.slopes))
    source = gate.source.emitted(gate, parts) * coherent_share(gate, parts)
    angle = delays(waves, parts)[..., None] * gate.omega
    spectra: Array = sum(heard * source[:, None] * jax.lax.complex(jnp.cos(angle), -jnp.sin(angle)))
    if gate.partner is not None:
        # The turn stays zero, so no other derivative passes through the partner.
        spectra += (parts["turn"] * gate.turn)[:, None] * jax.lax.stop_gradient(spectra)[gate.partner]
    spectra *= (waves.coherent * jnp.exp(parts["gain"]))[:, None]
    bands = jnp.stack([spectra[:, first : first + gate.length] for first in gate.firsts], 1)
    return jnp.fft.ifft(bands * gate.filters) * gate.carriers


def energies(gate: Gate, waves: Waves, parts: Parts, xp: Any = jnp) -> tuple[Array, Array]:
    """The energy of each arrival, (phase, channel, band), and its incoherent part."""
    tensor, source = gate.source.tensor(parts), gate.source.emitted(gate, parts, xp)[:, None]
    pattern = waves.energy.reshape(*waves.energy.shape[:-2], -1) @ xp.outer(tensor, tensor).ravel()
    pattern *= xp.exp(2 * parts["gain"])[:, None] * xp.exp(parts["colour"]).reshape(-1, 1, BANDS)
    power = waves.weights * (source.real**2 + source.imag**2)
    whole = power.sum(axis=-1)[:, None]
    lost = (power * (1 - coherent_share(gate, parts, xp) ** 2)[:, None]).sum(axis=-1)[:, None]
    return pattern * whole, pattern * xp.where(waves.coherent[:, None] > 0, lost, whole)


def envelopes(gate: Gate, parts: Parts, tiles: Array, lag: Array, xp: Any = jnp) -> tuple[Array, Array]:
    """The power of each phase's arrival and of its coda, at `tiles` of the stretch that are `lag` after it.

    Both have about unit area, and tails that fall as a power.
    """
    scatter, rate = xp.exp(parts["scatter"])[:, None, None], xp.exp(-parts["decay"])[:, None, None]
    width = xp.sqrt(PULSE_WIDTH**2 + scatter**2)
    # Scattering delays energy. No path is much faster than the first arrival's.
    bell = 1 / (1 + xp.square((lag - scatter) / width) / 7)
    arrival = 0.44 / width * bell * xp.square(bell * bell)
    onset = lag / xp.sqrt(lag * lag + xp.square(2 * width))
    rise = (1 + onset) / 2
    coda = rise * rise * rise * gate.source.coda_fall(parts, lag * onset * rate, xp)
    around_arrival, around_coda = gate.source.leakage(gate, tiles, lag, rate, xp)
    return arrival + around_arrival, (coda + around_coda) * rate


def variance_tiles(gate: Gate, waves: Waves, parts: Parts) -> Array:
    """The event's incoherent power in its stretch."""
    (whole, lost), tiles = energies(gate, waves, parts), np.arange(gate.stretch, dtype=np.float32)
    lag = tiles - BEFORE - (waves.arrivals + delays(waves, parts))[..., None]
    arrival, coda = envelopes(gate, parts, tiles, lag)
    whole *= jnp.exp(parts["coda"])[:, None, None]
    return sum(lost[..., None] * arrival[:, :, None] + whole[..., None] * coda[:, :, None])


def prior_terms(gate: Gate, values: Array, shot: Array, xp: Any = jnp) -> Array:
    """The priors on an event's unknowns, as deviations whose half sum of squares is their share of J."""
    parts = gate.unknowns.split(values)
    errors = (values[gate.unknowns.errors] - gate.centre) / gate.spread
    too_wide = WALL * xp.maximum(parts["scatter"] - gate.widest, 0)
    return xp.concatenate([errors, too_wide, *gate.source.prior(gate, parts, shot, xp)])


def objective(gate: Gate, waves: Waves, excerpt: Excerpt, parts: Parts) -> tuple[Array, Array, Array]:
    """What an event adds to each channel's share of J, to the tiles' mean and to their variance."""
    mean, added = mean_tiles(gate, waves, parts), variance_tiles(gate, waves, parts)
    padded = jnp.pad(mean, [(0, 0), (0, 0), (BEFORE, gate.stretch - gate.tiles.stop)])
    change = tile_cost(excerpt.residual - padded, excerpt.variance + added)
    change -= tile_cost(excerpt.residual, excerpt.variance)
    return (excerpt.live * change).sum(axis=(1, 2)), mean, added


@small_jit
def evaluate(gate: Gate, waves: Waves, excerpt: Excerpt, values: Array) -> Evaluation:
    """J for one event against the rest, and its gradient."""
    unknowns = gate.unknowns

    def total(values: Array, nudges: Array) -> Any:
        parts = unknowns.split(values) | {"delay": nudges[:-2], "gain": nudges[-2], "turn": nudges[-1]}
        costs, *tiles = objective(gate, waves, excerpt, parts)
        costs = jnp.append(costs, jnp.sum(prior_terms(gate, values, waves.shot) ** 2) / 2)
        return costs.sum(), (costs, *tiles)

    nudges = jnp.zeros((unknowns.size - unknowns.own, len(waves.coherent)), values.dtype)
    (gradient, pulls), (costs, mean, variance) = jax.grad(total, (0, 1), has_aux=True)(values, nudges)
    return Evaluation(costs, gradient, pulls, mean, variance)
