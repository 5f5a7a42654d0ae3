"""The objective J, which fits events, counts them and gives their covariance.

Each tile of the record is a complex variable about the sum of the events' coherent waves. Its variance is
the background plus each event's incoherent waves: the part of its arrivals that the physics gets wrong, and
their coda. J is the negative log-likelihood of that, with heavy tails, plus priors.

Where an event's errors are small, J is a matched filter. Where they swamp its waves, J asks only whether
energy arrives at the right times. The errors' sizes are unknowns of J like any other.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._signal.tiling import BANDS, REDUNDANCY
from .._types.pytree import Array, pytree, static

# A tile is Student's t with twice this many degrees of freedom, so that a knock costs its logarithm.
TAIL = 4.0
# Tiles kept before a gate, for the precursors of the filter.
BEFORE = 4
# The spread of the isotropic share of a tensor, and of a shot's share that is not isotropic.
ISOTROPY = 0.25


@dataclass(frozen=True)
class Form:
    """The shape of an event's unknowns, which stand in one vector.

    move, shift: changes of position and of origin time, in wavelengths and in tiles.
    tensor: coefficients of the source terms.
    pulses: a free signature, as the real and then the imaginary parts of a row of short pulses.
    corner, phase: of a Brune pulse, which stands where there are no `pulses`.
    scatter: the logarithm of each phase's spread of arrival times, in tiles.
    share: the logit of the share of its energy that is incoherent even so.
    coda, decay: the logarithms of its coda's energy, over its own, and duration, in tiles.
    colour: the logarithm of a further factor on the incoherent energy, for each phase and band.
    delay, gain, turn: changes to all stations' terms. They stay zero, and serve for their derivatives.
    """

    ndim: int
    terms: int
    phases: int
    pulses: int

    @cached_property
    def slices(self) -> dict[str, slice]:
        brune, phases = int(not self.pulses), self.phases
        sizes = {"move": self.ndim, "shift": 1, "tensor": self.terms, "pulses": 2 * self.pulses}
        sizes |= {"corner": brune, "phase": brune, "scatter": phases, "share": phases, "coda": phases}
        sizes |= {"decay": phases, "colour": phases * BANDS, "delay": phases, "gain": 1, "turn": 1}
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends)}

    @property
    def own(self) -> int:
        """How many unknowns are the event's own. The stations' follow them."""
        return self.slices["delay"].start

    @property
    def size(self) -> int:
        return self.slices["turn"].stop

    @property
    def errors(self) -> slice:
        """The unknowns whose prior is centred on what is typical of the record."""
        return slice(self.slices["corner"].start, self.own)

    def split(self, unknowns: Array) -> dict[str, Array]:
        return {name: unknowns[part] for name, part in self.slices.items()}


@pytree
class Frame:
    """What is the same for every event of a record. Times are in tiles, and `omega` in radians a tile.

    `synthesis` (band, frequency, tile) turns each band's frequencies, from its entry in `firsts`, into a
    gate. A `stretch` of tiles around the gate is fitted. `basis` (pulse, frequency) makes a free signature,
    whose pulses have the relative sizes `room`. `centre` and `spread` are the prior of the errors.
    """

    omega: Array
    synthesis: Array
    basis: Array
    room: Array
    centre: Array
    spread: Array
    partner: Array
    turn: Array
    form: Form = static()
    firsts: tuple[int, ...] = static()
    stretch: int = static()


@pytree
class Waves:
    """An event's waves about its present place, timed from each channel's gate and scaled to its size.

    `response`, `slopes` and `slowness` are as in `Linear`, for a move in wavelengths. `curvature`, if given,
    is the second derivative that goes with `slopes`. `arrivals` are in tiles. `energy` (phase, channel,
    band, term, term) is a quadratic form in the tensor, and `weights` (phase, band, frequency) say how the
    signature's power enters it. `coherent` is zero for channels whose waveform cannot be predicted.
    """

    response: Array
    slopes: Array
    slowness: Array
    arrivals: Array
    energy: Array
    weights: Array
    coherent: Array
    shot: Array
    curvature: Array = None


class Excerpt(NamedTuple):
    """A stretch of tiles without one event: what the others leave, its variance, and what was recorded."""

    residual: Array
    variance: Array
    live: Array


class Evaluation(NamedTuple):
    """J for each channel, less its value without the event, with its gradient and expected curvature.

    The prior's share stands as a last channel. `mean` and `variance` are what the event adds to the tiles.
    """

    value: Array
    gradient: Array
    curvature: Array
    mean: Array
    variance: Array


def tile_cost(residual: Array, variance: Array, xp: Any = jnp) -> Array:
    """Each tile's share of J: r^H C^-1 r + log det C, with a heavy tail."""
    power = residual.real**2 + residual.imag**2
    return ((TAIL + 1) * xp.log1p(power / (TAIL * variance)) + xp.log(variance)) / REDUNDANCY


