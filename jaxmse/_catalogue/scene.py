"""A physics, a record and a calibration, put together in the form that the objective takes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._physics.protocol import Medium
from .._signal.tiling import BANDS
from .._signal.traces import PULSE_WIDTHS, Traces
from .._types.pytree import Array, complex_type, real_type
from .calibration import Calibration
from .objective import BEFORE, Form, Frame, Waves, coherent_share, emitted, signature

# Where the first arrival stands in its gate, in spans from its start.
LEAD = 0.35
# A free signature: the spacing of its pulses, in units of one over the band's width; and, as shares of its
# length, how far they reach from the origin time and over what time their expected energy falls by e.
PULSE_SPACING, PULSE_REACH, PULSE_DECAY = 0.9, 0.32, 0.035
# Scattering blurs the radiation pattern of incoherent waves by this share, and their polarisation by this.
BLURRED_PATTERN, BLURRED_POLARISATION = 0.5, 0.15
# A site reaches this many shortest wavelengths, but holds no more than this share of the stations.
SITE_WAVELENGTHS, SITE_SHARE = 4.0, 0.12
# The logarithm of an error that is as good as none.
NEGLIGIBLE = -9.0
# Arrivals scatter by no more than this many times the first guess, which makes 4.5% of the traveltime.
WIDEST = 6.0


class Fit(NamedTuple):
    """An event as the inversion holds it. `position` counts from the medium's origin."""

    position: np.ndarray
    time: float
    size: float
    unknowns: np.ndarray
    shot: bool = False
    # `Medium.remainder`, where it serves this event, and the place for which it was worked out.
    remainder: Array = None
    anchor: Array = None
    # What it adds to the tiles, from each channel's tile `first`, and what that does to J.
    first: Array = None
    arrivals: Array = None
    mean: Array = None
    variance: Array = None
    gain: float = 0.0
    price: float = 0.0
    prior: float = 0.0
    # The share of the prior's variance that the record has removed, for each of the errors' unknowns.
    learnt: Array = None
    snr: float = 0.0
    coherence: float = 0.0
    # Its power over that of other events' errors, the parts of its price that echoes and
    # noise set, and whether it is too strong to be taken for an echo until all its neighbours are fitted.
    contrast: float = np.inf
    echo: float = 0.0
    chance: float = 0.0
    dominant: bool = False
    # The share of the energy on its arrivals that it explains.
    explained: float = 0.0
    # The energy of a reflection that its errors could hide.
    hidden: float = 0.0
    # Whether it was fitted under a floor, with no errors.
    rough: bool = False


def among(fit: Fit, fits: Iterable[Fit]) -> bool:
    """Whether this very fit is one of them. Fits hold arrays, which `in` cannot compare."""
    return any(fit is other for other in fits)


