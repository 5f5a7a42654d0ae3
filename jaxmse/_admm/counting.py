"""How many sources a window needs. Peaks are added one by one, all sources slide, and the needless ones go.

This is the sliding Frank-Wolfe step of off-the-grid deconvolution, with the sparse image as its oracle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammainccinv

from .._solvers.compiling import jit
from .._solvers.dense import inverses
from .._types.pytree import Array
from .pulses import DAMPING, Fit, Pulses, blank, either, fit, slid
from .system import NODES_PER_WAVELENGTH, System
from .window import SHAPES, Window

# Noise passes for a source in this share of windows.
FALSE_ALARMS = 0.01
# A wrong model can turn this share of a source's energy into what looks like a neighbour on its arrivals.
SIDE_LOBE = 0.25
# Sources within half a wavelength and this share of the period are one event with a longer signature.
# Simultaneous ones must be a whole wavelength apart, or two of opposite sign would fit a model's errors.
SAME_TIME = 0.2
# While sources are added, one need only be worth this share of its price, since others may hide part of it.
# The adding stops after so many have been refused.
PROVISIONAL, REFUSALS = 0.5, 2
# Origin times that are tried in the length of a pulse.
DELAYS = 8


class Peaks(NamedTuple):
    """The image's peaks as `positions` (slot, axis), the brightest first, and which slots are `filled`."""

    positions: Array
    filled: Array


class Standards(NamedTuple):
    """The `chance` gain, in units of the noise's variance, and the `least_signature` of the settings."""

    chance: Array | float
    least_signature: Array


def chance_gain(system: System) -> float:
    """The gain that noise alone seldom reaches at any place and origin time, in units of its variance."""
    places = max(system.lattice.size / NODES_PER_WAVELENGTH**system.lattice.ndim, 1)
    trials = places * (round(system.period * system.bandwidth) + 1)
    # Each further term of a tensor is one more real unknown, which is half of a complex one.
    return float(gammainccinv(SHAPES + 1 + (system.terms - 1) / 2, FALSE_ALARMS / trials))


def _noise_variance(residual: Array, waves: Array) -> Array:
    """The variance of the data where each source's `waves` are, if these were noise too.

    It is a level for each frequency times one for each receiver, so a knock on one receiver sets its own bar.
    """
    own = jnp.abs(waves) ** 2
    power = jnp.abs(residual) ** 2 + own
    variance = power.mean(axis=2, keepdims=True) * power.mean(axis=1, keepdims=True)
    variance /= power.mean(axis=(1, 2), keepdims=True) + 1e-30
    return jnp.sum(own * variance, axis=(1, 2)) / (own.sum(axis=(1, 2)) + 1e-30)


def _on_arrivals(window: Window, found: Fit, waves: Array) -> Array:
    """The energy of some waves on each source's arrivals, beyond what an even spread would put there."""
    phases = (
        found.responses / (jnp.abs(found.responses) + 1e-30) * window.delays(found.pulses.times)[..., None]
    )
    along = jnp.einsum("ifr,fk->irk", phases.conj() * waves, window.shapes)
    evenly = jnp.sum(jnp.abs(waves) ** 2, axis=-1) @ jnp.sum(window.shapes**2, axis=1)
    return jnp.maximum(jnp.sum(jnp.abs(along) ** 2, axis=(1, 2)) - evenly, 0)


def _is_part_of_another(window: Window, pulses: Pulses, sizes: Array) -> Array:
    """Whether each source lies within the signature of a stronger one."""
    distances = jnp.linalg.norm(pulses.positions[:, None] - pulses.positions, axis=-1)
    lags = (pulses.times[:, None] - pulses.times) / window.period
    apart_in_time = jnp.abs(lags - jnp.round(lags)) * window.pulse_count / len(window.omega) / SAME_TIME
    apart_in_time *= len(window.omega) > 1
    close = (distances < window.wavelength * (1 - apart_in_time / 2)) & (apart_in_time < 1)
    return (close & pulses.active & (sizes[:, None] < sizes)).any(axis=1)


class Verdict(NamedTuple):
    """For each source: its `price`, its `worth` as a multiple of that, and whether it is `above_noise`."""

    price: Array
    worth: Array
    above_noise: Array


@jit
def weigh(window: Window, found: Fit, standards: Standards) -> Verdict:
    """What each source takes off the misfit, against what noise and a wrong model could in its place.

    The price has three parts: the chance gain; the residual on the source's own arrivals, so that it must
    explain more there than it leaves; and the side lobes of the other sources on those arrivals. A faint
    source is worth no more than its signature's energy over the least that is allowed.
    """
    gains = jnp.einsum(
        "ik,ikl,il->i", found.coefficients.conj(), inverses(found.spread), found.coefficients
    ).real
    waves = found.responses * found.signatures[..., None]
    chance = standards.chance * _noise_variance(found.residual, waves)
    side_lobes = SIDE_LOBE * _on_arrivals(window, found, waves.sum(axis=0) - waves)
    price = chance + _on_arrivals(window, found, found.residual) + side_lobes
    sizes = jnp.linalg.norm(found.coefficients, axis=1)
    loudness = (sizes / (standards.least_signature * sizes.max() + 1e-15)) ** 2
    worth = jnp.minimum(gains / (price + 1e-30), loudness) * ~_is_part_of_another(window, found.pulses, sizes)
    active = found.pulses.active
    return Verdict(price * active, jnp.where(active, worth, jnp.inf), gains > chance)