def signature(frame: Frame, parts: dict[str, Array], xp: Any = jnp) -> Array:
    """The source's spectrum, for a unit size."""
    if frame.form.pulses:
        real, imaginary = parts["pulses"].reshape(2, -1)
        return (real + 1j * imaginary) @ frame.basis
    return xp.exp(1j * parts["phase"]) / (1 + 1j * frame.omega * xp.exp(-parts["corner"])) ** 2


def coherent_share(frame: Frame, parts: dict[str, Array], xp: Any = jnp) -> Array:
    """The share of each phase's amplitude, (phase, frequency), that survives its scatter in time."""
    blur = (frame.omega * xp.exp(parts["scatter"])[:, None]) ** 2
    return xp.exp(-(blur + xp.logaddexp(0, parts["share"])[:, None]) / 2)


def _tensor(frame: Frame, parts: dict[str, Array]) -> Array:
    """A free signature carries the event's size, and its tensor only a direction."""
    tensor = parts["tensor"]
    return tensor / (tensor @ tensor) ** 0.5 if frame.form.pulses else tensor


def _delays(waves: Waves, parts: dict[str, Array]) -> Array:
    moved = sum(step * slowness for step, slowness in zip(parts["move"], waves.slowness))
    return moved + parts["shift"] + parts["delay"][:, None]


def mean_tiles(frame: Frame, waves: Waves, unknowns: Array) -> Array:
    """The event's coherent waves in its gate, as (channel, band, tile)."""
    parts = frame.form.split(unknowns)
    slopes = waves.slopes
    if waves.curvature is not None:
        slopes = slopes + jnp.tensordot(parts["move"], waves.curvature, 1) / 2
    heard = sum(weight * term for weight, term in zip(_tensor(frame, parts), waves.response))
    heard += sum(step * slope for step, slope in zip(parts["move"], slopes))
    source = signature(frame, parts) * coherent_share(frame, parts) * jnp.exp(parts["gain"])
    angle = _delays(waves, parts)[..., None] * frame.omega
    spectra = sum(heard * source[:, None] * jax.lax.complex(jnp.cos(angle), -jnp.sin(angle)))
    if frame.partner is not None:
        spectra += parts["turn"] * frame.turn[:, None] * spectra[frame.partner]
    spectra *= waves.coherent[:, None]
    count = frame.synthesis.shape[1]
    return jnp.stack(
        [spectra[:, first : first + count] @ matrix for first, matrix in zip(frame.firsts, frame.synthesis)], 1
    )


def energies(frame: Frame, waves: Waves, parts: dict[str, Array], xp: Any = jnp) -> tuple[Array, Array]:
    """The energy of each arrival, (phase, channel, band), and its incoherent part."""
    tensor, source = _tensor(frame, parts), signature(frame, parts, xp)
    pattern = waves.energy.reshape(*waves.energy.shape[:3], -1) @ xp.outer(tensor, tensor).ravel()
    pattern *= xp.exp(2 * parts["gain"] + parts["colour"]).reshape(-1, 1, BANDS)
    power = waves.weights * (source.real**2 + source.imag**2)
    whole = power.sum(axis=-1)[:, None]
    lost = (power * (1 - coherent_share(frame, parts, xp) ** 2)[:, None]).sum(axis=-1)[:, None]
    return pattern * whole, pattern * xp.where(waves.coherent[:, None] > 0, lost, whole)


def variance_tiles(frame: Frame, waves: Waves, unknowns: Array, count: int) -> Array:
    """The event's incoherent power in `count` tiles from the start of its stretch."""
    parts = frame.form.split(unknowns)
    whole, lost = energies(frame, waves, parts)
    lag = np.arange(count, dtype=np.float32) - BEFORE - (waves.arrivals + _delays(waves, parts))[..., None]
    # A pulse is 0.6 tiles wide. Both shapes have unit area, and tails that fall as a power.
    width = jnp.sqrt(0.36 + jnp.exp(2 * parts["scatter"]))[:, None, None]
    decay = jnp.exp(parts["decay"])[:, None, None]
    arrival = 0.44 / width / (1 + (lag / width) ** 2 / 7) ** 5
    onset = lag / jnp.sqrt(lag**2 + 4 * width**2)
    coda = ((1 + onset) / 2) ** 3 / decay / (1 + lag * onset / (3 * decay)) ** 4
    whole *= jnp.exp(parts["coda"])[:, None, None]
    return sum(lost[..., None] * arrival[:, :, None] + whole[..., None] * coda[:, :, None])


