"""Traces as the inversion sees them: band-limited, complex, coarsely sampled and weighted."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from .._types.model import stored
from .._types.recording import Recording
from .setup import Setup

# Complex samples in one period, for each frequency in the band.
OVERSAMPLING = 1.5
# Power below this share of the strongest is rounding, not noise.
QUIET = 1e-7


def ramp(fraction: np.ndarray) -> np.ndarray:
    """A smooth step from zero at 0 to one at 1."""
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def band_taper(frequencies: np.ndarray, setup: Setup) -> np.ndarray:
    """One inside the band, falling over two frequency intervals at each end so that pulses stay short."""
    low, high = setup.band
    inside = np.minimum(frequencies - low, high - frequencies) * setup.period
    return ramp((inside + 0.5) / 2)


@dataclass(frozen=True, eq=False)
class Traces:
    """The positive-frequency part of the traces, (receiver, sample), with room for gates at both ends.

    `values` is the recording times `weights` for each receiver and `whitening` for each frequency. `live`
    marks the samples that were recorded. Times count from the first sample of the recording. `span` is the
    room for one signature, in s. Any more of a period is room for later arrivals.
    """

    values: np.ndarray
    live: np.ndarray
    weights: np.ndarray
    whitening: np.ndarray
    frequencies: np.ndarray
    start: float
    gate: int
    span: float

    @property
    def period(self) -> float:
        return float(1 / (self.frequencies[1] - self.frequencies[0]))

    @property
    def interval(self) -> float:
        return self.period / self.gate

    @cached_property
    def times(self) -> np.ndarray:
        return self.start + self.interval * np.arange(self.values.shape[1])

    @cached_property
    def offsets(self) -> np.ndarray:
        """The time of each sample of a gate from its first, in spans."""
        return self.interval * np.arange(self.gate) / self.span

    def delays(self, times: np.ndarray) -> np.ndarray:
        """exp(-i omega t), as (frequency, *times)."""
        return np.exp(-2j * np.pi * np.multiply.outer(self.frequencies, times))

    @cached_property
    def _fourier(self) -> np.ndarray:
        return self.delays(self.interval * np.arange(self.gate))

    def places(self, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index of a gate: one period of each trace, from its sample in `first`."""
        return np.arange(len(first))[:, None], first[:, None] + np.arange(self.gate)

    def to_spectra(self, gated: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Spectra (frequency, receiver) of a gate. The frequencies are orthogonal over exactly one period."""
        return self.interval * (self._fourier @ gated.T) * self.delays(self.times[first])

    def to_gate(self, spectra: np.ndarray, first: np.ndarray) -> np.ndarray:
        """The inverse of `to_spectra`, for spectra (..., frequency, receiver)."""
        return (
            (spectra / self.delays(self.times[first])).swapaxes(-1, -2) @ self._fourier.conj() / self.period
        )

    def gate_energy(self, spectra: np.ndarray) -> float:
        """The sum of squares of the gate that has these spectra."""
        return float(np.sum(np.abs(spectra) ** 2)) / (self.interval * self.period)

    def fold(self, values: np.ndarray) -> np.ndarray:
        """The paper's d(omega): spectra of whole traces, which fold time onto one period."""
        return self.interval * self.delays(self.times) @ values.T

    def power(self, values: np.ndarray) -> np.ndarray:
        """Mean power over the live receivers at each time, smoothed over a few pulses."""
        total = uniform_filter1d((np.abs(values) ** 2 * self.live).sum(axis=0), 5)
        return np.maximum(total, 0) / np.maximum(uniform_filter1d(self.live.sum(axis=0, dtype=float), 5), 1)

    def noise(self, values: np.ndarray) -> float:
        """Noise power in one sample, from the quieter part of the time that most receivers record."""
        count = self.live.sum(axis=0)
        return max(float(np.quantile(self.power(values)[count >= count.max() / 2], 0.3)), self.floor)

    @cached_property
    def energy(self) -> float:
        return float(np.sum(np.abs(self.values) ** 2))

    @cached_property
    def floor(self) -> float:
        return QUIET * float(self.power(self.values).max())


def _taper_ends(samples: np.ndarray, length: int) -> np.ndarray:
    """Remove each trace's offset and fade its ends, where a step would look like an arrival."""
    recorded = samples != 0
    offsets = samples.sum(axis=1, keepdims=True) / np.maximum(recorded.sum(axis=1, keepdims=True), 1)
    index = np.arange(samples.shape[1])
    first, last = recorded.argmax(axis=1), index[-1] - recorded[:, ::-1].argmax(axis=1)
    inside = np.minimum(index - first[:, None], last[:, None] - index)
    # A synthetic trace may start from exact silence. Its onset is signal, and has no step to hide.
    rows = np.arange(len(samples))
    edge = np.abs(samples[rows[:, None], np.minimum(first[:, None] + np.arange(3), index[-1])]).max(axis=1)
    abrupt = edge > 1e-3 * np.abs(samples).max(axis=1)
    fade = np.where(abrupt[:, None] | (index > first[:, None] + length), ramp(inside / length), 1)
    return (samples - offsets * recorded) * fade


def _whitening(traces: Traces, taper: np.ndarray) -> np.ndarray:
    """A weight for each frequency: one over the size of what the model will fail to explain there.

    That is the noise, and a share of the signal that grows with frequency, as a traveltime error does. Low
    frequencies thus decide where a poor model would skip cycles.
    """
    firsts = range(0, traces.values.shape[1] - traces.gate, traces.gate // 4)
    window = np.hanning(traces.gate + 2)[1:-1]
    fourier = traces.delays(traces.interval * np.arange(traces.gate)) * window
    cover = np.array([(traces.live[:, first : first + traces.gate] @ window**2).sum() for first in firsts])
    power = np.array(
        [
            (np.abs(fourier @ traces.values[:, first : first + traces.gate].T) ** 2).sum(axis=1)
            for first in firsts
        ]
    )
    recorded = cover > cover.max() / 2
    power = power[recorded] / cover[recorded, None] / np.maximum(taper, 0.4) ** 2
    noise = np.quantile(power, 0.3, axis=0)
    signal = np.maximum(np.quantile(power, 0.95, axis=0) - noise, 0)
    error = (signal + 0.05 * signal.mean()) * (traces.frequencies / traces.frequencies[-1]) ** 2
    level = np.log(noise + error + 1e-9 * power.max())
    # Smoothing keeps the filter's ringing shorter than a signature.
    level = gaussian_filter1d(level, 1.0, mode="nearest")
    return np.exp((level.min() - level) / 2)


def make_traces(recording: Recording, setup: Setup, span: float | None = None) -> Traces:
    """Filter, resample and weight a recording."""
    samples = np.asarray(recording.traces, dtype=float)
    dt, period, count = recording.dt, setup.period, len(setup.frequencies)
    gate = math.ceil(OVERSAMPLING * count)
    interval, margin = period / gate, setup.traveltime + 2 * period
    times = -margin + interval * np.arange(math.ceil((recording.duration + 2 * margin) / interval))

    length = fft.next_fast_len(math.ceil((recording.duration + period) / dt), real=True)
    bins = fft.rfftfreq(length, dt)
    taper = band_taper(bins, setup)
    bins = bins[taper > 0]
    spectra = (
        fft.rfft(_taper_ends(samples, max(round(period / 10 / dt), 1)), length)[:, taper > 0]
        * taper[taper > 0]
    )
    # Ground above the datum delays an arrival. Near the surface, rays are close to vertical.
    statics = recording.heights * float(np.mean(1 / stored(setup.model.velocity[0])))
    spectra *= np.exp(2j * np.pi * np.outer(statics, bins))
    inside = (times >= 0) & (times <= recording.duration)
    values = np.zeros((len(samples), len(times)), dtype=complex)
    synthesis = np.exp(2j * np.pi * np.outer(bins, times[inside])) / length
    values[:, inside] = spectra @ synthesis

    recorded = np.cumsum(samples != 0, axis=1, dtype=np.int32)
    ends = np.clip(
        np.round((times + np.array([[-interval], [interval]])) / dt), 0, samples.shape[1] - 1
    ).astype(int)
    live = (recorded[:, ends[1]] > recorded[:, ends[0]]) & inside
    # Loud channels are turned down to the typical level. Quiet ones are not turned up: they may be nodal.
    levels = np.sqrt((np.abs(values) ** 2).sum(axis=1) / np.maximum(live.sum(axis=1), 1))
    working = (levels > 1e-9 * np.abs(samples).max(axis=1)) & live.any(axis=1)
    typical = np.median(levels[working]) if working.any() else 1.0
    weights = working / np.maximum(levels, typical)

    weighted = Traces(
        values * weights[:, None],
        live & working[:, None],
        weights,
        np.ones(count),
        setup.frequencies,
        -margin,
        gate,
        min(span or setup.span, period),
    )
    if not working.any():
        return weighted
    whitening = _whitening(weighted, band_taper(setup.frequencies, setup))
    values[:, inside] = spectra * np.exp(np.interp(bins, setup.frequencies, np.log(whitening))) @ synthesis
    return dataclasses.replace(weighted, values=values * weights[:, None], whitening=whitening)