class Matches(NamedTuple):
    """For a plain pulse from each peak: the most that it takes off the misfit, with what tensor, and when."""

    gains: Array
    tensors: Array
    times: Array


def matches(window: Window, residual: Array, responses: Array) -> Matches:
    """The matched filter, for `responses` (peak, term, frequency, receiver)."""
    spectrum, count = window.shapes[:, 0], DELAYS * window.pulse_count
    times = window.period * np.arange(count) / count
    found = (jnp.einsum("ptfr,fr->ptf", responses.conj(), residual) * spectrum) @ window.delays(-times).T
    energies = jnp.einsum("ptfr,pufr,f->ptu", responses.conj(), responses, spectrum**2).real
    # A term that the array hardly hears is damped as a signature is.
    damping = DAMPING * jnp.trace(energies, axis1=1, axis2=2)[:, None, None] / window.terms + 1e-30
    terms = inverses(energies + damping * np.eye(window.terms)) @ found
    gains = jnp.sum(found.conj() * terms, axis=1).real
    best = jnp.take_along_axis(terms, gains.argmax(axis=1)[:, None, None], axis=2)[..., 0]
    # The terms share one signature, and so one phase.
    best = best / (jnp.abs(best).max(axis=1, keepdims=True) + 1e-30) + 1e-9
    tensors = (best * jnp.exp(-0.5j * jnp.angle(jnp.sum(best**2, axis=1, keepdims=True)))).real
    tensors /= jnp.linalg.norm(tensors, axis=1, keepdims=True)
    # A monopole's sign is left to its signature.
    tensors = tensors if window.terms > 1 else jnp.ones_like(tensors)
    return Matches(gains.max(axis=1), tensors, jnp.asarray(times)[gains.argmax(axis=1)])


class Search(NamedTuple):
    """Where the search stands.

    found, verdict: the sources so far. `trial` is what slides next: they with one more, or with one fewer.
    peak, slot: where the one more came from and went, or -1 for none.
    untried, refusals: the peaks that may still give a source, and how many have failed to.
    """

    found: Fit
    verdict: Verdict
    trial: Pulses
    peak: Array | int
    slot: Array | int
    untried: Array
    refusals: Array | int
    done: Array | bool


def _judged(window: Window, search: Search, standards: Standards) -> Search:
    """The search with its trial slid and kept, unless that has a new source which does not pay."""
    trial = slid(window, search.trial)
    verdict = weigh(window, trial, standards)
    pays = (verdict.worth[search.slot] > PROVISIONAL) & verdict.above_noise[search.slot]
    refused = (search.slot >= 0) & ~pays
    found, verdict = either(refused, (search.found, search.verdict), (trial, verdict))
    untried = search.untried & ~(refused & (np.arange(len(search.untried)) == search.peak))
    return search._replace(found=found, verdict=verdict, untried=untried, refusals=search.refusals + refused)


def _proposed(window: Window, search: Search, peaks: Peaks, responses: Array) -> Search:
    """The search with its next trial. It adds a source at the peak that best matches what is left, for as
    long as that pays. Then it drops those that are not worth their price, the worst first.
    """
    pulses, worth = search.found.pulses, search.verdict.worth
    gains, tensors, times = matches(window, search.found.residual, responses)
    peak, slot = jnp.where(search.untried, gains, -1).argmax(), pulses.active.argmin()
    new = Pulses(peaks.positions[peak], tensors[peak], times[peak], jnp.array(True))
    more = jax.tree.map(lambda column, value: column.at[slot].set(value), pulses, new)
    fewer = pulses._replace(active=jnp.asarray(pulses.active).at[worth.argmin()].set(False))
    adding = jnp.any(search.untried) & ~jnp.all(pulses.active) & (search.refusals < REFUSALS)
    return search._replace(
        trial=either(adding, more, fewer),
        peak=peak,
        slot=jnp.where(adding, slot, -1),
        untried=search.untried & adding,
        done=~adding & ~(worth.min() < 1),
    )


def counted(window: Window, peaks: Peaks, seeds: Array, standards: Standards) -> tuple[Fit, Array]:
    """The sources that a window needs, and their misfit plus their prices.

    The search begins with a source at each of the `seeds` brightest peaks.
    """
    responses = window.responses(*peaks)[:, 0]
    active = peaks.filled & (np.arange(len(peaks.filled)) < seeds)
    first = Pulses(peaks.positions, *matches(window, window.data, responses)[1:], active)
    nothing = blank(fit, window, first)
    search = jax.lax.while_loop(
        lambda search: ~search.done,
        lambda search: _proposed(window, _judged(window, search, standards), peaks, responses),
        Search(nothing, blank(weigh, window, nothing, standards), first, -1, -1, peaks.filled, 0, False),
    )
    return search.found, search.found.misfit + search.verdict.price.sum()
