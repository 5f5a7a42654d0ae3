"""The record as it is correlated: by station, in the band, and with white noise of unit variance."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from .._physics.layout import Layout
from .._signal.causal import band_passed
from .._signal.noise import QUANTILE, ROUNDING, without_common_noise, without_offset
from .._signal.spikes import without_spikes
from .._signal.tiling import ramp

# A template lasts so many pulse widths, which are one over the width of the band.
TEMPLATE_WIDTHS = 28
# The traces keep at least so many samples in the band's shortest period.
SAMPLES_IN_A_PERIOD = 2.5
# So many zeros in a row are a gap.
GAP = 8
# The corner of the lowered band, over the geometric mean of the band's edges.
CORNER = 0.5


class Sampling(NamedTuple):
    """The recording's `band` and `dt`. One in `skip` of its samples is kept, and lengths count those.

    With `common`, part of the noise is the same on all channels, as along a fibre.
    A `lowered` band keeps mostly the lower octaves. Neighbours are then alike over longer
    distances, but weak ones are lost in the noise sooner.
    """

    band: tuple[float, float]
    dt: float
    common: bool = False
    lowered: bool = False

    @property
    def skip(self) -> int:
        return max(int(1 / (SAMPLES_IN_A_PERIOD * self.band[1] * self.dt)), 1)

    @property
    def step(self) -> float:
        """The seconds between the samples that are kept."""
        return self.skip * self.dt

    @property
    def length(self) -> int:
        """Of a template."""
        return round(TEMPLATE_WIDTHS / (self.band[1] - self.band[0]) / self.step)

    @property
    def lead(self) -> int:
        """Of the part of a template that comes before its arrival."""
        return self.length // 6

    @property
    def margin(self) -> int:
        """The greatest lag that is sought about a predicted arrival."""
        return self.length // 2

    def windowed(self, waves: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """A template's length of waves (..., component, sample), silent from their own `lengths` on."""
        return waves[..., : self.length] * (np.arange(self.length) < lengths[..., None, None])

    def _low_pass(self, frequencies: np.ndarray) -> np.ndarray:
        corner = CORNER * np.sqrt(self.band[0] * self.band[1]) if self.lowered else np.inf
        return 1 / (1 + (frequencies / corner) ** 2)

    def colour(self, frequencies: np.ndarray) -> np.ndarray:
        """The gain that takes white noise to this band's, with the same variance."""
        return self._low_pass(frequencies) / np.sqrt(np.mean(self._low_pass(np.linspace(*self.band)) ** 2))

    @property
    def filled(self) -> float:
        """The share of all frequencies that lie in the band."""
        return min(2 * (self.band[1] - self.band[0]) * self.step, 1.0)

    @property
    def independent(self) -> float:
        """The independent values in one sample of the band's noise."""
        return self.filled / float(np.mean(self.colour(np.linspace(*self.band)) ** 4))


class Stretch(NamedTuple):
    """Whitened `samples` (station, component, sample), zero in gaps, and the time of the first in s."""

    samples: np.ndarray
    begin: float


def _in_band(traces: np.ndarray, sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """Traces (channel, sample) through the band's filter, and which samples lie clear of gaps and ends."""
    samples = without_offset(np.asarray(without_spikes(traces)[0], float))
    if sampling.common:
        samples = np.asarray(without_common_noise(samples))
    in_gap = minimum_filter1d(traces == 0, GAP)
    reach = sampling.skip * sampling.length | 1
    return band_passed(samples, sampling.band, sampling.dt), ~maximum_filter1d(
        in_gap, reach, mode="constant", cval=True
    )


class Whitener(NamedTuple):
    """A short filter for each channel, as `kernels` (channel, sample). One serves the whole record."""

    sampling: Sampling
    layout: Layout
    kernels: np.ndarray

    @classmethod
    def learnt(cls, parts: Iterable[np.ndarray], layout: Layout, sampling: Sampling) -> "Whitener":
        """From the quiet frames of some parts (channel, sample) of the record."""
        frame = sampling.skip * sampling.length // 2 * 2
        window, powers = np.hanning(frame + 1)[:-1], [list[np.ndarray]() for _ in layout.station]
        for part in parts:
            for own, trace, live in zip(powers, *_in_band(part, sampling)):
                whole = len(trace) // frame * frame
                frames = trace[:whole].reshape(-1, frame)[live[:whole].reshape(-1, frame).all(axis=1)]
                own.append(np.abs(fft.rfft(frames * window)) ** 2 / np.sum(window**2))
        (low, high), frequencies = sampling.band, fft.rfftfreq(frame, sampling.dt)
        taper = ramp(2 * frequencies / low - 1) * ramp((1.1 - frequencies / high) / 0.2)
        gains = np.zeros((len(powers), len(frequencies)))
        for gain, power in zip(gains, map(np.concatenate, powers)):
            if power.any():
                noise = np.quantile(power, QUANTILE, axis=0) / -np.log(1 - QUANTILE)
                # A band that a channel did not record, or a record without noise, is not turned up for ever.
                noise += 1e-4 * np.median(noise[taper > 0.5]) + ROUNDING * power.max()
                gain[:] = taper / np.sqrt(noise * np.mean(taper**2))
        return cls(sampling, layout, fft.fftshift(fft.irfft(gains, frame), axes=1) * window)

    def applied(self, traces: np.ndarray, first: int) -> Stretch:
        """To traces (channel, sample) that begin at the record's sample `first`."""
        (samples, live), half = _in_band(traces, self.sampling), self.kernels.shape[1] // 2
        size = fft.next_fast_len(samples.shape[1] + 2 * half, real=True)
        white = fft.irfft(fft.rfft(samples, size) * fft.rfft(self.kernels, size), size)
        kept = (white[:, half : half + samples.shape[1]] * live)[:, :: self.sampling.skip]
        return Stretch(np.asarray(self.layout.grouped(kept), np.float32), first * self.sampling.dt)