def prior_terms(frame: Frame, waves: Waves, unknowns: Array) -> Array:
    """The priors, as deviations whose half sum of squares is their share of J."""
    form = frame.form
    parts = form.split(unknowns)
    tensor = parts["tensor"]
    terms = [(unknowns[form.errors] - frame.centre) / frame.spread]
    if form.pulses:
        pulses = parts["pulses"].reshape(2, -1)
        terms += [(2**0.5 * pulses / frame.room).ravel() / jnp.linalg.norm(pulses), 10 * (tensor @ tensor - 1)[None]]
    else:
        direction, sphere = tensor / jnp.linalg.norm(tensor), np.float32([1, 1, 1, 0, 0, 0]) / 3**0.5
        odd = jnp.where(waves.shot, direction - sphere, sphere * (direction @ sphere))
        # What no channel hears is given no size.
        terms += [odd / ISOTROPY, tensor / 2]
    return jnp.concatenate(terms)


def _in_stretch(frame: Frame, mean: Array) -> Array:
    return jnp.pad(mean, [(0, 0)] * (mean.ndim - 1) + [(BEFORE, frame.stretch - BEFORE - mean.shape[-1])])


def objective(frame: Frame, waves: Waves, unknowns: Array, residual: Array, variance: Array, live: Array) -> Array:
    """J of tiles that `residual` and `variance` describe with the event in, and the event's priors."""
    return jnp.sum(live * tile_cost(residual, variance)) + jnp.sum(prior_terms(frame, waves, unknowns) ** 2) / 2


def _derivatives(function: Any, unknowns: Array, chosen: np.ndarray) -> tuple[Array, Array]:
    """A function's value, and its derivatives by the chosen unknowns along a second axis."""
    along = np.eye(len(unknowns), dtype=unknowns.dtype)[chosen]
    return jax.vmap(lambda one: jax.jvp(function, (unknowns,), (one,)), out_axes=(None, 1))(along)


@jax.jit
def evaluate(frame: Frame, waves: Waves, excerpt: Excerpt, unknowns: Array) -> Evaluation:
    """J for one event against the rest, with Fisher's information for its curvature."""
    form, gate = frame.form, frame.synthesis.shape[-1]
    every = np.arange(form.size)
    shaping = np.delete(every, np.arange(form.slices["coda"].start, form.own))
    mean, mean_slopes = _derivatives(partial(mean_tiles, frame, waves), unknowns, shaping)
    added, added_slopes = _derivatives(partial(variance_tiles, frame, waves, count=frame.stretch), unknowns, every)
    residual, variance, live = excerpt.residual - _in_stretch(frame, mean), excerpt.variance + added, excerpt.live
    costs, pull_back = jax.vjp(tile_cost, residual, variance)
    by_residual, by_variance = pull_back(jnp.broadcast_to(live, costs.shape))

    def products(slopes: Array, weights: Array, pull: Array) -> Array:
        """For each channel, slopes W slopes' with slopes pull as a last row."""
        root = jnp.sqrt(weights)
        rows = jnp.concatenate([slopes * root[:, None], (pull / jnp.where(root > 0, root, 1))[:, None]], axis=1)
        rows = rows.reshape(*rows.shape[:2], -1)
        return (rows @ rows.mT)[..., :-1]

    inside = (..., slice(BEFORE, BEFORE + gate))
    # These weights bound the heavy tail's curvature from above, so that a full step does not overshoot.
    precision = (2 * (TAIL + 1) / REDUNDANCY * live / (TAIL * variance + jnp.abs(residual) ** 2))[inside]
    coherent = products(
        jnp.concatenate([mean_slopes.real, mean_slopes.imag], axis=-1),
        jnp.concatenate([precision] * 2, axis=-1),
        jnp.concatenate([-by_residual[inside].real, by_residual[inside].imag], axis=-1),
    )
    total = products(added_slopes, TAIL / (TAIL + 2) / REDUNDANCY * live / variance**2, by_variance)
    spread = np.eye(form.size + 1, dtype=np.float32)[:, [*shaping, form.size]]
    total += spread @ coherent @ spread[:-1, :-1].T
    prior = prior_terms(frame, waves, unknowns)
    slopes = jax.jacfwd(partial(prior_terms, frame, waves))(unknowns)
    value = (live * (costs - tile_cost(excerpt.residual, excerpt.variance))).sum(axis=(1, 2))
    return Evaluation(
        jnp.append(value, prior @ prior / 2),
        jnp.concatenate([total[:, -1], (prior @ slopes)[None]]),
        jnp.concatenate([total[:, :-1], (slopes.T @ slopes)[None]]),
        mean,
        variance_tiles(frame, waves, unknowns, frame.stretch + gate),
    )
