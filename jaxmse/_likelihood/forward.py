"""A physics, a record and a calibration, put together in the form that the objective takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import jax
import numpy as np
from scipy import sparse
from scipy.special import chdtri

from .._physics.protocol import Medium
from .._signal.tiling import BANDS
from .._signal.traces import PULSE_WIDTHS, Traces
from .._types.pytree import complex_type, real_type
from .brune import BrunePulse
from .objective import coherent_share, prior_terms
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

    @cached_property
    def gate(self) -> Gate:
        tiling, layout, typical = self.traces.tiling, self.medium.layout, self.calibration.typical
        real, turns = real_type(), layout.turn.any()
        centre, spread = self.first_guess[:, self.unknowns.errors]
        basis, room = self.source.pulses(self.length, tiling)
        return Gate(
            omega=(2 * np.pi * tiling.frequencies * tiling.interval).astype(real),
            filters=tiling.filters.astype(real),
            carriers=tiling.carriers.astype(complex_type()),
            windows=(tiling.windows / tiling.period).astype(real),
            centre=(centre if typical is None else typical).astype(real),
            spread=spread.astype(real),
            widest=(self.first_guess[0, self.unknowns.slices["scatter"]] + np.log(WIDEST)).astype(real),
            partner=layout.partner if turns else None,
            turn=layout.turn.astype(real) if turns else None,
            basis=basis.astype(complex_type()),
            room=room.astype(real),
            unknowns=self.unknowns,
            firsts=tiling.firsts,
            # Coda is followed for two spans after the gate.
            stretch=BEFORE + tiling.gate + round(2 * self.medium.span / tiling.interval),
        )

    @cached_property
    def gate_on_device(self) -> Gate:
        return jax.device_put(self.gate)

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

    def tensor(self, fit: Fit) -> np.ndarray:
        return self.parts(fit)["tensor"]

    def coherent_source(self, fit: Fit) -> np.ndarray:
        """The part of an event's spectrum, for a unit size, that each phase carries coherently."""
        parts = self.parts(fit)
        return self.source.emitted(self.gate, parts, np) * coherent_share(self.gate, parts, np)

    def spectrum(self, fit: Fit) -> np.ndarray:
        """What an event's response is multiplied by in the tiles, about its origin time."""
        return fit.size * self.source.signature(self.gate, self.parts(fit), np) * self.heard

    def source_spectrum(self, fit: Fit) -> np.ndarray:
        """Its signature within the band, about its own time and free of the inversion's weights."""
        return self.spectrum(fit) * self.medium.term_scale / self.traces.whitening

    def batches(self, times: Sequence[float]) -> list[list[int]]:
        """The rows of some origin times, in batches whose sources share no gate and can be fitted at once.

        Of two that are close, the one that is listed first is in an earlier batch.
        """
        numbers: list[int] = []
        for time in times:
            near = [number for number, other in zip(numbers, times) if abs(other - time) < self.medium.period]
            numbers.append(max(near, default=-1) + 1)
        return [np.flatnonzero(np.equal(numbers, number)).tolist() for number in sorted(set(numbers))]

    def open_gate(self, time: float, arrivals: np.ndarray) -> np.ndarray:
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

    def factors(self, fit: Fit, first: np.ndarray) -> np.ndarray:
        """What turns an event's response into its gates' spectra, as (phase, channel, frequency)."""
        delays = self.traces.tiling.rough_delays(self.lateness(fit.time, first))
        return (fit.size * self._filters).astype(real_type()) * delays

    @cached_property
    def _response_at(self) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        """From coordinates to the turned sensors' response and the arrivals. Searches repeat places."""
        medium, azimuths, terms = self.medium, self.calibration.azimuths, np.ones(self.unknowns.terms)

        @lru_cache(KEPT_PLACES)
        def response_at(*position: float) -> tuple[np.ndarray, np.ndarray]:
            linear = medium.linearise(np.array(position), terms)
            return medium.layout.turned(linear.response, azimuths), linear.arrivals

        return response_at

    @cached_property
    def _typical_pulse(self) -> np.ndarray:
        """What a typical event's response is multiplied by, as (phase, channel, frequency)."""
        guess = self.guess(self.medium.bounds[0], 0.0)
        known = np.abs(self.calibration.polarity)[:, None]
        source = guess.size * self.coherent_source(guess)[:, None]
        return (source * known * self._filters).astype(complex_type())

    def pulses(self, position: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A typical event's coherent spectra (term, phase, channel, frequency), arrivals and first tiles."""
        response, arrivals = self._response_at(*position)
        first = self.open_gate(time, arrivals)
        late = self.lateness(time, first)
        factors = self._typical_pulse * self.traces.tiling.rough_delays(late)
        return response * factors, (arrivals + late) / self.traces.tiling.interval, first

    def waves(self, fit: Fit) -> tuple[Waves, np.ndarray]:
        """An event's waves, and the first tiles of their stretch."""
        medium, tiling, real = self.medium, self.traces.tiling, real_type()
        linear = medium.linearise(fit.position, self.tensor(fit))
        if fit.remainder is not None:
            delays = tiling.delays(linear.arrivals).astype(complex_type())
            linear = linear._replace(response=linear.response + fit.remainder * delays)
        first = self.open_gate(fit.time, linear.arrivals)
        late = self.lateness(fit.time, first)
        factors = self.factors(fit, first)
        response, slopes = (
            medium.layout.turned(part, self.calibration.azimuths) * factors for part in linear[:2]
        )
        power = np.abs(self.source.emitted(self.gate, self.parts(fit), np)[:, None]) ** 2
        energy, weights = self._energy(response, power)
        return Waves(
            response,
            slopes * real.type(medium.wavelength),
            (linear.slowness * (medium.wavelength / tiling.interval)).astype(real),
            ((linear.arrivals + late) / tiling.interval).astype(real),
            energy.astype(real),
            weights.astype(real),
            np.abs(self.calibration.polarity).astype(real),
            np.asarray(fit.shot),
        ), first

    @cached_property
    def _mixing(self) -> sparse.csr_array:
        """How incoherent energy spreads over a station's channels, whose weights are taken off meanwhile."""
        layout, scale, own = self.medium.layout, self.gains**2, np.arange(len(self.gains))
        mixing = layout.members.T @ layout.members * (scale > 0)
        mixing *= BLURRED_POLARISATION / np.maximum(mixing.sum(axis=1, keepdims=True), 1)
        for others in own, np.where(self.calibration.polarity == 0, layout.partner, own):
            mixing[own, others] += (1 - BLURRED_POLARISATION) / 2
        return sparse.csr_array(mixing * scale[:, None] / np.where(scale > 0, scale, 1))

    def _energy(self, response: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Waves.energy` and `Waves.weights`, for a response and each phase's power spectrum."""
        tiling, layout = self.traces.tiling, self.medium.layout
        # Energy is smooth in frequency, so a long gate's is summed over fewer.
        step = max(len(tiling.frequencies) // (2 * PULSE_WIDTHS), 1)
        parts = np.ascontiguousarray(np.moveaxis(response[..., ::step], 0, 2)).view(response.real.dtype)
        bands = np.repeat(
            (step * tiling.windows**2 * power * tiling.gate / tiling.period**2)[..., ::step], 2, axis=-1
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
        spectrum = np.repeat(spectrum, step, axis=1)[:, : len(tiling.frequencies)]
        weights = tiling.windows**2 * spectrum[:, None].astype(float)
        weights /= (weights * power).sum(axis=-1, keepdims=True) + 1e-300
        return energy * np.exp(self.calibration.site)[..., None, None], weights
