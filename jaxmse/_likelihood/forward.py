"""A physics, a record and a calibration, put together in the form that the objective takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.special import chdtri

from .._physics.protocol import Linear, Medium
from .._signal.tiling import BANDS, one_in, phasors
from .._signal.traces import PULSE_WIDTHS, Traces
from .._solvers.kernels import split_matrix
from .._types.pytree import Array, complex_type, real_type
from .brune import BrunePulse
from .coherent import emitted_coherently
from .objective import prior_terms
from .signatures import FreeSignature
from .terms import Calibration
from .unknowns import BEFORE, Fit, Gate, Parts, Unknowns, Waves

# Where the first arrival stands in its gate, in spans from its start.
LEAD = 0.35
# Scattering blurs the radiation pattern of incoherent waves by this share, and their polarisation by this.
BLURRED_PATTERN, BLURRED_POLARISATION = 0.5, 0.15
# The prior of an event's errors before any event is seen, as centre and spread. The corner counts from the
# top of the band, and the scatter from half the spread of the stations' delays.
FIRST_GUESS = {
    "corner": (0.0, 1.0),
    "phase": (0.0, 0.3),
    "balance": (0.0, 0.2),
    "fade": (0.0, 0.5),
    "scatter": (0.0, 1.0),
    "share": (-2.0, 1.5),
    "coda": (-1.5, 1.0),
    "decay": (1.5, 0.5),
    "tail": (1.0, 0.5),
    "colour": (0.0, 0.5),
}
# Arrivals scatter by no more than this many times the first guess, which makes 4.5% of the traveltime.
WIDEST = 6.0
KEPT_PLACES = 16


def batches(times: Sequence[float], apart: float) -> list[list[int]]:
    """The rows of some times, in batches whose times are so far apart.

    Of two that are closer, the one that is listed first is in an earlier batch.
    """
    numbers = np.zeros(len(times), int)
    for row, time in enumerate(times):
        numbers[row] = numbers[:row][np.abs(np.subtract(times[:row], time)) < apart].max(initial=-1) + 1
    return [np.flatnonzero(numbers == number).tolist() for number in np.unique(numbers)]


class Timing(NamedTuple):
    """Where an event's waves lie among the tiles.

    Its stretch begins at each channel's tile `first`. `arrivals` and the `starts` of their pulses' tiles are
    (phase, channel), from the start of the gate. `factors` (phase, channel, frequency) take the physics'
    spectra to those of the tiles from each start.
    """

    first: np.ndarray
    arrivals: np.ndarray
    starts: np.ndarray
    factors: np.ndarray


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """Everything that events are fitted against.

    `length` is the room for a free signature, in s, and `highest_price` a cap on the price of a source.
    """

    medium: Medium
    traces: Traces
    calibration: Calibration
    length: float
    highest_price: float = np.inf

    @cached_property
    def source(self) -> BrunePulse | FreeSignature:
        kind = BrunePulse if self.medium.moment else FreeSignature
        return kind.of_length(self.length, self.traces.tiling)

    @cached_property
    def unknowns(self) -> Unknowns:
        terms, phases = self.medium.central.shape[:2]
        return Unknowns(self.medium.bounds.shape[1], terms, phases, self.source)

    def chance_gain(self, seconds: float) -> float:
        """The gain that Gaussian noise gives a source, somewhere in the box, once in so many seconds."""
        places = np.prod(np.ptp(self.medium.bounds, axis=0) / self.medium.wavelength + 1)
        freedom = self.unknowns.terms + self.source.amplitude_parts
        gain = chdtri(freedom, 1 / (1 + seconds * self.traces.tiling.width * places)) / 2
        return min(float(gain), self.highest_price)

    @cached_property
    def price(self) -> float:
        """What each source adds to the score."""
        return self.chance_gain(self.medium.span)

    def cost(self, fit: Fit) -> float:
        """A source's price and prior."""
        return self.price + float(np.sum(prior_terms(self.gate, fit.unknowns, fit.shot, np) ** 2)) / 2

    @cached_property
    def sites(self) -> np.ndarray:
        return self.medium.layout.sites(self.medium.receivers, self.medium.wavelength)

    @cached_property
    def stations_in_a_site(self) -> float:
        return float(self.sites.mean() * len(self.sites))

    @cached_property
    def first_guess(self) -> np.ndarray:
        """The centre and the spread of the prior on all unknowns, before any event is seen."""
        interval, at = self.traces.tiling.interval, self.unknowns.slices
        table = np.zeros((2, self.unknowns.size))
        for name, prior in FIRST_GUESS.items():
            table[:, at[name]] = np.array(prior)[:, None]
        table[0, at["corner"]] += np.log(2 * np.pi * self.medium.band[1] * interval)
        table[0, at["scatter"]] += np.log(Calibration.neutral(self.medium).spreads[:-1] / 2 / interval)
        return table

    def _gate(self, step: int) -> Gate:
        tiling, layout, typical = self.traces.tiling, self.medium.layout, self.calibration.typical
        real, turns, kept = real_type(), layout.turn.any(), one_in(step)
        centre, spread = self.first_guess[:, self.unknowns.errors]
        basis, room = self.source.pulses(self.length, tiling)
        omega, windows = (
            2 * np.pi * tiling.frequencies * tiling.interval,
            step * tiling.windows / tiling.period,
        )
        advances = np.exp(1j * np.outer(range(tiling.gate // step), omega[kept])).astype(complex_type())
        synthesis = windows.T[kept, :, None].astype(real) * advances.T[:, None]
        every, pulse = self.source.support(len(synthesis))
        sparse = (
            every
            * windows.T[kept, :, None]
            * np.exp(1j * np.outer(omega[kept], range(tiling.gate) if pulse is None else pulse))[:, None]
        )
        return Gate(
            omega=omega[kept].astype(real),
            top=omega[-1].astype(real),
            windows=windows[:, kept].astype(real),
            synthesis=synthesis,
            split_synthesis=split_matrix(synthesis),
            sparse_synthesis=split_matrix(sparse[one_in(every)]).astype(real),
            advances=advances,
            centre=(centre if typical is None else typical).astype(real),
            spread=spread.astype(real),
            widest=(self.first_guess[0, self.unknowns.slices["scatter"]] + np.log(WIDEST)).astype(real),
            partner=layout.partner if turns else None,
            turn=layout.turn.astype(real) if turns else None,
            basis=basis[:, kept].astype(complex_type()),
            room=room.astype(real),
            unknowns=self.unknowns,
            length=tiling.gate,
            # Coda is followed for two spans after the gate.
            stretch=BEFORE + tiling.gate + round(2 * self.medium.span / tiling.interval),
            step=step,
        )

    @cached_property
    def gate(self) -> Gate:
        """The gate with every frequency."""
        return self._gate(1)

    @cached_property
    def pulse_gate(self) -> Gate:
        """The gate with as few as the physics' pulses need."""
        return self._gate(self.medium.pulse_step) if self.medium.pulse_step > 1 else self.gate

    def gate_of(self, fit: Fit) -> Gate:
        """That which an event is fitted in. The complete response has waves between its pulses too."""
        return self.pulse_gate if fit.remainder is None else self.gate

    @cached_property
    def on_device(self) -> Callable[[Gate], Gate]:
        """Either gate, which is sent to the device once."""
        return lru_cache(jax.device_put)

    @cached_property
    def heard(self) -> np.ndarray:
        """What the source's spectrum is multiplied by."""
        taper = self.traces.tiling.taper(self.medium.frequencies)
        return taper * self.source.shaping(self.traces.whitening, self.medium.strength)

    @cached_property
    def gains(self) -> np.ndarray:
        """From the physics' units to the tiles', for each channel."""
        calibration = self.calibration
        signs = np.where(calibration.polarity < 0, -1, 1)
        return self.traces.weights * signs * np.exp(calibration.gains)[self.medium.layout.station]

    @cached_property
    def delays(self) -> np.ndarray:
        return self.calibration.delays[:, self.medium.layout.station]

    @cached_property
    def unit_size(self) -> float:
        """A size of event whose tiles are about one, which single precision can square."""
        return float(
            self.medium.period
            / np.linalg.norm(self.medium.strength * self.heard)
            / (self.traces.weights.max() or 1)
        )

    def guess(self, position: np.ndarray, time: float) -> Fit:
        """An event of unit size with typical errors, a plain pulse and every term alike."""
        values = np.zeros(self.unknowns.size)
        values[self.unknowns.errors] = self.gate.centre
        parts = self.unknowns.split(values)
        parts["tensor"][:] = self.unknowns.terms**-0.5
        parts["pulses"].reshape(2, -1)[0] = self.source.middle
        return Fit(position, time, self.unit_size, values)

    @cached_property
    def typical(self) -> Parts:
        """The unknowns of such an event."""
        return self.parts(self.guess(self.medium.bounds[0], 0.0))

    def parts(self, fit: Fit) -> Parts:
        return self.unknowns.split(fit.unknowns)

    def tensor(self, fit: Fit) -> Array:
        return self.parts(fit)["tensor"]

    def coherent_source(self, fit: Fit, gate: Gate) -> Array:
        """The part of an event's spectrum, for a unit size, that each phase carries coherently."""
        return emitted_coherently(gate, self.parts(fit), np)

    def spectrum(self, fit: Fit) -> Array:
        """What an event's response is multiplied by in the tiles, about its origin time."""
        return fit.size * self.source.signature(self.gate, self.parts(fit), np) * self.heard

    def source_spectrum(self, fit: Fit) -> Array:
        """Its signature within the band, about its own time and free of the inversion's weights."""
        return self.spectrum(fit) * self.medium.term_scale / self.traces.whitening

    def batches(self, times: Sequence[float]) -> list[list[int]]:
        """The rows of some origin times, in batches whose sources share no gate and can be fitted at once."""
        return batches(times, self.medium.period)

    def open_gate(self, time: float, arrivals: Array) -> np.ndarray:
        """Each channel's first tile of the stretch that holds these traveltimes (phase, channel)."""
        return (
            self.traces.index(time + (arrivals + self.delays).min(axis=0) - LEAD * self.medium.span) - BEFORE
        )

    def lateness(self, time: float, first: np.ndarray) -> np.ndarray:
        """An origin time with the stations' delays, (phase, channel), in s from the start of each gate."""
        return time + self.delays - self.traces.start - (first + BEFORE) * self.traces.tiling.interval

    @cached_property
    def _filters(self) -> np.ndarray:
        """From the physics' spectra to the tiles', as (channel, frequency)."""
        return np.outer(self.gains, self.heard) * self.traces.passband

    def _timing(self, gate: Gate, time: float, arrivals: Array) -> Timing:
        tiling, first = self.traces.tiling, self.open_gate(time, arrivals)
        late = self.lateness(time, first) / tiling.interval
        arrivals = arrivals / tiling.interval + late
        starts = np.round(arrivals - LEAD * self.medium.span / tiling.interval).astype(np.int32)
        starts = np.clip(starts, 0, gate.length - gate.pulse_length)
        delays = phasors(np.multiply.outer(starts - late, gate.omega))
        return Timing(first, arrivals, starts, self._filters[:, gate.kept].astype(real_type()) * delays)

    def factors(self, fit: Fit) -> np.ndarray:
        """What turns an event's response into its whole gates' spectra, as (phase, channel, frequency)."""
        arrivals = self.medium.linearise(fit.position, self.tensor(fit)).arrivals
        return real_type().type(fit.size) * self._timing(self.gate, fit.time, arrivals).factors

    def _linearised(self, gate: Gate, position: np.ndarray, tensor: Array) -> Linear:
        return (self.medium.linearise if gate.step == 1 else self.medium.linearise_pulses)(position, tensor)

    @cached_property
    def _typical_response(self) -> Callable[..., tuple[np.ndarray, Array]]:
        """From a gate and coordinates to a typical event's response and arrivals. Searches repeat places."""
        layout, calibration = self.medium.layout, self.calibration
        guess = self.guess(self.medium.bounds[0], 0.0)

        @lru_cache(KEPT_PLACES)
        def response_at(gate: Gate, *position: float) -> tuple[np.ndarray, Array]:
            linear = self._linearised(gate, np.array(position), np.ones(self.unknowns.terms))
            pulse = (
                guess.size
                * self.coherent_source(guess, gate)[:, None]
                * np.abs(calibration.polarity)[:, None]
            )
            return layout.turned(linear.response, calibration.azimuths) * pulse.astype(
                complex_type()
            ), linear.arrivals

        return response_at

    def pulses(
        self, position: np.ndarray, time: float, gate: Gate | None = None
    ) -> tuple[np.ndarray, Timing]:
        """A typical event's coherent spectra (term, phase, channel, frequency), by default in short gates."""
        gate = gate or self.pulse_gate
        response, arrivals = self._typical_response(gate, *position)
        timing = self._timing(gate, time, arrivals)
        return response * timing.factors, timing

    def waves(self, fit: Fit, gate: Gate | None = None) -> tuple[Waves, np.ndarray]:
        """An event's waves, by default in its own gate, and the first tiles of their stretch."""
        medium, tiling, real, gate = self.medium, self.traces.tiling, real_type(), gate or self.gate_of(fit)
        linear = self._linearised(gate, fit.position, self.tensor(fit))
        if fit.remainder is not None:
            remainder = fit.remainder * tiling.rough_delays(linear.arrivals)
            linear = linear._replace(response=linear.response + remainder)
        timing = self._timing(gate, fit.time, linear.arrivals)
        factors = real.type(fit.size) * timing.factors
        terms = np.concatenate([linear.response, linear.slopes * real.type(medium.wavelength)])
        terms = np.ascontiguousarray(
            medium.layout.turned(terms, self.calibration.azimuths) * factors, complex_type()
        )
        power = np.abs(self.source.emitted(gate, self.parts(fit), np)[:, None]) ** 2
        energy, weights = self._energy(gate, terms[: len(linear.response)], power)
        return Waves(
            terms.view(real),
            (linear.slowness * (medium.wavelength / tiling.interval)).astype(real),
            timing.arrivals.astype(real),
            timing.starts,
            energy.astype(real),
            weights.astype(real),
            np.abs(self.calibration.polarity).astype(real),
            np.asarray(fit.shot),
        ), timing.first

    @cached_property
    def _mixing(self) -> sparse.csr_array:
        """How incoherent energy spreads over a station's channels, whose weights are taken off meanwhile."""
        layout, scale, own = self.medium.layout, self.gains**2, np.arange(len(self.gains))
        mixing = layout.members.T @ layout.members * (scale > 0)
        mixing *= BLURRED_POLARISATION / np.maximum(mixing.sum(axis=1, keepdims=True), 1)
        for others in own, np.where(self.calibration.polarity == 0, layout.partner, own):
            mixing[own, others] += (1 - BLURRED_POLARISATION) / 2
        return sparse.csr_array(mixing * scale[:, None] / np.where(scale > 0, scale, 1))

    def _energy(self, gate: Gate, response: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Waves.energy` and `Waves.weights`, for a response and each phase's power spectrum."""
        tiling, layout = self.traces.tiling, self.medium.layout
        # Energy is smooth in frequency, so a long gate's is summed over fewer.
        step, windows = max(len(gate.omega) // (2 * PULSE_WIDTHS), 1), tiling.windows[:, gate.kept]
        parts = np.ascontiguousarray(np.moveaxis(response[..., ::step], 0, 2)).view(response.real.dtype)
        bands = np.repeat(
            (step * gate.step * windows**2 * power * tiling.gate / tiling.period**2)[..., ::step], 2, axis=-1
        ).astype(parts.dtype)
        weighted = (parts[:, :, None] * bands[:, None, :, None]).reshape(
            *parts.shape[:2], -1, parts.shape[-1]
        )
        energy = (weighted @ parts.mT).reshape(*parts.shape[:2], BANDS, len(response), -1).astype(float)
        total = np.trace(energy, axis1=-2, axis2=-1)[..., None, None]
        average = energy.sum(axis=1, keepdims=True) / (total.sum(axis=1, keepdims=True) + 1e-300)
        energy += BLURRED_PATTERN * (total * average - energy)
        if len(layout.members) < len(layout.station):
            energy = np.stack([self._mixing @ phase.reshape(len(phase), -1) for phase in energy]).reshape(
                energy.shape
            )
        spectrum = np.einsum("pctf,pctf->pf", parts, parts).reshape(len(parts), -1, 2).sum(axis=-1)
        spectrum = np.repeat(spectrum, step, axis=1)[:, : len(gate.omega)]
        weights = windows**2 * spectrum[:, None].astype(float)
        weights /= (weights * power).sum(axis=-1, keepdims=True) + 1e-300
        return energy * np.exp(self.calibration.site)[..., None, None], weights
