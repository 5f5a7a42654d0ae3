"""The objective J, which fits events, counts them and gives their covariance.

Each tile of the record is a complex variable about the sum of the events' coherent waves. Its variance is
the background plus each event's incoherent waves: the part of its arrivals that the physics gets wrong, and
their coda. J is the negative log-likelihood of that, with heavy tails, plus priors.

Where an event's errors are small, J is a matched filter. Where they swamp its waves, J asks only whether
energy arrives at the right times. The errors' sizes are unknowns of J like any other.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._signal.tiling import BANDS, REDUNDANCY
from .._solvers.compiling import small_jit
from .._types.pytree import Array, pytree, static

# A tile is Student's t with twice this many degrees of freedom, so that a knock costs its logarithm.
TAIL = 4.0
# Tiles kept before a gate, for the precursors of the filter.
BEFORE = 4
# The spread of the isotropic share of a tensor, and of a shot's share that is not isotropic.
ISOTROPY = 0.25
# Under a free signature J does not depend on the length of the tensor. This stiffness keeps that near one.
UNIT_TENSOR = 10.0
# The stiffness of the limit on scatter. Without it, a blur would stand in for a coda, and lose the onset.
WALL = 30.0


@dataclass(frozen=True)
class Form:
    """The shape of an event's unknowns, which stand in one vector.

    move, shift: changes of position and of origin time, in wavelengths and in tiles.
    tensor: coefficients of the source terms.
    pulses: a free signature, as the real and then the imaginary parts of a row of short pulses.
    corner, phase: of a Brune pulse, which stands where there are no `pulses`.
    balance, fade: with a Brune pulse, the logarithms of a factor on the first phase and its inverse on the
        last, and of each phase's further loss at the top of the band. They stand for errors of Q and of site.
    scatter: the logarithm of each phase's spread of arrival times, in tiles.
    share: the logit of the share of its energy that is incoherent even so.
    coda, decay: the logarithms of its coda's energy, over its own, and duration, in tiles.
    tail: with a Brune pulse, the logarithm of the power, less one, with which the coda falls at last.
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
        sizes |= {
            "corner": brune,
            "phase": brune,
            "balance": brune,
            "fade": brune * phases,
            "scatter": phases,
            "share": phases,
            "coda": phases,
        }
        sizes |= {
            "decay": phases,
            "tail": brune,
            "colour": phases * BANDS,
            "delay": phases,
            "gain": 1,
            "turn": 1,
        }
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

    `windows`, `firsts`, `filters` and `carriers` are the tiling's, and `partner` and `turn` the layout's.
    A `stretch` of tiles around the gate is fitted. `basis` (pulse, frequency) makes a free signature,
    whose pulses have the relative sizes `room`. `centre` and `spread` are the prior of the errors,
    which rises steeply beyond the `widest` scatter.
    """

    omega: Array
    filters: Array
    carriers: Array
    basis: Array
    room: Array
    centre: Array
    spread: Array
    widest: Array
    partner: Array
    turn: Array
    windows: Array
    form: Form = static()
    firsts: tuple[int, ...] = static()
    stretch: int = static()

    @property
    def gate(self) -> int:
        return self.filters.shape[-1]


@pytree
class Waves:
    """An event's waves about its present place, timed from each channel's gate and scaled to its size.

    `response`, `slopes` and `slowness` are as in `Linear`, for a move in wavelengths. `arrivals` are in
    tiles. `energy` (phase, channel,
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


class Excerpt(NamedTuple):
    """A stretch of tiles without one event: what the others leave, its variance, and what was recorded."""

    residual: Array
    variance: Array
    live: Array


class Evaluation(NamedTuple):
    """J less its value without the event, for each channel and then for the prior, and its expected
    curvature.

    `gradient` is that of the sum, and `pulls` that of each channel's share by its own delays, gain and turn.
    `mean` and `variance` are what the event adds to the tiles.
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
    return ((TAIL + 1) * xp.log1p(power / (TAIL * variance)) + xp.log(variance)) / REDUNDANCY


def signature(frame: Frame, parts: dict[str, Array], xp: Any = jnp) -> Array:
    """The source's spectrum, for a unit size."""
    if frame.form.pulses:
        real, imaginary = parts["pulses"].reshape(2, -1)
        return (real + 1j * imaginary) @ frame.basis
    return xp.exp(1j * parts["phase"]) / (1 + 1j * frame.omega * xp.exp(-parts["corner"])) ** 2


def tilts(frame: Frame) -> Array:
    """The derivatives of the logarithm of each phase's amplitude by `balance` and `fade`."""
    phases, rising = frame.form.phases, frame.omega / frame.omega[-1]
    balance = np.linspace(1, -1, phases, dtype=np.float32)[:, None] * (phases > 1)
    return [balance + 0 * rising, *(-own[:, None] * rising for own in np.eye(phases, dtype=np.float32))]


def emitted(frame: Frame, parts: dict[str, Array], xp: Any = jnp) -> Array:
    """The signature as each phase carries it, as (phase, frequency)."""
    if frame.form.pulses:
        return signature(frame, parts, xp) * np.ones((frame.form.phases, 1), np.float32)
    return signature(frame, parts, xp) * xp.exp(
        sum(value * tilt for value, tilt in zip([*parts["balance"], *parts["fade"]], tilts(frame)))
    )


def coherent_share(frame: Frame, parts: dict[str, Array], xp: Any = jnp) -> Array:
    """The share of each phase's amplitude, (phase, frequency), that survives its scatter in time."""
    blur = (frame.omega * xp.exp(parts["scatter"])[:, None]) ** 2
    return xp.exp(-(blur + xp.logaddexp(0, parts["share"])[:, None]) / 2)


def _tensor(frame: Frame, parts: dict[str, Array]) -> Array:
    """A free signature carries the event's size, and its tensor only a direction."""
    tensor = parts["tensor"]
    return tensor / (tensor @ tensor) ** 0.5 if frame.form.pulses else tensor


def delays(waves: Waves, parts: dict[str, Array]) -> Array:
    """How much later each arrival is than the waves have it, as (phase, channel)."""
    moved: Array = sum(step * slowness for step, slowness in zip(parts["move"], waves.slowness))
    return moved + parts["shift"] + parts["delay"].reshape(len(moved), -1)


def phase_spectra(frame: Frame, waves: Waves, parts: dict[str, Array]) -> Array:
    """The event's coherent waves, as (phase, channel, frequency)."""
    heard = sum(weight * term for weight, term in zip(_tensor(frame, parts), waves.response))
    heard += sum(step * slope for step, slope in zip(parts["move"], waves.slopes))
    source = emitted(frame, parts) * coherent_share(frame, parts)
    angle = delays(waves, parts)[..., None] * frame.omega
    spectra = heard * source[:, None] * jax.lax.complex(jnp.cos(angle), -jnp.sin(angle))
    if frame.partner is not None:
        spectra += (parts["turn"] * frame.turn)[:, None] * spectra[:, frame.partner]
    return spectra * (waves.coherent * jnp.exp(parts["gain"]))[:, None]


def mean_tiles(frame: Frame, waves: Waves, parts: dict[str, Array]) -> Array:
    """Those waves in the gate, as (channel, band, tile)."""
    spectra: Array = sum(phase_spectra(frame, waves, parts))
    return (
        jnp.fft.ifft(
            jnp.stack([spectra[:, first : first + frame.gate] for first in frame.firsts], 1) * frame.filters
        )
        * frame.carriers
    )


def energies(frame: Frame, waves: Waves, parts: dict[str, Array], xp: Any = jnp) -> tuple[Array, Array]:
    """The energy of each arrival, (phase, channel, band), and its incoherent part."""
    tensor, source = _tensor(frame, parts), emitted(frame, parts, xp)[:, None]
    pattern = waves.energy.reshape(*waves.energy.shape[:3], -1) @ xp.outer(tensor, tensor).ravel()
    pattern *= xp.exp(2 * parts["gain"])[:, None] * xp.exp(parts["colour"]).reshape(-1, 1, BANDS)
    power = waves.weights * (source.real**2 + source.imag**2)
    whole = power.sum(axis=-1)[:, None]
    lost = (power * (1 - coherent_share(frame, parts, xp) ** 2)[:, None]).sum(axis=-1)[:, None]
    return pattern * whole, pattern * xp.where(waves.coherent[:, None] > 0, lost, whole)


def shapes(
    frame: Frame, tiles: Array, lag: Array, scatter: Array, decay: Array, tail: Array, *, xp: Any = jnp
) -> tuple[Array, Array]:
    """The power of each phase's arrival and of its coda, at `tiles` of the stretch that are `lag` after
    it.
    """
    # A pulse is 0.6 tiles wide. Both shapes have unit area, and tails that fall as a power.
    square, rate = (0.36 + xp.exp(2 * scatter))[:, None, None], xp.exp(-decay)[:, None, None]
    # Scattering delays energy. No path is much faster than the first arrival's.
    late = lag - xp.exp(scatter)[:, None, None]
    bell, onset = 1 / (1 + late * late / (7 * square)), lag / xp.sqrt(lag * lag + 4 * square)
    rise, power = (1 + onset) / 2, xp.exp(tail[0]) if len(tail) else 3
    fall = 1 / (1 + lag * onset * rate / power)
    coda = rise * rise * rise * (xp.exp((power + 1) * xp.log(fall)) if len(tail) else xp.square(fall * fall))
    if frame.form.pulses:
        # A full wavefield outlasts its gate, and what comes later is folded back into it.
        gate = frame.gate
        inside = (tiles >= BEFORE) & (tiles < BEFORE + gate)
        coda += inside * xp.square(xp.square(1 / (1 + xp.maximum(lag + gate, 0) * rate / 3)))
    arrival = 0.44 / xp.sqrt(square) * bell * xp.square(bell * bell)
    if not frame.form.pulses:
        # The band's edges ring, before an arrival too.
        ringing = 1 / (1 + lag * lag / 9)
        ringing = ringing * ringing * ringing
        arrival, coda = 0.85 * arrival + 0.042 * ringing, coda + 0.02 * ringing
    return arrival, coda * rate


def variance_tiles(frame: Frame, waves: Waves, parts: dict[str, Array], count: int) -> Array:
    """The event's incoherent power in `count` tiles from the start of its stretch."""
    (whole, lost), tiles = energies(frame, waves, parts), np.arange(count, dtype=np.float32)
    lag = tiles - BEFORE - (waves.arrivals + delays(waves, parts))[..., None]
    arrival, coda = shapes(frame, tiles, lag, parts["scatter"], parts["decay"], parts["tail"])
    whole *= jnp.exp(parts["coda"])[:, None, None]
    return sum(lost[..., None] * arrival[:, :, None] + whole[..., None] * coda[:, :, None])


def prior_terms(frame: Frame, waves: Waves, unknowns: Array) -> Array:
    """The priors, as deviations whose half sum of squares is their share of J."""
    form = frame.form
    parts = form.split(unknowns)
    tensor = parts["tensor"]
    terms = [
        (unknowns[form.errors] - frame.centre) / frame.spread,
        WALL * jnp.maximum(parts["scatter"] - frame.widest, 0),
    ]
    if form.pulses:
        pulses = parts["pulses"].reshape(2, -1)
        terms += [
            (2**0.5 * pulses / frame.room).ravel() / jnp.linalg.norm(pulses),
            UNIT_TENSOR * (tensor @ tensor - 1)[None],
        ]
    else:
        direction, sphere = (
            tensor / jnp.linalg.norm(tensor),
            np.array([1, 1, 1, 0, 0, 0], np.float32) / 3**0.5,
        )
        odd = jnp.where(waves.shot, direction - sphere, sphere * (direction @ sphere))
        # What no channel hears is given no size.
        terms += [odd / ISOTROPY, tensor / 2]
    return jnp.concatenate(terms)


def _in_stretch(frame: Frame, mean: Array) -> Array:
    return jnp.pad(mean, [(0, 0)] * (mean.ndim - 1) + [(BEFORE, frame.stretch - BEFORE - mean.shape[-1])])


def objective(
    frame: Frame, waves: Waves, excerpt: Excerpt, parts: dict[str, Array]
) -> tuple[Array, Array, Array]:
    """What an event adds to each channel's share of J, with the mean and the variance that it adds to the
    tiles.
    """
    mean, added = (
        mean_tiles(frame, waves, parts),
        variance_tiles(frame, waves, parts, frame.stretch + frame.gate),
    )
    costs = tile_cost(
        excerpt.residual - _in_stretch(frame, mean), excerpt.variance + added[..., : frame.stretch]
    )
    return (
        (excerpt.live * (costs - tile_cost(excerpt.residual, excerpt.variance))).sum(axis=(1, 2)),
        mean,
        added,
    )


@small_jit
def evaluate(frame: Frame, waves: Waves, excerpt: Excerpt, unknowns: Array) -> Evaluation:
    """J for one event against the rest, and its gradient."""
    form = frame.form

    def total(unknowns: Array, nudges: Array) -> Any:
        parts = form.split(unknowns) | {"delay": nudges[:-2], "gain": nudges[-2], "turn": nudges[-1]}
        values, *tiles = objective(frame, waves, excerpt, parts)
        values = jnp.append(values, jnp.sum(prior_terms(frame, waves, unknowns) ** 2) / 2)
        return values.sum(), (values, *tiles)

    nudges = jnp.zeros((form.size - form.own, len(waves.coherent)), unknowns.dtype)
    (gradient, pulls), (values, mean, variance) = jax.grad(total, (0, 1), has_aux=True)(unknowns, nudges)
    return Evaluation(values, gradient, pulls, mean, variance)
