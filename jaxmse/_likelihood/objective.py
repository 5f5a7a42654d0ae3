"""J, the negative log-likelihood of the record, and its gradient by one event's unknowns.

Each tile of the record is a complex variable about the sum of the events' coherent waves. Its variance is
the background plus each event's incoherent waves: the part of its arrivals that the physics gets wrong, and
their coda. Where an event's errors are small, J is a matched filter. Where they swamp its waves, J asks only
whether energy arrives at the right times. The errors' sizes are unknowns of J like any other.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._signal.tiling import BANDS, REDUNDANCY, one_in
from .._solvers.kernels import runs, summed
from .._types.pytree import Array, MaybeNone
from .coherent import laid_out, pulse_tiles, sum_of_terms, term_weights
from .incoherent import envelope_slopes, envelopes, incoherent_energies, shaping_of, spread_in_time
from .unknowns import Excerpt, Gate, Waves

# A tile is Student's t with twice this many degrees of freedom, so that a knock costs its logarithm.
TAIL = 4.0
# The stiffness of the limit on scatter. Without it, a blur would stand in for a coda, and lose the onset.
WALL = 30.0


class Evaluation(NamedTuple):
    """J less its value without the event, for each channel and then for the prior.

    `gradient` is that of the sum, and `pulls` that of each channel's share by its own delays, gain and turn.
    `precision` is that of the mean on the sampled tiles, and `curvature` is Fisher's information.
    """

    value: Array
    gradient: Array
    pulls: Array
    precision: Array
    curvature: Array | MaybeNone = None


def tile_cost(power: Array, variance: Array, xp: Any = jnp) -> Array:
    """Each tile's share of J, for the power of its residual: r^H C^-1 r + log det C, with a heavy tail."""
    # `log1p` takes several times as long.
    return ((TAIL + 1) * xp.log(1 + power / (TAIL * variance)) + xp.log(variance)) / REDUNDANCY


def prior_terms(gate: Gate, values: Array, shot: Array | bool, xp: Any = jnp) -> Array:
    """The priors on an event's unknowns, as deviations whose half sum of squares is their share of J."""
    parts = gate.unknowns.split(values)
    errors = (values[gate.unknowns.errors] - gate.centre) / gate.spread
    too_wide = WALL * xp.maximum(parts["scatter"] - gate.widest, 0)
    return xp.concatenate([errors, too_wide, *gate.source.prior(gate, parts, shot, xp)])


def _power(parts: Array) -> Array:
    return parts[:, 0] ** 2 + parts[:, 1] ** 2


class Sample(NamedTuple):
    """The `tiles` (channel, tile) of an excerpt that a fit sums J over, with their `weights` and `costs`.

    They are all of the pulses' tiles, and one in the gate's `step` of the others, where only a smooth coda
    lies. Each phase's pulse begins at its entry of `places`. The `residual` is (channel, real or imaginary,
    band, tile).
    """

    tiles: Array
    places: Array
    weights: Array
    residual: Array
    variance: Array
    costs: Array

    @classmethod
    def of(cls, gate: Gate, waves: Waves, excerpt: Excerpt) -> "Sample":
        tiles, places, weights = _sampled_tiles(gate, waves)
        residual, variance, live = (
            jnp.take_along_axis(values, tiles[:, None], -1, mode="clip") for values in excerpt
        )
        residual = jnp.stack([residual.real, residual.imag], axis=1)
        return cls(tiles, places, weights * live, residual, variance, tile_cost(_power(residual), variance))


def _sampled_tiles(gate: Gate, waves: Waves) -> tuple[Array, Array, Array]:
    """`Sample.tiles`, `Sample.places`, and how many tiles each stands for."""
    length, starts = gate.pulse_length, gate.tiles.start + waves.starts
    if gate.step == 1:
        return np.arange(gate.stretch)[None], starts, np.ones((), np.float32)
    # Each phase has a block of tiles, which begins with its pulse unless the block before still lasts.
    packed = length * np.arange(len(starts))[:, None]
    blocks = packed + jax.lax.cummax(starts - packed)
    others = np.arange(gate.stretch - len(starts) * length)[one_in(gate.step)]
    others += length * jnp.sum((blocks - packed)[..., None] <= others, axis=0)
    tiles = jnp.concatenate([*(blocks[..., None] + np.arange(length)), others], axis=1)
    weights = np.where(np.arange(tiles.shape[1]) < len(starts) * length, 1, gate.step)
    return tiles, packed + starts - blocks, weights.astype(np.float32)


def evaluate(gate: Gate, waves: Waves, sample: Sample, values: Array) -> Evaluation:
    """J for one event against the rest, and its gradient.

    Autodiff takes the gradient through the small factors. The chain through the many tiles is written out,
    which takes half the time.
    """
    unknowns = gate.unknowns

    def factors(values: Array, nudges: Array, heard: Array) -> tuple[Array, Array, Array, Array]:
        parts = unknowns.split(values) | {"delay": nudges[:-2], "gain": nudges[-2], "turn": nudges[-1]}
        prior = jnp.sum(prior_terms(gate, values, waves.shot) ** 2) / 2
        sizes = incoherent_energies(gate, waves, parts)
        return pulse_tiles(gate, waves, parts, heard), sizes, shaping_of(waves, parts), prior

    nudges = jnp.zeros((unknowns.size - unknowns.own, len(waves.coherent)), values.dtype)
    weights, pull_weights_back = jax.vjp(lambda values: term_weights(gate, unknowns.split(values)), values)
    (pulses, sizes, shaping, prior), pull_back = jax.vjp(
        factors, values, nudges, sum_of_terms(waves, weights)
    )
    shapes = envelopes(gate, shaping, sample.tiles)
    # The first phase's place is the same on every channel, which spares it a gather.
    count, first = sample.tiles.shape[-1], gate.tiles if gate.step == 1 else slice(0, gate.pulse_length)
    left = sample.residual - jnp.pad(pulses[0], [(0, 0)] * 3 + [(first.start, count - first.stop)])
    left -= laid_out(pulses[1:], sample.places[1:], count)
    power, variance = _power(left), sample.variance + spread_in_time(sizes, shapes)
    costs = summed((sample.weights * (tile_cost(power, variance) - sample.costs)).reshape(len(left), -1))

    precision = 2 * (TAIL + 1) / REDUNDANCY * sample.weights / (TAIL * variance + power)
    by_mean = -precision[:, None] * left
    later = [
        runs(by_mean, place[:, None, None], gate.pulse_length) for place in sample.places[1 : len(pulses)]
    ]
    by_pulses = jnp.stack([by_mean[..., first], *later])
    by_variance = TAIL * (precision / 2 - sample.weights / variance / REDUNDANCY)
    by_sizes = jnp.stack([summed(by_variance * shape[:, :, None]) for shape in shapes])
    by_arrival, by_coda = (
        sum(size[:, :, band, None] * by_variance[:, band] for band in range(BANDS)) for size in sizes
    )
    slopes = envelope_slopes(gate, shaping, sample.tiles)
    by_shaping = jnp.stack([summed(by_arrival * arrival + by_coda * coda) for arrival, coda in slopes])
    gradient, pulls, by_heard = pull_back((by_pulses, by_sizes, by_shaping, jnp.ones_like(prior)))
    gradient += pull_weights_back(waves.terms.reshape(len(weights), -1) @ by_heard.ravel())[0]
    return Evaluation(jnp.append(costs, prior), gradient, pulls, precision)