@dataclass(frozen=True, eq=False)
class Scene:
    """Everything that events are fitted against. `length` is the room for a free signature, in s."""

    medium: Medium
    traces: Traces
    calibration: Calibration
    length: float

    @property
    def rings(self) -> bool:
        """Whether signatures have more room than a pulse needs."""
        return self.length > 1.01 * self.medium.span

    @cached_property
    def pulse_times(self) -> np.ndarray:
        spacing = PULSE_SPACING / self.traces.tiling.width
        half = int(PULSE_REACH * self.length / spacing)
        return np.zeros(0) if self.medium.moment else spacing * np.arange(-half, half + 1)

    @cached_property
    def form(self) -> Form:
        terms, phases = self.medium.central.shape[:2]
        return Form(self.medium.bounds.shape[1], terms, phases, len(self.pulse_times))

    @cached_property
    def first_guess(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and spread of the prior on an event's errors, before any event is seen."""
        interval, top = self.traces.tiling.interval, self.medium.band[1]
        scatter = np.log(Calibration.neutral(self.medium).spreads[:-1] / 2 / interval)
        values = {
            "corner": (np.log(2 * np.pi * top * interval), 1.0),
            "phase": (0.0, 0.3),
            "balance": (0.0, 0.2),
            "fade": (0.0, 0.5),
        }
        values |= {
            "scatter": (scatter, 1.0),
            "share": (-2.0, 1.5),
            "coda": (-1.5, 1.0),
            "decay": (1.5, 0.5),
            "tail": (1.0, 0.5),
        }
        table = np.zeros((2, self.form.size))
        for name, (centre, spread) in (values | {"colour": (0.0, 0.5)}).items():
            table[0, self.form.slices[name]], table[1, self.form.slices[name]] = centre, spread
        return table[0, self.form.errors], table[1, self.form.errors]

    @cached_property
    def frame(self) -> Frame:
        tiling, layout, typical = self.traces.tiling, self.medium.layout, self.calibration.typical
        real, gate, turns = real_type(), tiling.gate, layout.turn.any()
        return Frame(
            (2 * np.pi * tiling.frequencies * tiling.interval).astype(real),
            tiling.filters.astype(real),
            tiling.carriers.astype(complex_type()),
            tiling.delays(self.pulse_times).astype(complex_type()),
            np.exp(-np.abs(self.pulse_times) / (2 * PULSE_DECAY * self.length)).astype(real),
            (self.first_guess[0] if typical is None else typical).astype(real),
            self.first_guess[1].astype(real),
            (
                self.first_guess[0][self.form.slices["scatter"].start - self.form.errors.start :][
                    : self.form.phases
                ]
                + np.log(WIDEST)
            ).astype(real),
            layout.partner if turns else None,
            layout.turn.astype(real) if turns else None,
            (tiling.windows / tiling.period).astype(real),
            self.form,
            tiling.firsts,
            # Coda is measured for a further span after the gate.
            BEFORE + gate + round(self.medium.span / tiling.interval),
        )

    @cached_property
    def heard(self) -> np.ndarray:
        """What the source's spectrum is multiplied by. A free signature takes in the whitening."""
        taper = self.traces.tiling.taper(self.medium.frequencies)
        return taper * self.traces.whitening if self.medium.moment else taper / self.medium.strength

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
    def sites(self) -> np.ndarray:
        """Ones at (station, channel) for channels close enough to share a disturbance."""
        layout, places = self.medium.layout, self.medium.receivers
        stations = places[layout.members.argmax(axis=1)]
        distances = np.linalg.norm(stations[:, None] - stations, axis=-1)
        reach = np.minimum(
            np.sort(distances, axis=1)[:, int(SITE_SHARE * (len(stations) - 1))],
            SITE_WAVELENGTHS * self.medium.wavelength,
        )
        return 1.0 * (distances <= reach[:, None])[:, layout.station]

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
        form = self.form
        unknowns = np.zeros(form.size)
        unknowns[form.errors], unknowns[form.slices["tensor"]] = self.frame.centre, form.terms**-0.5
        unknowns[form.slices["pulses"]][form.pulses // 2 :][:1] = 1
        return Fit(position, time, self.unit_size, unknowns)

    def as_rough(self, fit: Fit, rough: bool) -> Fit:
        """An event with no errors if it is to be rough, and with typical ones if it no longer is."""
        if fit.rough == rough:
            return fit
        unknowns = fit.unknowns.copy()
        unknowns[self.form.errors] = self.frame.centre
        for name in ("scatter", "share", "coda") * rough:
            unknowns[self.form.slices[name]] = NEGLIGIBLE
        return fit._replace(unknowns=unknowns, rough=rough)

    def tensor(self, fit: Fit) -> np.ndarray:
        return fit.unknowns[self.form.slices["tensor"]]

    def signature(self, fit: Fit) -> np.ndarray:
        """An event's spectrum for a unit size, about its origin time."""
        return signature(self.frame, self.form.split(fit.unknowns), np)

    def coherent_source(self, fit: Fit) -> np.ndarray:
        """The part of it that each phase carries coherently, as (phase, frequency)."""
        parts = self.form.split(fit.unknowns)
        return emitted(self.frame, parts, np) * coherent_share(self.frame, parts, np)

    def spectrum(self, fit: Fit) -> np.ndarray:
        """What an event's response is multiplied by in the tiles, about its origin time."""
        return fit.size * self.signature(fit) * self.heard

    def open_gate(self, time: float, arrivals: np.ndarray) -> np.ndarray:
        """Each channel's first tile of the stretch that holds these traveltimes (phase, channel)."""
        return (
            self.traces.index(time + (arrivals + self.delays).min(axis=0) - LEAD * self.medium.span) - BEFORE
        )

    def factors(self, time: float, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What turns responses into a gate's spectra, (phase, channel, frequency), and its delays in s."""
        tiling = self.traces.tiling
        late = time + self.delays - self.traces.start - (first + BEFORE) * tiling.interval
        angle = np.multiply.outer(late, -2 * np.pi * tiling.frequencies).astype(real_type())
        return (np.cos(angle) + 1j * np.sin(angle)) * np.outer(self.gains, self.heard), late

    def pulses(self, position: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A typical event's coherent spectra (term, phase, channel, frequency), its arrivals and its first
        tiles.
        """
        guess, linear = self.guess(position, time), self.medium.linearise(position, np.ones(self.form.terms))
        first = self.open_gate(time, linear.arrivals)
        factors, late = self.factors(time, first)
        factors *= (
            guess.size * self.coherent_source(guess)[:, None] * np.abs(self.calibration.polarity)[:, None]
        ).astype(factors.dtype)
        response = self.medium.layout.turned(linear.response, self.calibration.azimuths) * factors.astype(
            complex_type()
        )
        return response, (linear.arrivals + late) / self.traces.tiling.interval, first

    def waves(self, fit: Fit) -> tuple[Waves, np.ndarray]:
        """An event's waves, and the first tiles of their stretch."""
        medium, tiling, real = self.medium, self.traces.tiling, real_type()
        linear = medium.linearise(fit.position, self.tensor(fit))
        if fit.remainder is not None:
            delays = tiling.delays(linear.arrivals).astype(complex_type())
            linear = linear._replace(response=linear.response + fit.remainder * delays)
        first = self.open_gate(fit.time, linear.arrivals)
        factors, late = self.factors(fit.time, first)
        factors = (factors * fit.size).astype(complex_type())
        response, slopes = (
            medium.layout.turned(part, self.calibration.azimuths) * factors for part in linear[:2]
        )
        energy, weights = self._energy(
            response, np.abs(emitted(self.frame, self.form.split(fit.unknowns), np)[:, None]) ** 2
        )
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
        """How incoherent energy spreads over a station's channels. Their weights are taken off while it
        does.
        """
        layout, scale, own = self.medium.layout, self.gains**2, np.arange(len(self.gains))
        mixing = layout.members.T @ layout.members * (scale > 0)
        mixing *= BLURRED_POLARISATION / np.maximum(mixing.sum(axis=1, keepdims=True), 1)
        for others in own, np.where(self.calibration.polarity == 0, layout.partner, own):
            mixing[own, others] += (1 - BLURRED_POLARISATION) / 2
        return sparse.csr_array(mixing * scale[:, None] / np.where(scale > 0, scale, 1))

    def _energy(self, response: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
